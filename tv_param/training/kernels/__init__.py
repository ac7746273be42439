"""The passes over dual fields that training makes.

Throughout, ``noisy`` is ``(B, C, *space)``, ``dual`` is ``(B, C, d, *space)`` and zero across the
far border, and ``u = noisy + div dual``. Weights are ``(B, 1, *space)`` or ``(B, 1, 1, ...)``. All
tensors are contiguous. Nothing is validated, and nothing waits for the host.

``reference`` defines the passes. ``cpu`` and ``cuda`` are fused versions for the paper's problem,
which is isotropic TV on grey images of square pixels. ``measure``, ``distance`` and ``advance``
belong to Algorithm 2, and the solver has no such passes. ``run_dual_steps`` is the solver's
iteration; ``cpu`` has a kernel of its own for it, and says why.

``products`` holds the CPU's products with the features, for models with one weight a patch.
"""

from importlib import import_module
from typing import Protocol, cast

import torch
from torch import Tensor

from tv_param.rof.backends import backend_name
from tv_param.training.kernels.reference import PlainPasses
from tv_param.training.store.chunk import PatchLayout

_FUSED = {"numba": "cpu", "triton": "cuda"}


class Passes(Protocol):
    """See ``PlainPasses``."""

    def measure(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, target: Tensor, slope: Tensor
    ) -> Tensor: ...

    def distance(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, through_divergence: bool
    ) -> Tensor: ...

    def advance(self, noisy: Tensor, dual: Tensor, alpha: Tensor, step: float) -> None: ...

    def run_dual_steps(
        self, noisy: Tensor, dual: Tensor, alpha: Tensor, steps: int, out: Tensor
    ) -> None: ...


def passes_for(device: torch.device, layout: PatchLayout) -> Passes:
    """The fastest that serve these patches and go with the solver's back end."""
    is_grey_image = layout.channels == 1 and len(layout.space) == 2
    is_papers = is_grey_image and layout.isotropic and layout.spacing is None
    if is_papers and (module := _FUSED.get(backend_name(device))):
        return cast(Passes, import_module(f"{__name__}.{module}"))
    return PlainPasses(isotropic=layout.isotropic, spacing=layout.spacing)
