"""Pose the automatic model's TV problems, and join their solutions and certificates."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant, work_factor
from tv_param.interop import is_readable
from tv_param.models.auto.geometry import REACH, level_spacing
from tv_param.models.auto.inputs import FAINTEST, Inputs, noise_levels
from tv_param.models.auto.pyramid import LEVELS, join
from tv_param.pipeline import Denoised, Options, Solve, Tile
from tv_param.pipeline.grid import Box, in_windows
from tv_param.pipeline.memo import Recall
from tv_param.pipeline.records import PlaneSurvey, SurveyedTile
from tv_param.pipeline.result import concatenated, mean_of
from tv_param.rof.operators import Spacing

#: Planes are solved together up to this many pixels, which bounds the working memory.
_SOLVED_PIXELS = 1 << 22
#: The network takes about this many at once. Its layers are then small enough for the allocator
#: to reuse, and larger planes go through it in windows. A GPU takes a multiple of each.
_WEIGHED_PIXELS = 1 << 18
_WINDOW = 640
#: The share of the tolerance for each level and those coarser than it, which are cheap to solve.
#: The rest is for rounding.
_BUDGETS = 0.98, 0.25, 0.08
#: A level may use what the coarser ones have left, and this much in any case.
_LEAST_BUDGETS = tuple(budget / 2 for budget in _BUDGETS)


class Weighed(NamedTuple):
    """The TV problems of P planes, from fine to coarse."""

    images: list[Tensor]  # (P, D, h, w)
    alphas: list[Tensor]  # (P, D, h, w). One more is for the finest level's mirror image.
    shares: list[Tensor]  # (P, D, h / 2, w / 2): of the low frequencies, what the next level gives


Weigh = Callable[[Inputs], Weighed]


def pose_planes(weigh: Weigh, tile: Tile, options: Options, solve: Solve, twice: bool) -> Denoised:
    """Denoise the planes of images, or of volumes that stand upright, each by itself.

    With ``twice``, a colour image's brightness is denoised again one pixel further on, and gets
    the mean. The network and the pyramid work on pairs of pixels, so the two errors differ. That
    plane holds most of the error, and takes a third of the time.
    """
    survey = PlaneSurvey.of(SurveyedTile.of(tile).survey)
    planes, denoise = tile.values, partial(_each_plane, weigh, options, solve)
    levels = noise_levels(survey.noise).unflatten(0, planes.shape[:2])
    found = denoise(tile, levels, shift=0)
    if twice and planes.ndim == 4 and planes.shape[1] > 1 and not options.paired:
        chosen = _brightness_of_colour(survey)
        if not is_readable(chosen) or chosen.any():
            again = denoise(tile.cut(_first, _first), _first(levels), shift=1)
            share = (chosen / 2).to(found.image)
            found = found._replace(
                image=found.image.lerp(again.image, share[..., None, None]),
                error=found.error.lerp(again.error, share.to(found.error)),
                iterations=found.iterations.maximum(again.iterations * chosen),
                converged=(found.converged & again.converged).where(chosen, found.converged),
            )
    return found._replace(
        image=planes + found.image,
        # The planes have a size of 1, so these squares stay within range.
        error=torch.linalg.vector_norm(found.error, dim=1) / found.error.shape[1] ** 0.5,
        iterations=found.iterations.amax(1),
        converged=found.converged.all(1),
    )


def _brightness_of_colour(survey: PlaneSurvey) -> Tensor:
    """``(B, C)`` marks. Grey that is stored as colour has no noise in its other planes."""
    levels = survey.noise.levels[:, 0].view(survey.frame.centre.shape)
    coloured = survey.frame.rotated & (levels[:, 1:] > 0).any(1)
    return functional.pad(coloured[:, None], [0, levels.shape[1] - 1])


def _first(planes: Tensor) -> Tensor:
    return planes[:, :1]


def _each_plane(
    weigh: Weigh, options: Options, solve: Solve, tile: Tile, levels: Tensor, shift: int
) -> Denoised:
    """The result's image is the planes' change, and its other figures are ``(B, problems)``.

    Paired planes share their edges and the weight ``α² = Σ_c α_c²``. Forward differences favour
    one corner, which costs a volume a quarter of a decibel. So it gets the mean of its own result
    and that of its mirror image.
    """
    shape, spacing = tile.values.shape, tile.spacing
    samples, channels, *_, height, width = shape

    def shifted(planes: Tensor) -> Tensor:
        return functional.pad(planes, [shift, 0, shift, 0], "replicate") if shift else planes

    inputs = Inputs.of_planes(
        shifted(tile.values),
        survey=PlaneSurvey.of(SurveyedTile.of(tile).survey),
        origin=[start - shift for start in tile.origin[: len(shape) - 2]],
        extra=None if tile.gain is None else shifted(tile.gain),
        levels=levels.flatten(0, 1),
    )
    coupled_planes = channels if options.paired else 1
    # The error may all lie within the image, and none of it in the mirrored border.
    padding = math.sqrt(inputs.image.shape[2] * inputs.image.shape[3] / (height * width))
    # The solver plans in float64, so it need not convert each level's budget.
    ranges = (tile.spans.double() / padding)[:, None].expand(-1, channels).flatten()
    parts = []
    solve_levels = partial(_solve_levels, spacing=spacing, tol=options.tol, solve=solve)
    for group, part in _groups(inputs, _SOLVED_PIXELS, coupled_planes):
        own_ranges = ranges[group][::coupled_planes]
        solved = solve_levels(_recalled(tile.recall, weigh, part), own_ranges)
        if part.image.shape[1] > 1:
            other = solve_levels(_recalled(tile.recall, weigh, part.mirrored()), own_ranges)
            solved = mean_of([solved, other._replace(image=other.image.flip(2, 3, 4))])
        parts.append(solved)
    del inputs, part, solved
    found = concatenated(parts)
    inner = ..., slice(shift, shift + height), slice(shift, shift + width)
    return Denoised(
        image=found.image[inner].reshape(shape),
        alpha=found.alpha[inner].reshape(samples, -1, *shape[2:]),
        sigma=None,
        error=padding * found.error.view(samples, -1),
        iterations=found.iterations.view(samples, -1),
        converged=found.converged.view(samples, -1),
    )


def _groups(inputs: Inputs, pixels: int, multiple: int = 1) -> Iterator[tuple[slice, Inputs]]:
    count, depth, height, width = inputs.image.shape
    pixels *= work_factor(inputs.image.device)
    size = multiple * max(1, pixels // (depth * height * width * multiple))
    for first in range(0, count, size):
        group = slice(first, first + size)
        yield group, inputs.window(group, slice(0, height), slice(0, width))


def _recalled(recall: Recall | None, weigh: Weigh, inputs: Inputs) -> Weighed:
    if recall is None:
        return _weigh(weigh, inputs)
    # The noise is the same in both runs, but the planes' unit need not be.
    noise = inputs.levels.amax(1).clamp_min(FAINTEST**2).view(-1, 1, 1, 1)
    alphas, shares, before = recall(lambda: (*_weigh(weigh, inputs)[1:], noise))
    alphas = [alpha * (noise / before) for alpha in alphas]
    return Weighed(images=inputs.images(), alphas=alphas, shares=shares)


def _weigh(weigh: Weigh, inputs: Inputs) -> Weighed:
    parts = [_weigh_in_windows(weigh, part) for _, part in _groups(inputs, _WEIGHED_PIXELS)]
    if len(parts) == 1:
        return parts[0]
    _, *fields = zip(*parts, strict=True)
    alphas, shares = (list(map(torch.cat, zip(*field, strict=True))) for field in fields)
    return Weighed(images=inputs.images(), alphas=alphas, shares=shares)


def _weigh_in_windows(weigh: Weigh, inputs: Inputs) -> Weighed:
    last: list[Weighed] = []

    def maps(box: Box) -> list[Tensor]:
        last[:] = [weigh(inputs.window(slice(None), *box))]
        return [*last[0].alphas, *last[0].shares]

    side = _WINDOW * math.isqrt(work_factor(inputs.image.device))
    found = in_windows(maps, inputs.image.shape[2:], side, REACH)
    if found[0] is last[0].alphas[0]:
        return last[0]
    return Weighed(images=inputs.images(), alphas=found[: 1 - LEVELS], shares=found[1 - LEVELS :])


def _solve_levels(
    weighed: Weighed, ranges: Tensor, spacing: Spacing, tol: float, solve: Solve
) -> Denoised:
    """Its image is the change of the planes, ``(problems, planes of each, D, H, W)``."""
    coupled_planes = len(weighed.images[0]) // len(ranges)
    shares = [share.detach().reshape(len(ranges), -1).amax(1) for share in weighed.shares]
    # All torch work comes first: its threads spin afterwards, and would slow the solver's.
    alphas = [alpha.unflatten(0, (-1, coupled_planes)).squeeze(2) for alpha in weighed.alphas]
    if coupled_planes > 1:
        alphas = [torch.linalg.vector_norm(alpha, dim=1, keepdim=True) for alpha in alphas]
    levels = [image.unflatten(0, (-1, coupled_planes)).squeeze(2) for image in weighed.images]
    space = list(range(2, levels[0].ndim))
    if len(alphas) > LEVELS:  # The finest level and its mirror image are one batch.
        levels[0] = torch.cat([levels[0], levels[0].flip(space)])
        alphas[0] = torch.cat([alphas[0], alphas[LEVELS].flip(space)])
    budgets, least = constant((_BUDGETS, _LEAST_BUDGETS), ranges)[..., None] * ranges
    results: list[Denoised] = []
    images: list[Tensor] = []
    errors: list[Tensor] = []  # of each level's join with those that are coarser
    for level, data in reversed(list(enumerate(levels))):
        budget, has_mirror = budgets[level], len(data) > len(ranges)
        if errors:
            errors[-1] = errors[-1] * shares[level]
            budget = budget.sub(errors[-1], alpha=1 / tol).maximum(least[level])
        steps = level_spacing(spacing, level, data.ndim == 5)
        budget = budget.repeat(2) if has_mirror else budget
        result = solve(Tile(data, spacing=steps, ranges=budget, alpha=alphas[level]))
        image, error = result.image, result.error
        if has_mirror:
            own, other = image.chunk(2)
            image, error = own.lerp(other.flip(space), 0.5), error.view(2, -1).mean(0)
        errors.append(error + errors[-1] if errors else error)
        results.append(result)
        images.insert(0, image)
    changes = [u.view_as(x) - x for u, x in zip(images, weighed.images, strict=True)]
    return Denoised(
        image=join(changes, weighed.shares).unflatten(0, (-1, coupled_planes)),
        alpha=result.alpha[: len(ranges)].reshape(-1, 1, *changes[0].shape[1:]),
        sigma=None,
        error=errors[-1],
        iterations=torch.cat([x.iterations for x in results]).view(-1, len(ranges)).amax(0),
        converged=torch.cat([x.converged for x in results]).view(-1, len(ranges)).all(0),
    )
