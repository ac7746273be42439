"""Apply a predictor for an experiment, and refuse one that does not suit the data."""

from collections.abc import Mapping

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor

PAPER_PATCH_SIZE, PAPER_SIGMA = 16, 0.05
# A useful α is near σ.
_LARGEST_ALPHA_IN_SIGMAS = 30


def common_patch_size(models: Mapping[str, AlphaPredictor], wanted: int | None) -> int:
    """The side that all the models accept: ``wanted``, else their own, else the paper's."""
    for name, model in models.items():
        if not isinstance(model, AlphaPredictor):
            raise TypeError(f"the model {name} must be an AlphaPredictor, not {type(model)}")
        wanted = model.patch_size if wanted is None else wanted
        if model.patch_size not in (None, wanted):
            raise ValueError(
                f"the model {name} does not fit the data: it takes patches of {model.patch_size}×"
                f"{model.patch_size} pixels, and these are {wanted}×{wanted}"
            )
    return PAPER_PATCH_SIZE if wanted is None else wanted


@torch.no_grad()
def predict(name: str, model: AlphaPredictor, noisy: Tensor, sigma: float) -> Tensor:
    """The model's α for patches of a known noise level, like ``noisy`` in dtype and device."""
    patches = noisy.to(model.A)
    alpha = model(patches, patches.new_full((len(patches),), sigma)).to(noisy)
    if not alpha.isfinite().all():
        problem = "its α is not finite"
    elif alpha.ndim == 1 and alpha.mean() > _LARGEST_ALPHA_IN_SIGMAS * sigma:
        problem = f"its α averages {alpha.mean():.3g} where σ is {sigma:g}"
    else:
        return alpha
    raise ValueError(
        f"the model {name} does not fit the data: {problem}. The patches run from "
        f"{noisy.min():.3g} to {noisy.max():.3g}; use the range and the σ that it was trained on"
    )


@torch.no_grad()
def error_of(
    model: AlphaPredictor, noisy: Tensor, clean: Tensor, sigma: float, tol: float
) -> Tensor:
    """Each patch's ``‖u − clean‖²``."""
    patches = noisy.to(model.A)
    denoised = model.denoise_patches(patches, patches.new_full((len(noisy),), sigma), tol)[0]
    return (denoised.to(noisy) - clean).flatten(1).square().sum(1)
