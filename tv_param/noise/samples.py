"""Where the noise of an array is looked at: a part of bounded size, which its shape decides."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tv_param.devices import upload
from tv_param.interop import has_free_size

#: For each axis, positions on the CPU that broadcast to ``(N, h, w)``: N pieces of an array.
Index = Sequence[Tensor]

#: ``estimate_sigma`` reads about this many blocks of 8×8 pixels, at an odd stride. Laid side by
#: side with a pixel between them, they make a small image of which it reads the same blocks.
BLOCKS, BLOCK, _PITCH = 4096, 8, 9
_MEASURED_SLICES = 15
_STRETCHES, _LENGTH = 16, 4096


def take(batch: Tensor, index: Index) -> Tensor:
    """``(B, C, *space) -> (B, C, N, h, w)``."""
    flat = index[0]
    for size, positions in zip(batch.shape[3:], index[1:], strict=True):
        flat = flat * size + positions
    places = upload(flat.flatten(), batch.device).expand(*batch.shape[:2], -1)
    return batch.flatten(2).gather(2, places).unflatten(2, flat.shape)


def block_stride(height: int, width: int) -> int:
    """An odd stride does not fall in step with a JPEG's blocks."""
    return int(math.sqrt(height * width / BLOCKS)) | 1


def block_index(space: Sequence[int]) -> Index:
    """The part of a signal, an image or some slices of a volume that ``estimate_sigma`` reads."""
    if len(space) == 1:
        return stretch_index(space[0])
    *depth, height, width = space
    rows, columns = _range(height), _range(width)
    is_fixed = not has_free_size(space)
    if (
        is_fixed
        and (stride := block_stride(height, width)) > _PITCH
        and min(height, width) >= BLOCK
    ):
        strips = [_strips(size, stride) for size in (height, width)]
        if block_stride(len(strips[0]), len(strips[1])) == _PITCH:
            rows, columns = strips
    counts = [min(size, _MEASURED_SLICES) for size in depth]
    slices = [(2 * _range(n) + 1) * size // (2 * n) for size, n in zip(depth, counts, strict=True)]
    return *[x[:, None, None] for x in slices], rows[None, :, None], columns[None, None]


def _strips(size: int, stride: int) -> Tensor:
    return (_range(size - BLOCK + 1)[::stride, None] + _range(_PITCH)).flatten()[:-1]


def stretch_index(length: int) -> Index:
    """A short signal, or stretches that are spread evenly over a long one."""
    if length <= _STRETCHES * _LENGTH:
        return [_range(length)[None, None]]
    starts = _range(_STRETCHES) * (length // _STRETCHES)
    return [(starts[:, None] + _range(_LENGTH)).view(1, 1, -1)]


def _range(size: int) -> Tensor:
    return torch.arange(size, device="cpu")
