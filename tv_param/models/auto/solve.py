"""Solve the automatic model's TV problems, and join their solutions and certificates."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.models.auto.geometry import REACH, couplings, level_spacing
from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.predictor import AutoAlphaPredictor, Weighed
from tv_param.models.auto.pyramid import LEVELS, join, levels_of
from tv_param.models.auto.survey import Survey
from tv_param.models.result import Denoised
from tv_param.rof import ROFResult
from tv_param.rof.functional import solve

#: Planes are solved together up to this many pixels, which bounds the working memory.
_SOLVED_PIXELS = 1 << 22
#: The network takes about this many at once. Its layers are then small enough for the allocator
#: to reuse, and larger planes go through it in windows.
_WEIGHED_PIXELS = 1 << 18
_WINDOW = 640
#: The share of the tolerance for each level and those coarser than it, which are cheap to solve.
#: The rest is for rounding.
_BUDGETS = 0.98, 0.4, 0.15


class _Solved(NamedTuple):
    change: Tensor  # (P, D, H, W)
    alpha: Tensor  # The finest level's. This and the rest have an entry for each problem.
    error: Tensor
    iterations: Tensor
    converged: Tensor


def solve_planes(
    predictor: AutoAlphaPredictor,
    batch: Tensor,
    survey: Survey,
    tol: float,
    max_iter: int,
    strength: float = 1.0,
    paired: bool = False,
    spacing: Sequence[float] | None = None,
    origin: Sequence[int] = (0, 0),
) -> Denoised:
    """Denoise ``(B, C, H, W)`` images, or ``(B, C, D, H, W)`` volumes that stand ``upright``.

    The batch may be a tile that starts at ``origin`` within what was surveyed. Only the ratios
    within ``spacing`` count. With ``paired``, a sample's planes share their edges and the weight
    ``α² = Σ_c α_c²``. A volume gets the mean of its own result and that of its mirror image.
    """
    samples, channels, *_, height, width = batch.shape
    survey = survey.covering(batch)
    inputs, unit = Inputs.of(batch, survey, origin), survey.frame.unit
    joint = channels if paired else 1
    # The error may all lie within the image, and none of it in the mirrored border.
    padding = math.sqrt(inputs.image.shape[2] * inputs.image.shape[3] / (height * width))
    values = batch.detach().flatten(1)
    low, high = values.amin(1), values.amax(1)
    ranges = ((high - low) / (unit * padding)).repeat_interleave(channels)
    ties, settings = couplings(spacing), (strength, tol, max_iter, spacing)
    parts = []
    for group, part in _groups(inputs, _SOLVED_PIXELS, joint):
        budgets = ranges[group][::joint]
        solved = _solve_group(_weigh(predictor, part, ties), budgets, *settings)
        if part.image.shape[1] > 1:
            other = _solve_group(_weigh(predictor, part.mirrored(), ties), budgets, *settings)
            solved = _mean_with_mirrored(solved, other)
        parts.append(solved)
    del inputs, part, solved
    change, alpha, error, iterations, converged = (
        (fields[0] if len(fields) == 1 else torch.cat(fields)).unflatten(0, (samples, -1))
        for fields in zip(*parts, strict=True)
    )
    del parts
    change, alpha = change[..., :height, :width], alpha[..., :height, :width]
    image = survey.frame.to_channels(change).view(batch.shape).add_(batch)
    rounding = torch.finfo(image.dtype).eps / 2 * torch.maximum(-low, high)
    return Denoised(
        image,
        (alpha * unit[:, None, None, None, None]).reshape(samples, -1, *batch.shape[2:]),
        unit * _root_mean_square(survey.noise.sigma.view(samples, channels)),
        unit * padding * _root_mean_square(error) + rounding,
        iterations.amax(1),
        converged.all(1),
    )


def _groups(inputs: Inputs, pixels: int, multiple: int = 1) -> list[tuple[slice, Inputs]]:
    count, depth, height, width = inputs.image.shape
    size = multiple * max(1, pixels // (depth * height * width * multiple))
    groups = (slice(first, first + size) for first in range(0, count, size))
    return [(group, inputs.window(group, slice(0, height), slice(0, width))) for group in groups]


def _weigh(predictor: AutoAlphaPredictor, inputs: Inputs, ties: list[float]) -> Weighed:
    parts = [
        _weigh_in_windows(predictor, part, ties) for _, part in _groups(inputs, _WEIGHED_PIXELS)
    ]
    if len(parts) == 1:
        return parts[0]
    images, alphas, shares = zip(*parts, strict=True)
    joined = [list(map(torch.cat, zip(*x, strict=True))) for x in (images, alphas)]
    return Weighed(joined[0], joined[1], torch.cat(shares))


def _weigh_in_windows(predictor: AutoAlphaPredictor, inputs: Inputs, ties: list[float]) -> Weighed:
    height, width = inputs.image.shape[2:]
    if height * width <= 2 * _WINDOW**2:
        return predictor.weigh(inputs, ties=ties)
    images = levels_of(inputs.image)
    alphas = [torch.empty_like(image) for image in images]
    for top, left in product(range(0, height, _WINDOW), range(0, width, _WINDOW)):
        rows, columns = (slice(max(0, x - REACH), x + _WINDOW + REACH) for x in (top, left))
        part = predictor.weigh(inputs.window(slice(None), rows, columns), ties=ties)
        for level in range(LEVELS):
            side, y, x = _WINDOW >> level, top >> level, left >> level
            inside = part.alphas[level][..., y - (rows.start >> level) :, :]
            inside = inside[..., :side, x - (columns.start >> level) :][..., :side]
            alphas[level][..., y : y + side, x : x + side] = inside
    return Weighed(images, alphas, part.shares)


def _solve_group(
    weighed: Weighed,
    ranges: Tensor,
    strength: float,
    tol: float,
    max_iter: int,
    spacing: Sequence[float] | None,
) -> _Solved:
    joint = len(weighed.shares) // len(ranges)
    shares = weighed.shares.detach().view(-1, joint, LEVELS - 1).amax(1)
    # torch's threads spin after their work, so they get none between the solves.
    alphas = [strength * alpha.unflatten(0, (-1, joint)).squeeze(2) for alpha in weighed.alphas]
    if joint > 1:
        alphas = [torch.linalg.vector_norm(alpha, dim=1, keepdim=True) for alpha in alphas]
    results: list[ROFResult] = []
    error = torch.zeros_like(ranges)
    for level in reversed(range(LEVELS)):
        data, alpha = weighed.images[level].unflatten(0, (-1, joint)).squeeze(2), alphas[level]
        error = error * shares[:, level] if results else error
        # A level may use what the coarser ones have left, and half of its budget in any case.
        budget = _BUDGETS[level] * ranges
        budget = torch.maximum(budget - error / tol, budget / 2)
        steps = level_spacing(spacing, level, data.ndim == 5)
        results.append(solve(data, data, alpha, tol, max_iter, True, ranges=budget, spacing=steps))
        error = error + results[-1].error
    changes = [u.image.view_as(x) - x for u, x in zip(results[::-1], weighed.images, strict=True)]
    return _Solved(
        join(changes, weighed.shares),
        alphas[0].view(-1, *changes[0].shape[1:]),
        error,
        reduce(torch.maximum, [result.iterations for result in results]),
        reduce(torch.logical_and, [result.converged for result in results]),
    )


def _mean_with_mirrored(solved: _Solved, other: _Solved) -> _Solved:
    """Forward differences favour one corner, and in a volume that costs a quarter of a decibel."""
    return _Solved(
        (solved.change + other.change.flip(1, 2, 3)) / 2,
        solved.alpha,
        (solved.error + other.error) / 2,
        torch.maximum(solved.iterations, other.iterations),
        solved.converged & other.converged,
    )


def _root_mean_square(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=1) / math.sqrt(values.shape[1])
