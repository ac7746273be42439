"""The passes over dual fields that training makes.

Throughout, ``noisy`` is ``(B, C, H, W)``, ``dual`` is ``(B, C, 2, H, W)`` and zero across the far
border, and ``u = noisy + div dual``. Weights are ``(B, 1, 1, 1)`` or ``(B, 1, H, W)``. All tensors
are contiguous. Nothing is validated, and nothing waits for the host.

``reference`` defines the functions; ``cpu`` and ``cuda`` are fused versions for one channel.
``measure``, ``distance`` and ``advance`` belong to Algorithm 2, and the solver has no such passes.
``run_dual_steps`` is the solver's iteration; ``cpu`` has a kernel of its own for it, and says why.

``products`` holds the CPU's products with the features, for models with one weight a patch.
"""

from importlib import import_module
from types import ModuleType

import torch

from tv_param.rof.backends import backend_name

_MODULES = {"torch": "reference", "numba": "cpu", "triton": "cuda"}


def backend_for(device: torch.device, channels: int) -> ModuleType:
    """The module with the functions of ``reference`` that goes with the solver's back end."""
    name = backend_name(device) if channels == 1 else "torch"
    return import_module(f"{__name__}.{_MODULES[name]}")
