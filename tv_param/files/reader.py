"""The one reader of image files. A file's content decides its format, not its name."""

import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import IO

import numpy as np

from tv_param.files.colour import without_inks
from tv_param.files.formats import FOREIGN_ENDINGS, FORMATS, NAMES, Format, format_named
from tv_param.files.page import Page
from tv_param.limits import DEFAULT_LIMITS, Limits

_SIGNATURE_BYTES = 32


class NotAnImageError(ValueError):
    """Neither the content nor the name of a file is that of an image."""


@dataclass
class Picture:
    """All pages of one file, and the format it really has."""

    pages: list[Page]
    format: Format


def identify(stream: IO[bytes], name: str) -> Format:
    """Return the format of an open file, or raise ValueError with the reason it has none."""
    start = stream.read(_SIGNATURE_BYTES)
    stream.seek(0)
    found = next((f for f in FORMATS if re.match(f.signature, start, re.DOTALL)), None)
    ending = PurePath(name).suffix.lower()
    # Raw camera files look like TIFF, but their first page is only a preview.
    if ending in FOREIGN_ENDINGS and (found is None or found.name == "TIFF"):
        raise ValueError(f"{ending} files are not supported; the formats are {NAMES}")
    if found:
        return found
    cause = f"its content is none of {NAMES}" if start else "the file is empty"
    raise ValueError(cause) if format_named(name) else NotAnImageError(cause)


def read_picture(
    stream: IO[bytes], name: str, limits: Limits = DEFAULT_LIMITS, bits: int | None = None
) -> Picture:
    """Decode an open file, or raise ValueError with the cause.

    ``bits`` says how many bits of a 16-bit sample are in use, which files rarely record.
    """
    found = identify(stream, name)
    try:
        pages = found.read(stream, limits)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # decoders raise all kinds on damaged input
        raise ValueError(f"damaged {found.name} file: {error or type(error).__name__}") from error
    if not pages or any(page.pixels.size == 0 for page in pages):
        raise ValueError("it holds no pixels")
    for page in pages:
        if bits and page.pixels.dtype == np.uint16 and page.bits is None:
            _narrow(page, bits)
    # Inks without a profile have no meaning beyond the RGB colours they stand for.
    return Picture([page if page.profile else without_inks(page) for page in pages], found)


def _narrow(page: Page, bits: int) -> None:
    data = True if page.no_data is None else page.pixels != page.no_data
    if (highest := int(page.pixels.max(initial=0, where=data))) >= 2**bits:
        raise ValueError(f"it holds the value {highest}, which does not fit in {bits} bits")
    page.significant_bits = bits
