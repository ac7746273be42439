"""NumPy arrays. The shape alone says which axes are pages and channels."""

import math
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from tv_param.files.page import Page
from tv_param.files.picture import Picture
from tv_param.limits import Limits


def read(stream: IO[bytes], limits: Limits) -> Picture:
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ValueError(f"it holds values of type {dtype}, not real numbers of up to 64 bits")
    (count, height, width, channels), planar = _layout(shape)
    limits.check(pixels=height * width, pages=count, size=math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    array = np.load(stream, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
    if planar:
        array = np.moveaxis(array, -3, -1)
    hints = {"array_shape": shape, "channels_first": planar}
    stack = array.reshape(count, height, width, channels)
    picture = Picture([Page.from_samples(samples, hints=hints) for samples in stack])
    if channels in (2, 4):
        picture.remarks.append(
            f"the last of its {channels} channels is taken for opacity, and copied"
        )
    return picture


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
    array = first.samples() if len(pages) == 1 else np.stack([page.samples() for page in pages])
    if shape := first.hints.get("array_shape"):
        if first.hints["channels_first"] and first.pixels.shape[2] > 1:
            array = np.moveaxis(array, -1, -3)
        array = array.reshape(shape)
    array = np.ascontiguousarray(array, bool if first.bits == 1 else None)
    # np.save goes round Python's file object, and then can overlook a full disk.
    npy_format.write_array_header_1_0(stream, npy_format.header_data_from_array_1_0(array))
    stream.write(array.data)
