"""Implementations of the iteration, and the choice among them. Each is imported when needed."""

import math
import os
import time
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar, cast

import numpy as np
import torch

from tv_param.rof.problem import Backend, ROFProblem
from tv_param.simd.compiler import can_compile
from tv_param.simd.deferral import defer

Result = TypeVar("Result")

_MODULES = {"torch": "reference", "numba": "cpu", "triton": "gpu"}
#: The fused back end of each kind of device.
FUSED = {"cpu": "numba", "cuda": "triton"}
_VARIABLE = "TV_PARAM_BACKEND"
#: For an older GPU, Triton's compiler may abort the process instead of raising an error.
_OLDEST_GPU = (7, 0)
_NO_COMPILER = "the numba back end was asked for, but NUMBA_DISABLE_JIT is set"

_RETRY_SECONDS = 300.0

_preferred: str | None = None
#: For each device, the last trial's obstacle and the time until which that holds.
_verdicts: dict[torch.device, tuple[str | None, float]] = {}


def set_backend(name: str | None) -> str | None:
    """Choose the kernels of all that this process solves or trains, and return the last choice.

    It holds for layers, compiled and exported ones too, for ``denoise`` and for the trainer. A
    ``backend`` that is given to ``solve_rof`` or ``tv_denoise`` comes first.

    Args:
        name: ``"auto"`` takes Numba on a CPU, and Triton on CUDA if it works there. Until
            Numba's kernels are in its cache, small jobs run in plain torch. ``"triton"`` and
            ``"numba"`` never fall back: the former raises an error, and the latter compiles.
            ``"torch"`` takes plain, slower operations. None leaves the choice to the environment
            variable ``TV_PARAM_BACKEND``, which also reaches spawned workers.

    Example:
        >>> previous = set_backend("torch")
        >>> set_backend(previous)
        'torch'
    """
    global _preferred
    previous, _preferred = _preferred, None if name is None else _checked(name)
    return previous


def backend_name(device: torch.device) -> str:
    """What ``"auto"`` stands for on a device, under the process's choice."""
    preferred = _choice()
    name = "torch" if preferred == "torch" else FUSED.get(device.type, "torch")
    if name == "numba" and not can_compile():
        if preferred == "numba":
            raise ValueError(_NO_COMPILER)
        return "torch"
    if name != "triton" or (obstacle := triton_obstacle(device)) is None:
        return name
    if preferred == "triton":
        raise ValueError(f"the triton back end was asked for, but {obstacle}")
    if find_spec("triton") is not None:  # Windows has none, and nothing to mend.
        _warn_once(obstacle)
    return "torch"


def select_backend(device: torch.device, name: str = "auto") -> Backend:
    if _checked(name) == "auto":
        name = backend_name(device)
        if name == "numba" and _choice() == "auto":
            return _load("deferring")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the numba back end takes CPU tensors, and these are on {device}")
    if name == "numba" and not can_compile():
        raise ValueError(_NO_COMPILER)
    return _load(_MODULES[name])


def compiled_or_plain(
    compiled: Callable[[], Result], plain: Callable[[], Result], seconds: float
) -> Result:
    """Do other work than the iteration in a CPU kernel, or in about ``seconds`` without it."""
    if not can_compile():
        return plain()
    return compiled() if _choice() == "numba" else defer(compiled, plain, lambda: seconds)


def _choice() -> str:
    return _preferred or _checked(os.environ.get(_VARIABLE) or "auto", _VARIABLE)


@cache
def _load(module: str) -> Backend:
    return cast(Backend, import_module(f"{__name__}.{module}"))


def triton_obstacle(device: torch.device) -> str | None:
    """Why Triton cannot serve a device, or None if a trial there went well.

    Its first launch needs a C compiler, Python's headers, the driver and a cache to write to.
    An error may pass, as when processes race for that cache. So a trial that fails is repeated at
    once, and again now and then.
    """
    obstacle, expiry = _verdicts.get(device, (None, -math.inf))
    if time.monotonic() > expiry:
        obstacle = _find_obstacle(device) and _find_obstacle(device)
        _verdicts[device] = obstacle, time.monotonic() + _RETRY_SECONDS if obstacle else math.inf
    return obstacle


def _find_obstacle(device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed"
    try:
        if device.type == "cuda" and torch.cuda.get_device_capability(device) < _OLDEST_GPU:
            return "this GPU is too old for Triton"
        found, expected = (_trial(device, name) for name in ("triton", "torch"))
    except torch.OutOfMemoryError:  # It may pass, so it must not be remembered.
        raise
    except Exception as error:  # Each of those causes has another type.
        cause = " ".join(str(error).split())[:300]
        return f"Triton failed at its first launch ({type(error).__name__}: {cause})"
    return None if torch.allclose(found, expected, atol=1e-4) else "Triton gave a wrong result"


def _trial(device: torch.device, name: str) -> torch.Tensor:
    data = torch.eye(8, dtype=torch.float32, device=device)[None, None]
    problem = ROFProblem(data, data.new_full((1, 1, 1, 1), 0.1))
    return select_backend(device, name).solve(problem, np.full(1, 4), np.full(1, 1e-9), False).image


@cache
def _warn_once(obstacle: str) -> None:
    warnings.warn(
        f"{obstacle}, so the slower torch back end is used; `tv-param check` says more, and "
        f"{_VARIABLE}=torch silences this",
        RuntimeWarning,
        stacklevel=3,
    )


def _checked(name: str, setting: str = "backend") -> str:
    if name != "auto" and name not in _MODULES:
        raise ValueError(f"{setting} must be 'auto', 'torch', 'numba' or 'triton', not {name!r}")
    return name
