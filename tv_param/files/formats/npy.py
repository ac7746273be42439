"""NumPy arrays. The shape alone says which axes are pages and channels."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from tv_param.files.formats.request import Request
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import Picture
from tv_param.files.scratch import STRIP_BYTES, Scratch, copy, release


def read(stream: IO[bytes], request: Request) -> Picture:
    if npy_format.read_magic(stream) == (1, 0):
        shape, fortran, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, fortran, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ValueError(f"it holds values of type {dtype}, not real numbers of up to 64 bits")
    (count, height, width, channels), planar = _layout(shape)
    size, start = math.prod(shape) * dtype.itemsize, stream.tell()
    request.limits.check(pixels=height * width, pages=count, size=size)
    if stream.seek(0, 2) < start + size:
        raise ValueError("the file is truncated")
    stream.seek(start)
    if size == 0:
        return Picture([])
    each = (channels, height, width) if planar else (height, width, channels)
    if fortran:
        arrays = _interleaved(stream, (count, *each), dtype, Scratch(request.scratch.folder))
    else:
        arrays = (_fill(np.empty(each, dtype), stream) for _ in range(count))
    hints = {"array_shape": shape, "channels_first": planar}
    pages = (_page(np.moveaxis(array, 0, -1) if planar else array, hints) for array in arrays)
    return Picture([page.kept(request.scratch) for page in pages])


def _fill(array: np.ndarray, stream: IO[bytes]) -> np.ndarray:
    flat = array.reshape(-1).view(np.uint8)
    for start in range(0, len(flat), STRIP_BYTES):
        strip = flat[start : start + STRIP_BYTES]
        strip[:] = np.frombuffer(stream.read(len(strip)), np.uint8)
        release(strip)
    return array


def _interleaved(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, scratch: Scratch
) -> Iterator[np.ndarray]:
    """In Fortran's order each page is spread over the whole file, so many are fetched at once."""
    stored = _fill(scratch.zeros(shape[::-1], dtype), stream)
    count = max(1, 4 * STRIP_BYTES * shape[0] // stored.nbytes)
    for first in range(0, shape[0], count):
        part = stored[..., first : first + count]
        pages = np.empty(part.shape, dtype)
        for source, target in zip(part, pages, strict=True):
            copy(source, target)
        yield from (page.copy() for page in pages.T)


def _page(samples: np.ndarray, hints: dict[str, object]) -> Page:
    """Nothing in the file says that a second or fourth channel is opacity, so it is a band."""
    page = Page(samples.astype(samples.dtype.newbyteorder("="), copy=False), hints=hints)
    if samples.shape[2] > 1:
        page.colours = "channels" if samples.shape[2] == 2 else "rgb"
    return page


def _layout(shape: tuple[int, ...]) -> tuple[tuple[int, ...], bool]:
    """Return (pages, height, width, channels), and whether the channels are stored first."""
    if len(shape) == 2:
        return (1, *shape, 1), False
    if len(shape) in (3, 4):
        count = math.prod(shape[:-3])
        if shape[-1] <= 4:
            return (count, *shape[-3:]), False
        if shape[-3] in (1, 3):
            return (count, *shape[-2:], shape[-3]), True
        if len(shape) == 3:
            return (*shape, 1), False
    raise ValueError(f"an array of shape {shape} is neither an image nor a stack of images")


def write(stream: IO[bytes], picture: Picture) -> None:
    pages, first = picture.pages, picture.pages[0]
    each = first.samples().shape
    shape = first.hints.get("array_shape") or (each if len(pages) == 1 else (len(pages), *each))
    dtype = np.dtype(bool) if first.bits == 1 else first.pixels.dtype
    # np.save goes round Python's file object, and then can overlook a full disk.
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(stream, header)
    for page in in_turn(pages):
        planar = first.hints.get("channels_first")
        array = np.moveaxis(page.pixels, -1, 0) if planar else page.samples()
        stream.write(np.ascontiguousarray(array, dtype).data)
