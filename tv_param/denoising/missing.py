"""Solving around missing values. Masks are True where there is data."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.models import Denoised
from tv_param.rof.arguments import as_weights
from tv_param.rof.functional import solve

#: Each round leaves at most half of a stand-in's pull, and usually a tenth.
_ROUNDS = 4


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


def blank_holes(batch: Tensor, valid: Tensor | None) -> Tensor:
    """Make holes look clipped to ``estimate_sigma``, which would take their filling for quiet."""
    if valid is None:
        return batch
    nearby = functional.avg_pool2d(valid.to(batch).flatten(1, -3), 3, 1, 1, count_include_pad=False)
    return torch.where(valid | (nearby.view_as(valid) > 0.5), batch, batch.amin((-2, -1), True))


def solve_around(
    batch: Tensor,
    alpha: Tensor,
    valid: Tensor | None,
    tol: float,
    max_iter: int,
    spacing: Sequence[float] | None = None,
    span: float | None = None,
) -> Denoised:
    """One TV solve of a filled batch, in which the stand-ins do not pull on the data.

    A missing pixel gets α = 0, which cuts it from the pixels after it. The one before it has one
    weight for all its differences, so that link stays. It carries no force once the stand-in
    equals its own result, which a few warm-started solves bring about.

    ``span`` is the range of the whole that the batch is a tile of, and ``tol`` is a share of it.
    """
    weights = as_weights(alpha, batch)
    ranges = None if span is None else batch.new_full(batch.shape[:1], span)
    run = partial(solve, tol=tol, max_iter=max_iter, coupled=True, ranges=ranges, spacing=spacing)
    if valid is None:
        result = run(batch, batch, weights)
    else:
        cut, dual = weights * valid.any(1, keepdim=True), None
        for _ in range(_ROUNDS):
            result = run(batch, batch, cut, dual=dual, keep_dual=True)
            batch, dual = torch.where(valid, batch, result.image), result.dual
    return Denoised(result.image, weights, None, *result[2:])
