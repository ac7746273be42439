"""The discrete gradient, its negative adjoint and the total variation, in plain torch.

Images are ``(B, C, *space)``. Vector fields are ``(B, C, len(space), *space)``, where component
``k`` runs along spatial axis ``k``. Differences along it are divided by ``spacing[k]``, if given.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Spacing = Sequence[float] | None


def gradient(image: Tensor, spacing: Spacing = None) -> Tensor:
    """Forward differences, zero at the far border: ``(B, C, *space) -> (B, C, d, *space)``."""
    space = image.shape[2:]
    field = image.new_zeros(*image.shape[:2], len(space), *space)
    for axis, size in enumerate(space):
        slope = _per_length(image.diff(dim=2 + axis), spacing, axis)
        field[:, :, axis].narrow(2 + axis, 0, size - 1).copy_(slope)
    return field


def divergence(field: Tensor, spacing: Spacing = None) -> Tensor:
    """``div = −∇*``: ``(B, C, d, *space) -> (B, C, *space)``."""
    image = torch.zeros_like(field[:, :, 0], memory_format=torch.contiguous_format)
    for axis, size in enumerate(field.shape[3:]):
        flow = _per_length(field[:, :, axis].narrow(2 + axis, 0, size - 1), spacing, axis)
        image.narrow(2 + axis, 0, size - 1).add_(flow)
        image.narrow(2 + axis, 1, size - 1).sub_(flow)
    return image


def _per_length(values: Tensor, spacing: Spacing, axis: int) -> Tensor:
    return values if spacing is None or spacing[axis] == 1 else values / spacing[axis]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Each pixel's inner product over channels and axes: two fields ``-> (B, 1, *space)``."""
    return (first * second).sum((1, 2)).unsqueeze(1)


def grouped_inner(first: Tensor, second: Tensor, coupled: bool, isotropic: bool) -> Tensor:
    """The inner product over what shares one norm: the channels if coupled, the axes if isotropic.

    Two fields ``-> (B, C, d, *space)``, where an axis that was summed has length one.
    """
    shared = [1] * coupled + [2] * isotropic
    if isotropic and first.shape[1:3] == (1, 2):  # A grey image, where a reduction is far slower.
        return torch.addcmul(first[:, :, :1] * second[:, :, :1], first[:, :, 1:], second[:, :, 1:])
    return (first * second).sum(shared, keepdim=True) if shared else first * second


def over_field(weights: Tensor, batch: Tensor) -> Tensor:
    """View weights so that they broadcast over a field, whether or not each axis has its own."""
    return weights.unsqueeze(2) if weights.ndim == batch.ndim else weights


def magnitude(field: Tensor) -> Tensor:
    """Each pixel's Euclidean norm over channels and axes: a field ``-> (B, 1, *space)``."""
    return inner(field, field).sqrt()


def total_variation(image: Tensor, spacing: Spacing = None) -> Tensor:
    """``Σ_j |∇u|_j`` with coupled channels: ``(B, C, *space) -> (B,)``."""
    return magnitude(gradient(image, spacing)).flatten(1).sum(1)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """View ``(B,)`` values so that they broadcast over the batch ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def safe_root(values: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero."""
    zero = values == 0
    return values.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def root_sum_square(values: Tensor) -> Tensor:
    """The norm along axis 1, also of values whose squares would leave the dtype's range."""
    unit = values.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return unit[:, 0] * safe_root((values / unit).square().sum(1))


def root_mean_square(values: Tensor) -> Tensor:
    """The RMS along axis 1."""
    return root_sum_square(values) / values.shape[1] ** 0.5
