"""The passes in plain torch, for any device."""

import torch
from torch import Tensor

from tv_param.rof.functional import relax
from tv_param.rof.operators import divergence, gradient, inner, magnitude


def measure(noisy: Tensor, dual: Tensor, alpha: Tensor, target: Tensor, slope: Tensor) -> Tensor:
    """Write ``target − |∇u|`` to ``slope``, with ``|∇u|`` summed if a patch has one weight.

    Returns ``(B, 2)`` in float64: each patch's gap ``Σ α|∇u| − v·∇u``, and its energy
    ``Σ α·target + ½‖u‖² − ½‖noisy‖²``.
    """
    change = divergence(dual)
    field = gradient(noisy + change)
    size, alignment = magnitude(field), inner(dual, field)
    slope.copy_(target - size.sum_to_size(target.shape))
    gap = _total(alpha * size - alignment)
    # This form of the energy loses no digits to the image's mean.
    energy = _total(alpha * target) - _total(alignment) - _total(change.square()) / 2
    return torch.stack([gap, energy], dim=1)


def distance(noisy: Tensor, dual: Tensor, alpha: Tensor, through_divergence: bool) -> Tensor:
    """``‖ṽ − v‖²`` or ``‖div(ṽ − v)‖²`` for ``ṽ = α ∇u/|∇u|``: ``(B,)`` in float64."""
    change = _vertex(noisy, dual, alpha) - dual
    return _total((divergence(change) if through_divergence else change).square())


def advance(noisy: Tensor, dual: Tensor, alpha: Tensor, step: float) -> None:
    """``v += step · (ṽ − v)`` for ``ṽ = α ∇u/|∇u|``, in place."""
    dual.lerp_(_vertex(noisy, dual, alpha), step)


def run_dual_steps(noisy: Tensor, dual: Tensor, alpha: Tensor, steps: int, out: Tensor) -> None:
    """Write to ``out`` the result of ``steps ≥ 1`` accelerated steps of the ROF problem's dual.

    It starts from ``dual``, which may be ``out`` itself, and ends with ``|out| ≤ α``. Back ends
    agree if ``|dual| ≤ α`` too, and otherwise in the limit.
    """
    relax(noisy, alpha, out.copy_(dual), steps)


def _vertex(noisy: Tensor, dual: Tensor, alpha: Tensor) -> Tensor:
    field = gradient(noisy + divergence(dual))
    size = magnitude(field)
    return field * torch.where(size > 0, alpha / size, 0).unsqueeze(2)


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1, dtype=torch.float64)
