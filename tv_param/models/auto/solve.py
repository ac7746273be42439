"""Solve the automatic model's TV problems, and join their solutions and certificates."""

import math
from functools import reduce
from itertools import product

import torch
from torch import Tensor

from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.network import LEVELS
from tv_param.models.auto.planes import Planes
from tv_param.models.auto.predictor import AutoAlphaPredictor, Weighed
from tv_param.models.auto.pyramid import join
from tv_param.models.result import Denoised
from tv_param.noise.description import Noise
from tv_param.rof import ROFResult
from tv_param.rof.functional import solve

#: Planes are solved together up to this many pixels, which bounds the working memory.
_SOLVED_PIXELS = 1 << 22
#: The network takes about this many at once. Its layers are then small enough for the allocator
#: to reuse, and larger planes go through it in windows.
_WEIGHED_PIXELS = 1 << 18
_WINDOW = 640
#: No weight depends on pixels further away.
_MARGIN = 64
#: The share of the tolerance for each level and those coarser than it, which are cheap to solve.
#: The rest is for rounding.
_BUDGETS = 0.98, 0.4, 0.15


def solve_planes(
    predictor: AutoAlphaPredictor,
    batch: Tensor,
    planes: Planes,
    noise: Noise,
    tol: float,
    max_iter: int,
    strength: float = 1.0,
    coupled: bool = False,
) -> Denoised:
    """Denoise a ``(B, C, H, W)`` batch, given its planes and their noise.

    With ``coupled``, a sample's planes share their edges and the weight ``α² = Σ_c α_c²``.
    """
    samples, channels, height, width = batch.shape
    inputs = Inputs.of(planes, noise)
    joint = channels if coupled else 1
    # The error may all lie within the image, and none of it in the mirrored border.
    padding = math.sqrt(inputs.image.shape[2] * inputs.image.shape[3] / (height * width))
    low, high = batch.detach().flatten(1).aminmax(dim=1)
    ranges = ((high - low) / (planes.unit * padding)).repeat_interleave(channels)
    parts = [
        _solve_group(_weigh(predictor, part), ranges[group][::joint], strength, tol, max_iter)
        for group, part in _groups(inputs, _SOLVED_PIXELS, joint)
    ]
    del inputs
    change, alpha, error, iterations, converged = (
        (fields[0] if len(fields) == 1 else torch.cat(fields)).unflatten(0, (samples, -1))
        for fields in zip(*parts, strict=True)
    )
    del parts
    image = planes.to_channels(change[:, :, 0, :height, :width]).add_(batch)
    rounding = torch.finfo(image.dtype).eps / 2 * torch.maximum(-low, high)
    return Denoised(
        image,
        alpha[:, :, 0, :height, :width] * planes.unit[:, None, None, None],
        planes.unit * _root_mean_square(noise.sigma.view(samples, channels)),
        planes.unit * padding * _root_mean_square(error) + rounding,
        iterations.amax(1),
        converged.all(1),
    )


def _groups(inputs: Inputs, pixels: int, multiple: int = 1) -> list[tuple[slice, Inputs]]:
    if torch.compiler.is_compiling():  # A loop would tie the graph to one batch size.
        return [(slice(None), inputs)]
    count, _, height, width = inputs.image.shape
    size = multiple * max(1, pixels // (height * width * multiple))
    groups = (slice(first, first + size) for first in range(0, count, size))
    return [(group, inputs.window(group, slice(0, height), slice(0, width))) for group in groups]


def _weigh(predictor: AutoAlphaPredictor, inputs: Inputs) -> Weighed:
    parts = [_weigh_in_windows(predictor, part) for _, part in _groups(inputs, _WEIGHED_PIXELS)]
    if len(parts) == 1:
        return parts[0]
    images, alphas, shares = zip(*parts, strict=True)
    joined = [list(map(torch.cat, zip(*x, strict=True))) for x in (images, alphas)]
    return Weighed(joined[0], joined[1], torch.cat(shares))


def _weigh_in_windows(predictor: AutoAlphaPredictor, inputs: Inputs) -> Weighed:
    height, width = inputs.image.shape[2:]
    if torch.compiler.is_compiling() or height * width <= 2 * _WINDOW**2:
        return predictor.weigh(inputs)
    images = inputs.pyramid()[0]
    alphas = [torch.empty_like(image) for image in images]
    for top, left in product(range(0, height, _WINDOW), range(0, width, _WINDOW)):
        rows, columns = (slice(max(0, x - _MARGIN), x + _WINDOW + _MARGIN) for x in (top, left))
        part = predictor.weigh(inputs.window(slice(None), rows, columns))
        for level in range(LEVELS):
            side, y, x = _WINDOW >> level, top >> level, left >> level
            inside = part.alphas[level][..., y - (rows.start >> level) :, :]
            inside = inside[..., :side, x - (columns.start >> level) :][..., :side]
            alphas[level][..., y : y + side, x : x + side] = inside
    return Weighed(images, alphas, part.shares)


def _solve_group(
    weighed: Weighed, ranges: Tensor, strength: float, tol: float, max_iter: int
) -> tuple[Tensor, ...]:
    """The change and the finest α; and for each problem its bound, iterations and convergence."""
    joint = len(weighed.shares) // len(ranges)
    shares = weighed.shares.detach().view(-1, joint, LEVELS - 1).amax(1)
    changes: list[Tensor] = []
    results: list[ROFResult] = []
    error = torch.zeros_like(ranges)
    for level in reversed(range(LEVELS)):
        image, alpha = weighed.images[level], strength * weighed.alphas[level]
        data = image.view(-1, joint, *image.shape[2:])
        if joint > 1:
            alpha = torch.linalg.vector_norm(alpha.view_as(data), dim=1, keepdim=True)
        error = error * shares[:, level] if results else error
        # A level may use what the coarser ones have left, and half of its budget in any case.
        budget = _BUDGETS[level] * ranges
        budget = torch.maximum(budget - error / tol, budget / 2)
        results.append(solve(data, data, alpha, tol, max_iter, True, ranges=budget))
        changes.insert(0, results[-1].image.view_as(image) - image)
        error = error + results[-1].error
    return (
        join(changes, weighed.shares),
        alpha,
        error,
        reduce(torch.maximum, [result.iterations for result in results]),
        reduce(torch.logical_and, [result.converged for result in results]),
    )


def _root_mean_square(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=1) / math.sqrt(values.shape[1])
