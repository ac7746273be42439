"""A volume under a model that knows only 2-D images."""

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor, Denoised, TVDenoiseLayer, estimate_sigma

# A voxel has more neighbours than a pixel. On test volumes the best constant weight in 3-D was
# about this share of the best one for their pages.
SHARE_IN_3D = 0.7


@torch.no_grad()
def solve_volume(
    layer: TVDenoiseLayer, predictor: AlphaPredictor, volume: Tensor, sigma: float | None
) -> Denoised:
    """Predict the weights of a (1, C, D, H, W) volume page by page, and solve once in 3-D."""
    pages = volume.unbind(2)
    level = None
    if predictor.uses_sigma:
        if sigma is None:
            # Blank pages, which often pad a volume, say nothing about its noise.
            levels = torch.cat([estimate_sigma(page) for page in pages])
            sigma = levels[levels > 0].median().item() if levels.any() else 0.0
        level = volume.new_full((1,), sigma)
    alpha = volume.new_empty((1, 1, *volume.shape[2:]))
    for depth, page in enumerate(pages):
        alpha[:, :, depth] = SHARE_IN_3D * predictor.weigh_images(page.contiguous(), level)
    return TVDenoiseLayer(alpha, layer.tol, layer.max_iter).solve(volume)._replace(sigma=level)
