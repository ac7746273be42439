"""Choose among trained predictors on held-out patches, with the best constant as the baseline."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor, ConstantAlphaPredictor, QuadraticAlphaPredictor
from tv_param.rof import tv_denoise
from tv_param.training.store.loading import FEATURE_PIXELS, noise_level

# The solver's certificate overstates its error about ten times, so this leaves four digits.
SOLVER_TOL = 3e-3
# Mostly above 1, since the learning problem's bound errs towards too little smoothing.
SCALES = (0.8, 1.15, 1.3, 1.5)
# The estimate in penalties_to_try gives only the order of magnitude, so these bracket it.
PENALTY_FACTORS = (0.4, 2.0, 10.0)
AMPLE_PATCHES_A_PARAMETER = 2


@dataclass(frozen=True)
class Score:
    """``mse_u`` is the mean of ``‖u − clean‖²``. ``psnr`` is that error in dB, for a peak of 1."""

    mse_u: float
    psnr: float


class Validation:
    """Held-out patches, ``(B, C, H, W)``, on the device of the predictors to be scored."""

    def __init__(self, noisy: Tensor, clean: Tensor) -> None:
        self.noisy, self.clean = noisy, clean
        self.sigma = noise_level(noisy, clean)

    @torch.no_grad()
    def score(self, predictor: AlphaPredictor) -> Score:
        size = max(1, FEATURE_PIXELS // self.noisy[0].numel())
        batches = zip(self.noisy.split(size), self.sigma.split(size), strict=True)
        return self._score(torch.cat([predictor(noisy, sigma) for noisy, sigma in batches]))

    @cached_property
    def best_constant(self) -> tuple[float, Score]:
        """The single α with the least error on these very patches: a hard baseline."""
        noise = self.sigma.square().mean().sqrt().item()
        scores: dict[float, Score] = {}

        def error(exponent: float) -> float:
            if exponent not in scores:
                scores[exponent] = self._score(noise * 2**exponent)
            return scores[exponent].mse_u

        # Walk downhill in log α with finer and finer steps. The bounds stop it on a plateau.
        best = -0.5
        for step in (0.5, 0.125, 0.03125):
            for move in (step, -step):
                while -10 < best + move < 3 and error(best + move) < error(best):
                    best += move
        return noise * 2**best, scores[best]

    def beats_constant(self, score: Score) -> bool:
        return score.mse_u < self.best_constant[1].mse_u

    def rescue(self, predictor: AlphaPredictor) -> tuple[AlphaPredictor, float | None]:
        """For a predictor that loses to the best constant: its best multiple and the factor.

        The learning problem only bounds the error, and may settle on weights that are all too
        small. If no multiple wins, the result is the best constant and None.
        """
        multiples = {scale: copy.deepcopy(predictor) for scale in SCALES}
        for scale, multiple in multiples.items():
            multiple.A.detach().mul_(scale)
        scores = {scale: self.score(multiple) for scale, multiple in multiples.items()}
        best = min(SCALES, key=lambda scale: scores[scale].mse_u)
        if self.beats_constant(scores[best]):
            return multiples[best], best
        alpha = self.best_constant[0]
        if not isinstance(predictor, QuadraticAlphaPredictor):
            return ConstantAlphaPredictor(alpha).to(predictor.A), None
        constant = multiples[best]
        constant.A.detach().zero_()[-1, -1] = alpha  # The last feature is 1.
        return constant, None

    def _score(self, alpha: Tensor | float) -> Score:
        error = (tv_denoise(self.noisy, alpha, SOLVER_TOL) - self.clean).double().square().mean()
        return Score(error.item() * self.noisy[0].numel(), -10 * error.log10().item())


def penalties_to_try(predictor: AlphaPredictor, patches: int, noise: float) -> list[float]:
    """Penalties for the quadratic model when there are few patches for each entry of ``A``.

    The gradient that chance alone gives to a direction of pure noise is about
    ``pixels · σ³ · sqrt(features / patches)``. A penalty of that size removes such directions,
    and barely touches brightness, whose variance is far larger.
    """
    size = len(predictor.A)
    ample = patches >= AMPLE_PATCHES_A_PARAMETER * size * (size + 1) / 2
    if predictor.patch_size is None or ample:
        return [0.0]
    chance = predictor.patch_size**2 * noise**3 * math.sqrt(size / patches)
    return [float(f"{factor * chance:.2g}") for factor in PENALTY_FACTORS]
