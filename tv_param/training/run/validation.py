"""Choose among trained predictors on held-out patches, with the best constant as the baseline."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor
from tv_param.models.fitted import FittedTo
from tv_param.training.baseline import SOLVER_TOL, best_constant, weights_for
from tv_param.training.pairs import Batch, PatchDenoiser, with_sigma
from tv_param.training.store.loading import FEATURE_PIXELS


@dataclass(frozen=True)
class Score:
    """``mse_u`` is the mean of ``‖u − clean‖²``. ``psnr`` is that error in dB, for a peak of 1."""

    mse_u: float
    psnr: float


class Validation:
    """Held-out patches, ``(B, C, *space)``, to be scored on ``device`` under ``problem``."""

    def __init__(
        self, batch: Batch, device: torch.device | str = "cpu", problem: FittedTo | None = None
    ) -> None:
        self.problem = problem or FittedTo()
        self.batch, self.noisy, self.clean = batch, batch[0].to(device), batch[1].to(device)

    @torch.no_grad()
    def score(self, predictor: AlphaPredictor) -> Score:
        noisy, _, sigma = with_sigma(self.batch, predictor)
        size, denoiser = (
            max(1, FEATURE_PIXELS // noisy[0].numel()),
            PatchDenoiser(predictor, SOLVER_TOL),
        )
        parts = zip(noisy.split(size), sigma.split(size), strict=True)
        return self._score(torch.cat([denoiser(*part)[0] for part in parts]))

    def figures(self, score: Score, both_noisy: bool) -> dict[str, float | None]:
        """What can be known of a score.

        The error against a second capture is the true one plus that capture's noise. If the two
        have like noise, that is half of their squared difference.
        """
        if not both_noisy:
            return {"mse_u": score.mse_u, "psnr": score.psnr}
        error = score.mse_u - self._score(self.noisy).mse_u / 2
        psnr = -10 * math.log10(error / self.noisy[0].numel()) if error > 0 else None
        return {"mse_to_capture": score.mse_u, "estimated_mse_u": error, "estimated_psnr": psnr}

    @cached_property
    def best_constant(self) -> tuple[float, Score]:
        """The single α with the least error on these very patches: a hard baseline."""
        noise = (self.noisy - self.clean).square().mean().sqrt().item()

        @cache
        def score(alpha: float) -> Score:
            return self._score(self.problem.denoise(self.noisy, alpha, SOLVER_TOL))

        alpha = best_constant(lambda alpha: score(alpha).mse_u, noise * self.problem.finest_step)
        return alpha, score(alpha)

    def beats_constant(self, score: Score) -> bool:
        return score.mse_u < self.best_constant[1].mse_u

    def _score(self, denoised: Tensor) -> Score:
        error = (denoised - self.clean).double().square().mean()
        return Score(error.item() * self.noisy[0].numel(), -10 * error.log10().item())


class HeldOutError:
    """``A ↦`` the mean ``‖u − clean‖²`` of some patches, as the trainer measures its own."""

    @torch.no_grad()
    def __init__(self, predictor: AlphaPredictor, batch: Batch, kind: FittedTo) -> None:
        self.kind = kind
        self.predictor, self.problems = predictor, predictor.problems(*with_sigma(batch, predictor))

    @torch.no_grad()
    def __call__(self, matrix: Tensor) -> float:
        noisy, clean, features, mixing = self.problems
        solved = self.kind.denoise(noisy, weights_for(features, matrix, noisy), SOLVER_TOL)
        residual, _ = self.predictor.residuals(solved, noisy, clean, mixing)
        return residual.double().square().sum().item() / len(noisy)
