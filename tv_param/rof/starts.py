"""Dual fields to start from for a large α: an iteration reaches only one pixel further."""

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.rof.problem import is_map


def flattening_field(centred: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """A field with ``centred + div v = 0``. It is optimal wherever α admits it."""
    rest = centred
    components: list[Tensor] = []
    for axis in reversed(range(2, centred.ndim)):
        # The order of a running sum, unlike that of a mean, depends on neither batch nor threads.
        along = rest.cumsum(axis).narrow(axis, -1, 1) / centred.shape[axis]
        components.insert(0, (spacing[axis - 2] * (along - rest).cumsum(axis)).expand_as(centred))
        rest = along
    return torch.stack(components, 2)


def coarsen(noisy: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """The same problem on a grid of twice the spacing, where α counts half."""
    pool = functional.avg_pool2d if noisy.ndim == 4 else functional.avg_pool3d
    if is_map(alpha, noisy):
        groups = alpha.shape[1 : 2 - noisy.ndim]
        alpha = pool(alpha.flatten(1, len(groups)), 2, ceil_mode=True).unflatten(1, groups)
    return pool(noisy, 2, ceil_mode=True), alpha / 2


def refine(dual: Tensor, space: torch.Size) -> Tensor:
    """Bring a coarse dual to the fine grid, such that its divergence is repeated in each cell."""
    fine = functional.interpolate(dual.flatten(1, 2), scale_factor=2).unflatten(1, dual.shape[1:3])
    result = fine.clone()
    for axis in range(len(space)):
        # The flow through a cell's middle is the mean of those through its two faces.
        component, source = result[:, :, axis], fine[:, :, axis]
        length = source.shape[2 + axis] - 1
        component.narrow(2 + axis, 1, length).add_(source.narrow(2 + axis, 0, length))
    return result[(..., *map(slice, space))].contiguous()
