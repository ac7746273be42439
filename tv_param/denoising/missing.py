"""Solving around missing values. Masks are True where there is data."""

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.models import Denoised
from tv_param.rof.arguments import as_weights
from tv_param.rof.functional import solve

#: Each round leaves at most half of a stand-in's pull, and usually a tenth.
_ROUNDS = 4


def fill(batch: Tensor, valid: Tensor) -> Tensor:
    """Replace the missing values of ``(1, C, *space)`` by means of the nearest others."""
    shape = *batch.shape[:2], *[1] * (5 - batch.ndim), *batch.shape[2:]
    weights = valid.expand_as(batch).to(batch.dtype).reshape(shape)
    means = _spread(batch.masked_fill(~valid, 0).view(shape), weights)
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


def blank_holes(batch: Tensor, valid: Tensor | None) -> Tensor:
    """Make holes look clipped to ``estimate_sigma``, which would take their filling for quiet."""
    if valid is None:
        return batch
    nearby = functional.avg_pool2d(valid.to(batch).flatten(1, -3), 3, 1, 1, count_include_pad=False)
    return torch.where(valid | (nearby.view_as(valid) > 0.5), batch, batch.amin((-2, -1), True))


def solve_around(
    batch: Tensor, alpha: Tensor, valid: Tensor | None, tol: float, max_iter: int
) -> Denoised:
    """One TV solve of a filled batch, in which the stand-ins do not pull on the data.

    A missing pixel gets α = 0, which cuts it from the pixels after it. The one before it has one
    weight for all its differences, so that link stays. It carries no force once the stand-in
    equals its own result, which a few warm-started solves bring about.
    """
    weights = as_weights(alpha, batch)
    if valid is None:
        result = solve(batch, batch, weights, tol, max_iter, True)
    else:
        cut, dual = weights * valid.any(1, keepdim=True), None
        for _ in range(_ROUNDS):
            result = solve(batch, batch, cut, tol, max_iter, True, dual, keep_dual=True)
            batch, dual = torch.where(valid, batch, result.image), result.dual
    return Denoised(result.image, weights, None, *result[2:])
