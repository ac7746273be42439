"""The passes in plain torch, for any device and any kind of TV."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tv_param.rof.functional import relax
from tv_param.rof.operators import Spacing, divergence, gradient, grouped_inner, inner


@dataclass(frozen=True)
class PlainPasses:
    """If not ``isotropic``, ``|∇u|`` is the sum of the axes' own norms, and ``|v| ≤ α`` on each."""

    isotropic: bool = True
    spacing: Spacing = None

    def measure(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, target: Tensor, slope: Tensor
    ) -> Tensor:
        """Write ``target − |∇u|`` to ``slope``, with ``|∇u|`` summed if a patch has one weight.

        Returns ``(B, 2)`` in float64: each patch's gap ``Σ α|∇u| − v·∇u``, and its energy
        ``Σ α·target + ½‖u‖² − ½‖noisy‖²``.
        """
        change = divergence(dual, self.spacing)
        field = gradient(noisy + change, self.spacing)
        size, alignment = self._norms(field).sum(2), inner(dual, field)
        slope.copy_(target - size.sum_to_size(target.shape))
        gap = _total(alpha * size - alignment)
        # This form of the energy loses no digits to the image's mean.
        energy = _total(alpha * target) - _total(alignment) - _total(change.square()) / 2
        return torch.stack([gap, energy], dim=1)

    def distance(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, through_divergence: bool
    ) -> Tensor:
        """``‖ṽ − v‖²`` or ``‖div(ṽ − v)‖²`` for ``ṽ = α ∇u/|∇u|``: ``(B,)`` in float64."""
        change = self._vertex(noisy, dual, alpha) - dual
        return _total((divergence(change, self.spacing) if through_divergence else change).square())

    def advance(self, noisy: Tensor, dual: Tensor, alpha: Tensor, step: float) -> None:
        """``v += step · (ṽ − v)`` for ``ṽ = α ∇u/|∇u|``, in place."""
        dual.lerp_(self._vertex(noisy, dual, alpha), step)

    def run_dual_steps(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, steps: int, out: Tensor
    ) -> None:
        """Write to ``out`` the result of ``steps ≥ 1`` accelerated steps of the ROF problem's dual.

        It starts from ``dual``, which may be ``out`` itself, and ends with ``|out| ≤ α``. Back ends
        agree if ``|dual| ≤ α`` too, and otherwise in the limit.
        """
        relax(noisy, alpha, out.copy_(dual), steps, spacing=self.spacing, isotropic=self.isotropic)

    def _norms(self, field: Tensor) -> Tensor:
        """``(B, 1, 1, *space)``, or one for each axis."""
        return grouped_inner(field, field, coupled=True, isotropic=self.isotropic).sqrt()

    def _vertex(self, noisy: Tensor, dual: Tensor, alpha: Tensor) -> Tensor:
        field = gradient(noisy + divergence(dual, self.spacing), self.spacing)
        size = self._norms(field)
        return field * torch.where(size > 0, alpha.unsqueeze(2) / size, 0)


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1, dtype=torch.float64)
