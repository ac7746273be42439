"""A batch of training pairs, the σ that a predictor gets for them, and its result on them."""

from typing import NamedTuple

from torch import Tensor, nn

from tv_param.models import AlphaPredictor


class Captures(NamedTuple):
    """Pairs with real noise, whose level will not be known when the model is used."""

    noisy: Tensor
    clean: Tensor
    estimate: Tensor  # (B,): ``estimate_sigma`` of the whole image that each patch is cut from


Batch = tuple[Tensor, Tensor] | Captures


def noise_level(noisy: Tensor, clean: Tensor) -> Tensor:
    return (noisy - clean).flatten(1).norm(dim=1) / noisy[0].numel() ** 0.5


def with_sigma(
    batch: Batch, predictor: AlphaPredictor, both_noisy: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """``(noisy, clean, σ)`` in the predictor's dtype and on its device."""
    noisy, clean = batch[0].to(predictor.A), batch[1].to(predictor.A)
    if isinstance(batch, Captures):
        return noisy, clean, (predictor.calibration or 1) * batch.estimate.to(noisy)
    return noisy, clean, noise_level(noisy, clean) / (2**0.5 if both_noisy else 1)


class PatchDenoiser(nn.Module):
    """``(noisy, σ) -> (u, α)``. A model that measures the noise itself does so, as in use."""

    def __init__(self, predictor: AlphaPredictor, tol: float) -> None:
        super().__init__()
        self.predictor, self.tol = predictor, tol

    def forward(self, noisy: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        given = None if self.predictor.recipe.measures else sigma
        return self.predictor.denoise_patches(noisy, given, self.tol)
