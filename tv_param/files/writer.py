"""The writer of image files, which says beforehand what a format would lose."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from tv_param.files.colour import to_depth, without_inks
from tv_param.files.formats import Format
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import Picture
from tv_param.files.scratch import Scratch

_DETAILS = {
    "profile": "the colour profile",
    "exif": "the EXIF data",
    "dpi": "the resolution",
    "masked": "the mask of missing data",
    "table": "the display table",
}


class _Conversion(NamedTuple):
    """One reason that a format cannot hold pages as they are, and the remedy."""

    note: str
    apply: Callable[[Page], Page]


def check_fit(picture: Picture, target: Format) -> list[str]:
    """Return notes on what writing will convert or drop, or raise ValueError if pixels are lost."""
    target.check_installed()
    picture, notes = _restated(picture, target)
    pages = picture.pages
    if what := _obstacle(picture, target):
        raise ValueError(f"{target.name} cannot hold {what}; name an output that ends in .tif")
    notes += [f"{target.name} {note}" for note, _ in _conversions(picture, target)]
    lost = [_DETAILS[name] for page in pages for name in _unfit_details(page, target)]
    if not target.axes and any(stack.is_described for stack in picture.stacks):
        lost.append("the axes and spacing")
    if target.name != picture.format_name:
        lost += picture.extras
    if lost := lost + picture.dropped:
        notes.append(f"not written to {target.name}: {'; '.join(dict.fromkeys(lost))}")
    return notes


def _conversions(picture: Picture, target: Format) -> Iterator[_Conversion]:
    pages = picture.pages
    if not target.inks and any(page.colours == "cmyk" for page in pages):
        yield _Conversion("cannot hold CMYK, so the result is RGB", without_inks)
    if any(page.no_data is not None and not target.declares(page) for page in pages):
        note = "cannot declare a no-data value, so those pixels look like data"
        yield _Conversion(note, partial(replace, no_data=None))
    if target.depths and pages[0].white.bit_length() > max(target.depths):
        yield _Conversion("holds only 8 bits a sample", partial(to_depth, dtype=np.uint8))
    if picture.scaling and target.name != picture.format_name:
        note = "has no scaling, so it holds the scaled values as floats"
        yield _Conversion(note, partial(_scaled, picture.scratch, *picture.scaling))


def _restated(picture: Picture, target: Format) -> tuple[Picture, list[str]]:
    """An array does not say what its second or fourth channel is, so the output's format does."""
    has_bands = target.depths is None and target.obstacle is None
    if has_bands or picture.format_name != "NumPy" or not picture.pages[0].has_bands:
        return target.restate(picture), []
    pages = [Page.from_samples(page.pixels, bits=page.bits) for page in picture.pages]
    note = f"{target.name} has no bands, so the last channel is written as opacity"
    return replace(picture, pages=pages), [note]


def _obstacle(picture: Picture, target: Format) -> str | None:
    pages, page = picture.pages, picture.pages[0]
    if target.depths is None:
        if not target.mixed and len({page.layout for page in pages}) > 1:
            return "pages of different sizes or types"
        return target.obstacle(picture) if target.obstacle else None
    if len(pages) > 1:
        return f"{len(pages)} pages"
    if page.pixels.dtype not in (np.uint8, np.uint16):
        return f"values of type {page.pixels.dtype}"
    if picture.scaling:
        return "scaled values"
    if page.has_bands:
        return f"{page.pixels.shape[2]} channels"
    if max(page.pixels.shape[:2]) > target.longest_side:
        return f"a side over {target.longest_side} pixels"
    if not target.opacity and page.opacity is not None and page.opacity.min() < page.white:
        return "transparency"
    return None


def _unfit_details(page: Page, target: Format) -> Iterator[str]:
    """The fields of a page that the format has no place for."""
    if page.profile:
        is_for_grey = page.profile[16:20] == b"GRAY"
        if not target.profile or (is_for_grey and not target.grey):
            yield "profile"
    if len(page.exif or b"") > target.exif_bytes:
        yield "exif"
    if page.dpi and max(page.dpi) > target.highest_dpi:
        yield "dpi"
    if not target.mask and page.mask is not None:
        yield "masked"
    if not target.table and page.table is not None:
        yield "table"


def write_picture(stream: IO[bytes] | Path, picture: Picture, target: Format) -> None:
    """Encode a picture into an open file or a new folder, converting only what the format needs."""
    check_fit(picture, target)
    picture, _ = _restated(picture, target)
    pages = picture.pages
    for _, apply in _conversions(picture, target):
        pages = [apply(page) for page in in_turn(pages)]
    pages = [_as_stored(page, target) for page in pages]
    try:
        target.write(stream, replace(picture, pages=pages))
    except (ValueError, OSError, MemoryError):
        raise
    except Exception as error:  # encoders raise all kinds on the metadata of a damaged input
        raise ValueError(f"it cannot be written as {target.name}: {error}") from error


def _scaled(scratch: Scratch, slope: float, intercept: float, page: Page) -> Page:
    dtype = np.promote_types(page.pixels.dtype, np.float32)
    mark = None if page.no_data is None else float(dtype.type(page.no_data * slope + intercept))
    values = (page.pixels * slope + intercept).astype(dtype)
    return replace(page, pixels=scratch.keep(values), no_data=mark)


def _as_stored(page: Page, target: Format) -> Page:
    """Without what the format has no place for, and at the least of its depths that is enough."""
    page = replace(page, opacity=page.opacity if target.opacity else None)
    for name in list(_unfit_details(page, target)):
        setattr(page, name, None)
    if target.depths is None:
        return page
    bilevel = page.bits == 1 and page.colours == "grey" and page.opacity is None
    if bilevel and 1 in target.depths:
        return page
    return to_depth(page, np.uint16 if page.white > 255 else np.uint8)
