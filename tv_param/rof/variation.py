"""The value that the solver penalises, as a loss."""

import math

import torch
from torch import Tensor

from tv_param.interop import is_readable
from tv_param.rof.arguments import Alpha, as_batch, as_spacing, as_weights
from tv_param.rof.operators import (
    Spacing,
    gradient,
    grouped_inner,
    over_field,
    per_sample,
    safe_root,
)


def total_variation(
    x: Tensor,
    alpha: Alpha = 1.0,
    *,
    coupled: bool = True,
    isotropic: bool = True,
    spacing: Spacing = None,
    spatial_dims: int | None = None,
) -> Tensor:
    """``Σ_j α_j |∇x|_j`` for each sample or, if not isotropic, ``Σ_j Σ_k α_jk |∂_k x|_j``.

    The arguments are those of ``solve_rof``, whose result minimises this plus ``½‖x − ξ‖²``. The
    result is ``(B,)``, in float32 or float64. It is differentiable in x and α, and where x is flat
    it takes the subgradient zero. The values of tensors are not checked, so no device is awaited.

    Example:
        >>> corner = torch.tensor([[0.0, 3.0], [4.0, 4.0]])
        >>> total_variation(corner), total_variation(corner, (0.0, 1.0), isotropic=False)
        (tensor([6.]), tensor([3.]))
    """
    return _weighted_sum(x, alpha, coupled, isotropic, spacing, spatial_dims)


@torch.fx.wrap
def _weighted_sum(
    x: Tensor, alpha: Alpha, coupled: bool, isotropic: bool, spacing: Spacing, axes: int | None
) -> Tensor:
    for part in alpha if isinstance(alpha, tuple | list) else [alpha]:
        if isinstance(part, float | int) and not 0 <= part < math.inf:
            raise ValueError(f"alpha must be finite and not negative, not {part}")
    batch = as_batch(x, "x", axes)
    weights = over_field(as_weights(alpha, batch, coupled, isotropic), batch)
    slopes = gradient(batch, as_spacing(spacing, batch))
    # In this unit no square leaves the dtype's range.
    unit = slopes.detach().abs().flatten(1).amax(1).clamp_min(torch.finfo(batch.dtype).tiny)
    sizes = lengths(slopes / per_sample(unit, slopes), bool(coupled), bool(isotropic))
    return unit * (weights * sizes).flatten(1).sum(1)


def lengths(field: Tensor, coupled: bool, isotropic: bool = True) -> Tensor:
    """The norms of a field, in the shape of ``grouped_inner``."""
    squares = grouped_inner(field, field, coupled, isotropic)
    # The guard for the root's gradient costs as much as all the rest.
    return (
        squares.sqrt() if is_readable(squares) and not squares.requires_grad else safe_root(squares)
    )
