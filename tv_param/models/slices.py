"""A volume under a model that knows only 2-D images: the mean of its slices' results."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from tv_param.models.auto.geometry import upright
from tv_param.models.result import Denoised
from tv_param.noise.cells import SIDE
from tv_param.noise.white import estimate_sigma

#: From this ratio of a pixel's sides on, a slice is too unlike the images that a model knows.
_UNEVEN = 1.5
#: Slices are denoised together up to this many values.
_VALUES_AT_ONCE = 1 << 19
_MEASURED_SLICES = 15

#: Cuts the slices in hand out of any ``(B, C, D, H, W)`` tensor, as ``(B · n, C, h, w)``.
Cut = Callable[[Tensor], Tensor]
Steps = Sequence[float] | None


def ratios(spacing: Steps, space: Sequence[int]) -> tuple[float, ...] | None:
    """The steps as multiples of the finest. An axis of one pixel has no say."""
    if spacing is None:
        return None
    axes = list(zip(spacing, space, strict=True))
    finest = min([step for step, size in axes if size > 1] or [1.0])
    return tuple([step / finest if size > 1 else 1.0 for step, size in axes])


def slicing_axes(space: Sequence[int], spacing: Steps) -> list[int]:
    """The axes whose slices are not thin and have nearly square pixels, or else the best one."""
    steps, axes = spacing or (1.0, 1.0, 1.0), []
    for axis, (j, k) in enumerate([(1, 2), (0, 2), (0, 1)]):
        square = max(steps[j], steps[k]) < _UNEVEN * min(steps[j], steps[k])
        if square and min(space[j], space[k]) >= SIDE:
            axes.append(axis)
    return axes or [upright(space, spacing)[0]]


def measured_slices(depth: int) -> list[int]:
    """The slices in which a volume's noise is measured."""
    count = min(depth, _MEASURED_SLICES)
    return [(2 * k + 1) * depth // (2 * count) for k in range(count)]


def typical_sigma(slices: Tensor) -> Tensor:
    """``(B, C, N, H, W) -> (B,)``. Blank slices, which often pad a volume, have no say."""
    levels = torch.stack([estimate_sigma(x) for x in slices.unbind(2)], 1)
    blank = (levels == 0).sum(1, keepdim=True)
    return levels.sort(1).values.gather(1, (blank + levels.shape[1] - 1) // 2)[:, 0]


def average_slices(
    solve: Callable[[Cut, Steps], Denoised], shape: Sequence[int], axes: list[int], spacing: Steps
) -> Denoised:
    """The mean over ``axes`` of the slices' results, for ``(B, C, D, H, W)`` volumes.

    ``solve`` takes the function that cuts some slices, and the spacing within them. α is that of
    the first axis, and the error bounds the distance from the mean of exact solutions.
    """
    results = [_solve_along(solve, shape, axis, spacing) for axis in axes]
    images, alphas, _, errors, iterations, converged = zip(*results, strict=True)
    return Denoised(
        # From differences, so that what no solve changes comes back exactly.
        images[0] + sum(image - images[0] for image in images[1:]) / len(axes),
        alphas[0],
        None,
        torch.stack(errors).mean(0),
        torch.stack(iterations).amax(0),
        torch.stack(converged).all(0),
    )


def _solve_along(
    solve: Callable[[Cut, Steps], Denoised], shape: Sequence[int], axis: int, spacing: Steps
) -> Denoised:
    samples, channels, depth = shape[0], shape[1], shape[2 + axis]
    others = [k for k in range(3) if k != axis]
    sides = [shape[2 + k] for k in others]
    steps = ratios(None if spacing is None else [spacing[k] for k in others], sides)
    count = depth
    if not torch.compiler.is_compiling():  # A loop would tie the graph to one batch size.
        count = max(1, _VALUES_AT_ONCE // (max(1, samples) * channels * sides[0] * sides[1]))
    parts = []
    for first in range(0, depth, count):
        length = min(count, depth - first)
        image, alpha, _, *certificate = solve(partial(_cut, axis, first, length), steps)
        fields = image, alpha.expand(-1, -1, *sides), *certificate
        parts.append([field.unflatten(0, (samples, length)) for field in fields])
    image, alpha, error, iterations, converged = [torch.cat(x, 1) for x in zip(*parts, strict=True)]
    return Denoised(
        image.movedim(1, 2 + axis),
        alpha.movedim(1, 2 + axis),
        None,
        torch.linalg.vector_norm(error, dim=1) / math.sqrt(depth),
        iterations.amax(1),
        converged.all(1),
    )


def _cut(axis: int, first: int, length: int, volumes: Tensor) -> Tensor:
    return volumes.narrow(2 + axis, first, length).movedim(2 + axis, 1).flatten(0, 1).contiguous()
