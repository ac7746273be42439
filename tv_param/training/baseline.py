"""The best constant α for some patches, which every fit should beat."""

import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from tv_param.errors import WorseThanConstantWarning
from tv_param.models import AlphaPredictor
from tv_param.models.fitted import FittedTo
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.store.chunk import Chunk
from tv_param.training.store.patches import PatchStore

#: The solver's certificate overstates its error about ten times, so this leaves four digits.
SOLVER_TOL = 3e-3
#: A fit is compared on at most about so many values, so that the check takes a moment.
_COMPARED_VALUES = 1 << 16
#: It loses if its error is larger by this share, and by so many standard errors.
_MARGIN, _STANDARD_ERRORS = 0.01, 2


def best_constant(error: Callable[[float], float], noise: float, finest: float = 1 / 32) -> float:
    """The α with the least ``error``, to ``finest`` octaves. ``noise`` is about its size."""

    @cache
    def at(exponent: float) -> float:
        return error(noise * 2**exponent)

    # Walk downhill in log α with finer and finer steps. The bounds stop it on a plateau.
    best, step = -0.5, 0.5
    while step >= finest:
        for move in (step, -step):
            while -10 < best + move < 3 and at(best + move) < at(best):
                best += move
        step /= 4
    return noise * 2**best


def weights_for(features: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """``zᵀAz`` for the patches ``like``, in a shape that the solver takes."""
    alpha = like.new_empty(len(like), 1, *(features.shape[2:] or [1] * (like.ndim - 2)))
    forms.evaluate(features, forms.triangular(forms.positive_factor(matrix)).to(like), alpha)
    return alpha


def check_against_constant(
    store: PatchStore, predictor: AlphaPredictor, fitted: FittedTo, matrix: Tensor, advice: str
) -> None:
    """Warn if ``matrix`` loses to a constant on a sample of the first rank's training patches."""
    count = min(store.count, max(4, _COMPARED_VALUES // torch.Size(store.layout.image).numel()))
    is_constant = len(matrix) == 1 and not store.layout.per_pixel
    if is_constant or count < 2 or store.group.rank:
        return
    places = torch.arange(count) * store.count // count
    noisy, clean, features, mixing = (
        store.read(field, places).to(store.device)
        for field in (Chunk.noisy, Chunk.clean, Chunk.features, Chunk.mixing)
    )

    @cache
    def errors(alpha: Tensor | float) -> Tensor:
        solved = fitted.denoise(noisy, alpha, SOLVER_TOL)
        residuals, _ = predictor.residuals(solved, noisy, clean, mixing)
        return residuals.double().flatten(1).square().sum(1)

    noise = (noisy - clean).square().mean().sqrt().item() * fitted.finest_step
    alpha = best_constant(lambda alpha: errors(alpha).mean().item(), noise, finest=1 / 8)
    excess = errors(weights_for(features, matrix, noisy)) - errors(alpha)
    chance, least = _STANDARD_ERRORS * excess.std().item() / count**0.5, errors(alpha).mean().item()
    if least > 0 and excess.mean() > max(_MARGIN * least, chance):
        warnings.warn(
            f"on its own training patches, the fit has {excess.mean().item() / least:.0%} more "
            f"error than the constant α = {alpha:.3g}; {advice}",
            WorseThanConstantWarning,
            stacklevel=3,
        )
