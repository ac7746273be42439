"""A volume under a model that knows only 2-D images."""

from collections.abc import Callable

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor, Denoised
from tv_param.noise.cells import SIDE

# A voxel has more neighbours than a pixel. On test volumes the best constant weight in 3-D was
# about this share of the best one for their pages.
SHARE_IN_3D = 0.7
#: Slices are denoised together up to this many values.
_VALUES_AT_ONCE = 1 << 20


def weigh_volume(predictor: AlphaPredictor, volume: Tensor, sigma: Tensor | None) -> Tensor:
    """α for a 3-D solve of ``(1, C, D, H, W)``, predicted page by page."""
    alpha = volume.new_empty((1, 1, *volume.shape[2:]))
    for depth, page in enumerate(volume.unbind(2)):
        alpha[:, :, depth] = SHARE_IN_3D * predictor.weigh_images(page.contiguous(), sigma)
    return alpha


def average_slices(
    solve: Callable[[Tensor, Tensor | None], Denoised], volume: Tensor, valid: Tensor | None
) -> Denoised:
    """The mean of the results for the slices of ``(1, C, D, H, W)`` along each axis.

    An axis is left out if its slices are too thin to measure their noise. α and σ are those of
    the first axis that is used, and the error bounds the distance from the exact mean.
    """
    sizes = volume.shape[2:]
    axes = [k for k in range(3) if min(sizes[:k] + sizes[k + 1 :]) >= SIDE]
    axes = axes or [sizes.index(min(sizes))]
    total, alpha = torch.zeros_like(volume), torch.empty_like(volume[:, :1])
    errors, levels, iterations, converged = [], [], [], []
    for axis in axes:
        slices, sums, weights, known = (
            x if x is None else x[0].movedim(1 + axis, 0) for x in (volume, total, alpha, valid)
        )
        assert slices is not None and sums is not None and weights is not None  # noqa: PT018
        count, bounds = max(1, _VALUES_AT_ONCE // slices[0].numel()), []
        for first in range(0, len(slices), count):
            part = slice(first, first + count)
            result = solve(slices[part].contiguous(), known if known is None else known[part])
            sums[part] += result.image / len(axes)
            if axis == axes[0] and result.sigma is not None:
                weights[part] = result.alpha[:, :1]
                levels.append(result.sigma)
            bounds.append(result.error)
            iterations.append(result.iterations.max())
            converged.append(result.converged.all())
        errors.append(torch.cat(bounds).square().mean().sqrt())
    return Denoised(
        total,
        alpha,
        typical(torch.cat(levels)),
        torch.stack(errors).mean()[None],
        torch.stack(iterations).max()[None],
        torch.stack(converged).all()[None],
    )


def typical(levels: Tensor) -> Tensor:
    """Blank pages, which often pad a volume, say nothing about its noise."""
    return (levels[levels > 0] if levels.any() else levels).median()[None]
