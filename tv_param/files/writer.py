"""The writer of image files, which says beforehand what a format would lose."""

from dataclasses import replace
from typing import IO

import numpy as np

from tv_param.files.colour import to_depth, without_inks
from tv_param.files.formats import Format
from tv_param.files.page import Page


def check_fit(pages: list[Page], target: Format) -> list[str]:
    """Return notes on what writing will convert, or raise ValueError if it would lose data."""
    notes = []
    if any(page.colours == "cmyk" for page in pages) and not target.inks:
        notes.append(f"{target.name} cannot hold CMYK, so the result is RGB")
    if any(page.profile for page in pages) and not target.profile:
        notes.append(f"the colour profile is not written to {target.name}")
    if any(page.no_data is not None for page in pages) and target.name != "TIFF":
        notes.append(
            f"{target.name} cannot declare a no-data value, so those pixels look like data"
        )
    if target.name == "NumPy" and len({_layout(page) for page in pages}) > 1:
        raise _cannot_hold(target, "pages of different sizes or types")
    if target.depths is None:
        return notes
    page = pages[0]
    if len(pages) > 1:
        raise _cannot_hold(target, f"{len(pages)} pages")
    if page.pixels.dtype not in (np.uint8, np.uint16):
        raise _cannot_hold(target, f"values of type {page.pixels.dtype}")
    if page.colours == "channels":
        raise _cannot_hold(target, f"{page.pixels.shape[2]} channels")
    if max(page.pixels.shape[:2]) > target.longest_side:
        raise _cannot_hold(target, f"a side over {target.longest_side} pixels")
    if not target.opacity and page.opacity is not None and page.opacity.min() < page.white:
        raise _cannot_hold(target, "transparency")
    if page.white.bit_length() > max(target.depths):
        notes.append(f"{target.name} holds only {max(target.depths)} bits a sample")
    return notes


def _layout(page: Page) -> tuple[object, ...]:
    return page.pixels.shape, page.pixels.dtype, page.bits, page.opacity is None


def _cannot_hold(target: Format, what: str) -> ValueError:
    return ValueError(f"{target.name} cannot hold {what}; name an output that ends in .tif")


def write_pages(stream: IO[bytes], pages: list[Page], target: Format) -> None:
    """Encode pages into an open file, converting them only as far as the format requires."""
    check_fit(pages, target)
    target.write(stream, [_converted(page, target) for page in pages])


def _converted(page: Page, target: Format) -> Page:
    if not target.inks:
        page = without_inks(page)
    if not target.opacity:
        page = replace(page, opacity=None)
    if target.depths is None:
        return page
    bilevel = page.bits == 1 and page.colours == "grey" and page.opacity is None
    if bilevel and 1 in target.depths:
        return page
    return to_depth(page, np.uint16 if page.white > 255 and 16 in target.depths else np.uint8)
