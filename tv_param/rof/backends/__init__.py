"""Implementations of the iteration. Each is imported only when a tensor needs it."""

from importlib import import_module
from importlib.util import find_spec
from typing import cast

import torch

from tv_param.rof.problem import Backend

_MODULES = {"torch": "reference", "numba": "cpu", "triton": "gpu"}


def select_backend(device: torch.device, name: str = "auto") -> Backend:
    """Numba on a CPU, Triton on CUDA where it is installed, and otherwise plain torch."""
    if name == "auto":
        has_triton = device.type == "cuda" and find_spec("triton") is not None
        name = "numba" if device.type == "cpu" else "triton" if has_triton else "torch"
    if name not in _MODULES:
        raise ValueError(f"backend must be 'auto', 'torch', 'numba' or 'triton', not {name!r}")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the numba back end takes CPU tensors, and these are on {device}")
    return cast(Backend, import_module(f"{__name__}.{_MODULES[name]}"))
