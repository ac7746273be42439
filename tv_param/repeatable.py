"""Operations that torch's own kernels refuse on CUDA under ``use_deterministic_algorithms``."""

import torch
from torch import Tensor
from torch.nn import functional

#: The slope of the cubic kernel at one pixel's distance, as in ``grid_sample``.
_CUBIC = -0.75


def median(values: Tensor, axis: int) -> Tensor:
    """The lower median of the values that are not NaN, or NaN if there are none."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(axis).values
    known = (~values.isnan()).sum(axis, keepdim=True)
    middle = (known - 1).clamp_min(0) // 2
    return values.sort(axis).values.gather(axis, middle).squeeze(axis)  # NaN is sorted last.


def sample_mirrored(images: Tensor, grid: Tensor, mode: str) -> Tensor:
    """``grid_sample`` with a mirrored border, whose ``mode`` is bilinear or bicubic."""
    if not (torch.are_deterministic_algorithms_enabled() and images.requires_grad):
        return functional.grid_sample(images, grid, mode, "reflection", align_corners=False)
    count, channels, height, width = images.shape
    columns, rows = (
        _taps(grid[..., axis].reshape(count, 1, -1), size, mode)
        for axis, size in enumerate((width, height))
    )
    flat, total = images.flatten(2), images.new_zeros(())
    for row, down in rows:
        for column, across in columns:
            places = (row * width + column).expand(-1, channels, -1)
            total = total + down * across * flat.gather(2, places)
    return total.unflatten(2, grid.shape[1:3])


def _taps(coordinates: Tensor, size: int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """The pixels around coordinates that run from −1 to 1 along an axis, and their weights."""
    position, taps = ((coordinates + 1) * size - 1) / 2, []
    for offset in (0, 1) if mode == "bilinear" else (-1, 0, 1, 2):
        pixel = position.floor() + offset
        distance = (position - pixel).abs()
        if mode == "bilinear":
            weight = 1 - distance
        elif offset in (0, 1):
            weight = ((_CUBIC + 2) * distance - (_CUBIC + 3)) * distance**2 + 1
        else:
            weight = _CUBIC * (distance - 1) * (distance - 2) ** 2
        folded = pixel.long() % (2 * size)
        taps.append((torch.minimum(folded, 2 * size - 1 - folded), weight))
    return taps
