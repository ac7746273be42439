"""A TV problem that a model has posed, and its solve."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from tv_param.pipeline.records import Options, Tile
from tv_param.pipeline.result import Denoised
from tv_param.rof.arguments import as_spacing, as_weights
from tv_param.rof.functional import solve_batch
from tv_param.rof.operators import Spacing, root_mean_square
from tv_param.rof.settings import SolverSettings
from tv_param.rof.unrolled import unroll

#: Each solve at least halves the influence of the filled-in pixels, and usually leaves a tenth.
_SOLVES_WITH_GAPS = 4


class PosedProblem(NamedTuple):
    """A batch of TV problems. The fields mean what they do in a ``Tile``."""

    values: Tensor  # (B, C, *space)
    alpha: Tensor  # in the form of ``as_weights``
    spacing: Spacing = None
    valid: Tensor | None = None
    ranges: Tensor | None = None

    @classmethod
    def of(cls, tile: Tile, options: Options) -> Self:
        """From the tile that a model hands to ``solve``."""
        if tile.alpha is None:
            raise ValueError("a model must set the tile's alpha before it hands it to solve")
        alpha = as_weights(tile.alpha, tile.values, options.coupled, options.isotropic)
        if tile.gain is not None:
            alpha = alpha * root_mean_square(tile.gain)[:, None]
        return cls(
            values=tile.values,
            alpha=alpha,
            spacing=tile.spacing,
            valid=tile.valid,
            ranges=tile.ranges,
        )


def solve_problem(problem: PosedProblem, options: Options) -> Denoised:
    """One TV solve, in which the values that fill any gaps do not influence the data.

    A missing pixel gets α = 0, which cuts it from the pixels after it. The one before it has one
    weight for all its differences, so that link stays. It carries no force once the filled-in
    value equals its own result, which a few warm-started solves bring about.
    """
    values, valid = problem.values, problem.valid
    alpha = problem.alpha if options.strength == 1 else options.strength * problem.alpha
    if options.iterations is not None:
        spacing = as_spacing(problem.spacing, values)
        error = values.new_full(values.shape[:1], torch.nan)
        return Denoised(
            image=unroll(values, alpha, options.iterations, options.coupled, spacing),
            alpha=alpha,
            sigma=None,
            error=error,
            iterations=torch.full_like(error, options.iterations, dtype=torch.int64),
            converged=torch.zeros_like(error, dtype=torch.bool),
        )
    settings = SolverSettings(
        tol=options.tol,
        max_iter=options.max_iter,
        coupled=options.coupled,
        isotropic=options.isotropic,
        spacing=problem.spacing,
        keep_dual=valid is not None,
    )
    if valid is None:
        result = solve_batch(values, alpha, settings, ranges=problem.ranges)
    else:
        cut, dual = alpha * valid.any(1, keepdim=True), None
        for _ in range(_SOLVES_WITH_GAPS):
            result = solve_batch(values, cut, settings, start=dual, ranges=problem.ranges)
            values, dual = torch.where(valid, values, result.image), result.dual
    return Denoised(
        image=result.image,
        alpha=alpha,
        sigma=None,
        error=result.error,
        iterations=result.iterations,
        converged=result.converged,
    )
