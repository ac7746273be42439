"""FITS. Astropy reads the headers and compressed images, and a page is a plane in stored order.

Tables, and the images that are not denoised, are copied byte for byte.
"""

import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.formats.streams import exactly, grey_obstacle, planes
from tv_param.files.page import Page, equals, in_turn
from tv_param.files.picture import UNNAMED, Picture, Stack

NAME = "FITS"
SIGNATURE = rb"SIMPLE  ="
_BLOCK, _LONGEST_HEADER = 2880, 2880 * 2000
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
#: FITS stores these as the type of the other sign, with an offset in BZERO.
_OFFSETS = {"i1": -(2**7), "u2": 2**15, "u4": 2**31, "u8": 2**63}
#: These cards describe the stored values, and do not hold for new ones.
_STALE = "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"


class _Unit(NamedTuple):
    """A header and its data: either the numbers of its pages, or all its bytes."""

    header: Any
    pages: range = range(0)
    content: bytes = b""


class _Units(list[_Unit]):
    pass


def read(stream: IO[bytes], request: Request) -> Picture:
    units = _Units()
    picture = Picture([], header=units, extras=["the FITS header"])
    picture.stacks, size, science = [], 0, None
    with warnings.catch_warnings(action="ignore"):  # of every card that bends the standard
        for text, header in _headers(stream, picture):
            shape, name = _shape(header), str(header.get("EXTNAME", "")).strip()
            packed = bool(header.get("ZIMAGE"))
            size += len(text) + header.data_size
            size += packed * math.prod(shape) * abs(header.get("ZBITPIX", 0)) // 8
            request.limits.check(size=size, pages=len(units))
            kind = re.sub(r"\d", "", name.upper())
            if shape and science is None:
                science = kind
            if not shape or kind not in (science, "SCI"):
                units.append(_Unit(header, content=text + _data(stream, header)))
                if shape:
                    picture.remarks.append(f"the image {name or len(units) - 1} is not denoised")
                if header.data_size:
                    picture.extras.append(f"the extension {name or len(units) - 1}")
                continue
            first, count = len(picture.pages), math.prod(shape[:-2])
            request.limits.check(pixels=math.prod(shape[-2:]), pages=first + count)
            if packed:
                header, stored = _unpacked(text + _data(stream, header))
                picture.dropped.append("its compression")
            else:
                stored = planes(stream, shape, np.dtype(">" + _TYPES[header["BITPIX"]]))
            picture.pages += [_page(x, header).kept(request.scratch) for x in stored]
            if not packed:
                stream.read(-header.data_size % _BLOCK)
            if header["BITPIX"] > 0 and picture.pages[-1].pixels.dtype.kind == "f":
                picture.remarks.append("its integers are scaled, so the result holds floats")
            units.append(_Unit(header, range(first, first + count)))
            index = np.reshape(units[-1].pages, shape[:-2])
            picture.stacks.append(Stack(UNNAMED * index.ndim, index))
    if not picture.pages:
        raise ValueError("it holds no image of two or more axes")
    return picture


def _headers(stream: IO[bytes], picture: Picture) -> Iterator[tuple[bytes, Any]]:
    """Each header's bytes and cards. The caller reads the data between them."""
    from astropy.io import fits

    while text := stream.read(_BLOCK):
        if not text.startswith((b"SIMPLE", b"XTENSION")):
            picture.dropped += ["the bytes after its last extension"] * any(text)
            return
        blocks = [text]
        while not any(blocks[-1].startswith(b"END ", at) for at in range(0, _BLOCK, 80)):
            if len(blocks) * _BLOCK > _LONGEST_HEADER:
                raise ValueError("the file is damaged: a header has no end")
            blocks.append(exactly(stream, _BLOCK))
        header = fits.Header.fromstring(text := b"".join(blocks))
        if not 0 <= header["NAXIS"] <= 999 or header.data_size < 0:
            raise ValueError("the file is damaged: a header gives a negative size or too many axes")
        yield text, header


def _data(stream: IO[bytes], header: Any) -> bytes:
    """Some programs leave out the last padding."""
    padding = -header.data_size % _BLOCK
    return exactly(stream, header.data_size) + stream.read(padding).ljust(padding, b"\0")


