"""Filling in missing values. Masks are True where there is data."""

import torch
from torch import Tensor
from torch.nn import functional


def fill(batch: Tensor, valid: Tensor, stand_ins: Tensor | None = None) -> Tensor:
    """Replace the missing values of ``(B, C, *space)`` by means of the nearest others.

    A channel that has none takes its stand-in, from what broadcasts to ``(B, C)``, or else zero.
    """
    shape = *batch.shape[:2], *[1] * (5 - batch.ndim), *batch.shape[2:]
    weights = valid.expand_as(batch).to(batch.dtype).reshape(shape)
    means = _spread(batch.masked_fill(~valid, 0).reshape(shape), weights)
    if stand_ins is not None:
        means = torch.where(weights.any((2, 3, 4), True), means, stand_ins[..., None, None, None])
    return torch.where(valid, batch, means.view_as(batch))


def _spread(sums: Tensor, weights: Tensor) -> Tensor:
    kernel = [min(2, size) for size in sums.shape[2:]]
    empty = weights == 0
    means = sums / weights.masked_fill(empty, 1)
    if max(kernel) == 1 or not empty.any():
        return means
    coarse = _spread(*(functional.avg_pool3d(x, kernel, ceil_mode=True) for x in (sums, weights)))
    coarse = functional.interpolate(coarse, scale_factor=tuple(kernel), mode="trilinear")
    depth, height, width = sums.shape[2:]
    return torch.where(empty, coarse[..., :depth, :height, :width], means)
