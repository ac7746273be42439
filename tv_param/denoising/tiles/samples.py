"""Where the noise of an array is looked at: a part of bounded size, which its shape decides."""

import math
from collections.abc import Sequence

import numpy as np

from tv_param.denoising.tiles.census import Index
from tv_param.models.slices import measured_slices

#: ``estimate_sigma`` reads about this many blocks of 8×8 pixels, at an odd stride. Laid side by
#: side with a pixel between them, they make a small image of which it reads the same blocks.
_BLOCKS, _BLOCK, _PITCH = 4096, 8, 9
_STRETCHES, _LENGTH = 16, 4096


def block_index(space: Sequence[int]) -> Index:
    """The part of an image, or of some slices of a volume, that ``estimate_sigma`` reads."""
    *depth, height, width = space
    stride = int(math.sqrt(height * width / _BLOCKS)) | 1
    rows, columns = (_strips(size, stride) for size in (height, width))
    slices = [np.array(measured_slices(size))[:, None, None] for size in depth]
    return *slices, rows[None, :, None], columns[None, None]


def _strips(size: int, stride: int) -> np.ndarray:
    if stride <= _PITCH or size < _BLOCK:
        return np.arange(size)
    starts = np.arange(0, size - _BLOCK + 1, stride)
    return (starts[:, None] + np.arange(_PITCH)).ravel()[:-1]


def stretch_index(length: int) -> Index:
    """A short signal, or stretches that are spread evenly over a long one."""
    if length <= _STRETCHES * _LENGTH:
        return [np.arange(length)[None, None]]
    starts = np.arange(_STRETCHES) * (length // _STRETCHES)
    return [(starts[:, None] + np.arange(_LENGTH)).reshape(1, 1, -1)]