def _shape(header: Any) -> tuple[int, ...]:
    """That of an image of two or more axes, and otherwise empty."""
    key = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
    if key == "NAXIS" and header.get("XTENSION", "IMAGE") != "IMAGE":
        return ()
    shape = tuple(header[f"{key}{axis}"] for axis in range(header[key], 0, -1))
    return shape if len(shape) > 1 and min(shape) > 0 else ()


def _unpacked(content: bytes) -> tuple[Any, Iterable[np.ndarray]]:
    """The header and the stored planes of a compressed image."""
    from astropy.io import fits

    whole = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + content)
    with fits.open(whole, do_not_scale_image_data=True) as file:
        header, values = file[1].header.copy(), file[1].data
    # It stays an extension, even if it was the primary image before it was compressed.
    for key in "SIMPLE", "EXTEND":
        header.remove(key, ignore_missing=True)
    header.set("XTENSION", "IMAGE", before=0)
    header.set("PCOUNT", 0, after=f"NAXIS{values.ndim}")
    header.set("GCOUNT", 1, after="PCOUNT")
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return header, values.reshape(-1, *values.shape[-2:], 1)


def _page(stored: np.ndarray, header: Any) -> Page:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    other = f"{'u' if stored.dtype.kind == 'i' else 'i'}{stored.itemsize}"
    if scale == 1 and zero == 0:
        return Page(stored, no_data=blank)
    if scale == 1 and stored.dtype.kind != "f" and zero == _OFFSETS[other]:
        values = stored.view(other) ^ np.array(_OFFSETS[other], other)
        return Page(values, no_data=None if blank is None else blank + _OFFSETS[other])
    values = (stored * np.float64(scale) + zero).astype(np.promote_types(stored.dtype, np.float32))
    if blank is not None:
        values[stored == blank] = np.nan
    return Page(values)


def obstacle(picture: Picture) -> str | None:
    for stack in picture.stacks:
        if len({picture.pages[number].layout for number in stack.index.flat}) > 1:
            return "pages of different sizes or types"
    return grey_obstacle(picture, (*_TYPES.values(), *_OFFSETS))


def write(stream: IO[bytes], picture: Picture) -> None:
    stacks = iter(picture.stacks)
    with warnings.catch_warnings(action="ignore"):
        for unit in picture.header if isinstance(picture.header, _Units) else _new_units(picture):
            if not unit.pages:
                stream.write(unit.content)
                continue
            pages = [picture.pages[number] for number in next(stacks).index.flat]
            header = _restated(unit.header, pages[0])
            if picture.made_by:
                header.add_history(picture.made_by)
            stream.write(header.tostring().encode("ascii", "replace"))
            for page in in_turn(pages):
                stream.write(_stored(page).data)
            stream.write(bytes(-header.data_size % _BLOCK))


def _new_units(picture: Picture) -> Iterator[_Unit]:
    from astropy.io import fits

    for number, stack in enumerate(picture.stacks):
        shape = stack.index.shape + picture.pages[stack.index.flat[0]].pixels.shape[:2]
        kind = fits.ImageHDU if number else fits.PrimaryHDU
        yield _Unit(kind(np.broadcast_to(np.uint8(0), shape)).header, range(stack.index.size))


def _restated(header: Any, page: Page) -> Any:
    header, dtype = header.copy(), page.pixels.dtype
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    header["BITPIX"] = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    if offset := _OFFSETS.get(dtype.str[1:], 0):
        header["BSCALE"], header["BZERO"] = 1, offset
    if dtype.kind != "f" and page.no_data is not None and math.isfinite(page.no_data):
        header["BLANK"] = int(page.no_data) - offset
    return header


def _stored(page: Page) -> np.ndarray:
    values = page.samples()
    if values.dtype.kind == "f":
        values = (
            values
            if page.no_data is None
            else np.where(equals(values, page.no_data), np.nan, values)
        )
    elif offset := _OFFSETS.get(values.dtype.str[1:]):
        values = values ^ np.array(offset, values.dtype)
    return values.astype(values.dtype.newbyteorder(">"))
