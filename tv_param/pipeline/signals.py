"""The weight of a signal, for the models that can judge only images."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tv_param.noise.description import Noise
from tv_param.noise.samples import Index, stretch_index
from tv_param.noise.white import signal_sigma
from tv_param.pipeline.model import Model
from tv_param.pipeline.records import Options, Sample, Solve, Survey, SurveyedTile, Tile
from tv_param.pipeline.result import Denoised, side_by_side
from tv_param.rof.functional import solve_batch
from tv_param.rof.operators import root_mean_square, root_sum_square
from tv_param.rof.settings import SolverSettings

#: The weights to try, in units of σ.
_RATIOS = [0.25 * 2 ** (step / 2) for step in range(13)]
#: The trial solves are accurate to about this many σ, and a step counts as a jump from there on.
_JUMP = 0.02
#: Outliers are clipped at this many σ between neighbours, so that they do not set that accuracy.
_STEEPEST = 8.0


class SignalModel(Model):
    """For each channel, the constant α that minimises Stein's estimate of the error.

    In one dimension that estimate is ``‖u − ξ‖² + 2σ² · (the number of u's flat pieces)``.
    """

    uses_sigma = True

    def sample_index(self, space: Sequence[int], options: Options, blind: bool) -> Index:
        return stretch_index(space[0])

    def survey(self, sample: Sample, options: Options, gain: Tensor | None = None) -> Survey:
        sample = sample.as_solved(options)
        values, sigma, valid = sample.values, sample.sigma, sample.valid
        signals, shape = values.flatten(2).flatten(0, 1), values.shape[:2]
        if sigma is None:
            known = None if valid is None else valid.expand_as(values).reshape(signals.shape)
            levels = signal_sigma(signals, known)
        else:
            levels = sigma.repeat_interleave(shape[1])
        gain = torch.ones_like(signals) if gain is None else gain.reshape(signals.shape)
        alphas = levels * _best_ratios(signals.detach(), levels.detach(), gain.double())
        sigma = root_mean_square(levels.view(shape))
        return Survey(
            sample.space, sigma=sigma, noise=Noise.white(levels), notes=alphas.view(shape)
        )

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        alphas = SurveyedTile.of(tile).survey.notes
        if alphas is None:
            raise ValueError("a signal needs the survey of its run, which chooses its weight")
        (samples, channels), size = tile.values.shape[:2], 2 if options.paired else 1

        def apart(batch: Tensor) -> Tensor:
            return batch.reshape(samples * channels // size, size, *batch.shape[2:])

        problems = tile._replace(survey=None).cut(apart, apart)
        result = solve(problems._replace(alpha=root_sum_square(apart(alphas))))
        alpha = result.alpha.view(samples, channels // size, *result.alpha.shape[2:])
        return side_by_side(result.image.view(tile.values.shape), alpha, [result])


def _best_ratios(signals: Tensor, levels: Tensor, gain: Tensor) -> Tensor:
    """``α / σ`` for each row of ``(P, N)``, whose noise is ``levels · gain``."""
    # A jump stays a jump when it is lowered, and the solution keeps its shape on both sides.
    steepest = _STEEPEST * torch.maximum(gain[:, 1:], gain[:, :-1])
    steps = (signals.double().diff() / levels[:, None]).nan_to_num(0).clamp(-steepest, steepest)
    standard = torch.nn.functional.pad(steps.cumsum(1), [1, 0])[:, None, None]
    gain, risks = gain[:, None, None], []
    for ratio in _RATIOS:
        # With this for its range, the tolerance of a solve is a fixed share of the least σ.
        scale = 32 * ratio * gain.flatten(1).amin(1)
        settings = SolverSettings(tol=_JUMP / (32 * ratio))
        image = solve_batch(standard, ratio * gain, settings, ranges=scale).image
        jumps = (image.diff().abs() > _JUMP / 4 * gain[..., 1:]).sum((1, 2, 3))
        risks.append(((image - standard) / gain).square().sum((1, 2, 3)) + 2 * jumps)
    return levels.new_tensor(_RATIOS)[torch.stack(risks).argmin(0)]
