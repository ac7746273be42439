"""The one reader of image files. A file's content decides its format, not its name."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from tv_param.files.colour import without_inks
from tv_param.files.formats import FORMATS, GZIP, NAMES, OME_ZARR, Format, foreign, format_named
from tv_param.files.formats.ome_zarr import is_zarr
from tv_param.files.formats.request import Request
from tv_param.files.page import in_turn
from tv_param.files.picture import Picture
from tv_param.files.scratch import Scratch, ScratchError
from tv_param.limits import DEFAULT_LIMITS, Limits

_SIGNATURE_BYTES = 352
_PACKED_SIGNATURE_BYTES = 4096
_PARTS_OF_OTHERS = ".msk", ".ovr"


class NotAnImageError(ValueError):
    """Neither the content nor the name of a file is that of an image."""


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes] | Path]:
    """What ``identify`` and ``read_picture`` take: the open file, or the path of a Zarr folder."""
    if is_zarr(path):
        yield path
    else:
        with path.open("rb") as stream:
            yield stream


def identify(source: IO[bytes] | Path, name: str) -> Format:
    """Return the format of an open file, or raise ValueError with the reason it has none."""
    found = OME_ZARR if isinstance(source, Path) else _by_content(source, name)
    found.check_installed()
    if not isinstance(source, Path):
        if not found.is_image(source):
            raise NotAnImageError(f"it is {found.name} without an image")
        source.seek(0)
    return found


def _by_content(stream: IO[bytes], name: str) -> Format:
    if name.lower().endswith(_PARTS_OF_OTHERS):
        raise NotAnImageError("it holds the mask or the overviews of another file")
    start = stream.read(_PACKED_SIGNATURE_BYTES)
    stream.seek(0)
    if start.startswith(GZIP):
        with suppress(zlib.error):
            start = GZIP + zlib.decompressobj(31).decompress(start, _SIGNATURE_BYTES)
    found = next((f for f in FORMATS if re.match(f.signature, start, re.DOTALL)), None)
    # Raw camera files look like TIFF, but their first page is only a preview.
    if (ending := foreign.named_as_foreign(name)) and (found is None or found.name == "TIFF"):
        raise ValueError(f"{ending} files are not supported; the formats are {NAMES}")
    if found:
        return found
    if advice := foreign.advice(start.removeprefix(GZIP), name):
        raise ValueError(advice)
    cause = f"its content is none of {NAMES}" if start else "the file is empty"
    raise ValueError(cause) if format_named(name) else NotAnImageError(cause)


def read_picture(
    stream: IO[bytes] | Path,
    name: str,
    limits: Limits = DEFAULT_LIMITS,
    bits: int | None = None,
    folder: Path | None = None,
    is_map: bool = False,
) -> Picture:
    """Decode an open file, or raise ValueError with the cause.

    ``bits`` says how many bits of a 16-bit sample are in use, which files rarely record. Given a
    ``folder``, the pages of a long stack are kept in temporary files there, and not in memory.
    ``is_map`` says that files beside it describe its stored pixels, which are then not turned.
    """
    found, scratch = identify(stream, name), Scratch(folder)
    try:
        picture = found.read(stream, Request(limits=limits, scratch=scratch, is_map=is_map))
    except (ValueError, MemoryError, ScratchError):
        raise
    except Exception as error:  # decoders raise all kinds on damaged input
        raise ValueError(f"damaged {found.name} file: {error or type(error).__name__}") from error
    pages = picture.pages
    if not pages or any(page.pixels.size == 0 for page in pages):
        raise ValueError("it holds no pixels")
    narrow(picture, bits)
    # Inks without a profile have no meaning beyond the RGB colours they stand for.
    picture.pages = [
        without_inks(page).kept(scratch) if page.colours == "cmyk" and not page.profile else page
        for page in in_turn(pages)
    ]
    if any(old is not new for old, new in zip(pages, picture.pages, strict=True)):
        picture.dropped += picture.extras  # they described the inks
    picture.format_name, picture.scratch = found.name, scratch
    return picture


def narrow(picture: Picture, bits: int | None, no_data: float | None = None) -> None:
    """Say that 16-bit samples use so many bits, or raise ValueError if some data needs more."""
    for page in in_turn(picture.pages):
        if bits and page.pixels.dtype == np.uint16 and page.bits is None:
            data = page.present() & (no_data is None or page.pixels != no_data)
            if (highest := int(page.pixels.max(initial=0, where=data))) >= 2**bits:
                raise ValueError(f"it holds the value {highest}, which does not fit in {bits} bits")
            page.significant_bits = bits
