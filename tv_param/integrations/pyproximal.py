"""A TV operator for PyProximal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.integrations.messages import needing, warn_unused
from tv_param.integrations.prox import Prox, split_complex
from tv_param.rof import total_variation
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL

with needing("pyproximal"):
    import pyproximal
    from pylops.utils.backend import get_array_module

__all__ = ["TV"]

_AXIS_WEIGHTS = {"wx", "wy", "wz", "wt"}
#: float32 is used where its rounding is at most this share of the error that tol allows.
_ROUNDING_SHARE = 0.01
#: As in ``solve_rof``, tol is a share of at most this many times α.
_SCALE_IN_ALPHAS = 32
#: float32 is not used for data that come near the ends of its range.
_SINGLE_SIZES = 1e-20, 1e20


class TV(pyproximal.TV):
    """``f(x) = σ Σ_j |∇x|_j`` on flat arrays, in place of ``pyproximal.TV``.

    x is real or complex, and the prox is certified. Its dual, ``grad`` and the rules that combine
    operators are PyProximal's, and reach this prox.

    Args:
        dims: The shape of a signal, an image or a volume, or None for a signal of any length.
        sigma: σ ≥ 0.
        niter, rtol: The stopping rule of PyProximal's solver. They only draw a warning, as do
            ``wx``, ``wy``, ``wz`` and ``wt``, which there change the step and not the function.
        tol: The largest RMS error of a prox, as in ``solve_rof``.
        max_iter: The most iterations for a prox.
        warm_start: Start each prox from the one before. Without it, calls repeat to the last bit.

    Example:
        >>> tv, step = TV((4,), sigma=2.0, tol=1e-5), np.array([0.0, 0.0, 1.0, 1.0])
        >>> tv(step), tv.prox(step, 0.1).round(3)
        (2.0, array([0.1, 0.1, 0.9, 0.9]))
    """

    def __init__(
        self,
        dims: int | Sequence[int] | None,
        sigma: float = 1.0,
        niter: int | Callable[[int], int] | None = None,
        rtol: float | None = None,
        *,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = True,
        **kwargs: float,
    ) -> None:
        if unknown := sorted(kwargs.keys() - _AXIS_WEIGHTS):
            raise TypeError(f"TV got an unexpected keyword argument {unknown[0]!r}")
        if np.size(sigma) != 1 or not 0 <= sigma < math.inf:
            raise ValueError(f"sigma must be one finite number that is not negative, not {sigma}")
        super().__init__(None if dims is None else _checked_dims(dims), sigma)
        warn_unused(niter=niter, rtol=rtol, **kwargs)
        self.solver = Prox(tol, max_iter, warm_start)

    def __call__(self, x: np.ndarray) -> float:
        """``f(x)``."""
        batch = split_complex(self._as_batch(_floating_copy(x))).double()
        return _number(self.sigma) * total_variation(batch, spatial_dims=batch.ndim - 2).item()

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        """``argmin_u ½‖u − x‖² + τ f(u)``, as a new flat array."""
        if np.size(tau) != 1 or not 0 < _number(tau) < math.inf:
            raise ValueError(f"tau must be positive, finite and one number, not {tau}")
        self.count += 1
        result = _floating_copy(x)
        batch = self._as_batch(result)
        alpha = _number(self.sigma) * _number(tau)
        weights = batch.new_full((1,) * batch.ndim, alpha, dtype=torch.float64)
        batch.copy_(self.solver(_narrowed(batch, alpha, self.solver.tol), weights, True))
        return result.ravel()

    def _as_batch(self, x: np.ndarray) -> Tensor:
        """A view of x as the solver's ``(1, 1, *space)``."""
        dims = (x.size,) if self.dims == (0,) else self.dims
        if x.size != math.prod(dims):
            raise ValueError(f"x has {x.size} values, but dims={dims} needs {math.prod(dims)}")
        space = [size for size in dims if size != 1]
        return torch.from_dlpack(x).view(*[1] * max(2, 4 - len(space)), *space)


def _checked_dims(dims: int | Sequence[int]) -> tuple[int, ...]:
    sizes = np.atleast_1d(dims).tolist()
    if not sizes or not all(isinstance(size, int) and size > 0 for size in sizes):
        raise ValueError(f"dims must be positive integers or None, not {dims!r}")
    if sum(size > 1 for size in sizes) > 3:
        raise ValueError(f"dims={dims} has more than three axes; pyproximal.TV takes four")
    return tuple(sizes)


def _narrowed(batch: Tensor, alpha: float, tol: float) -> Tensor:
    """NumPy's default is float64, which takes twice as long and which few tolerances need.

    A prox never enlarges a distance, so rounding its input moves its result by no more than that.
    """
    low, high = map(float, split_complex(batch).aminmax())
    size = max(high, -low)
    allowed = tol * min(high - low, _SCALE_IN_ALPHAS * alpha)
    if (
        _SINGLE_SIZES[0] < size < _SINGLE_SIZES[1]
        and alpha < _SINGLE_SIZES[1]
        and torch.finfo(torch.float32).eps * size <= _ROUNDING_SHARE * allowed
    ):
        return batch.to(torch.complex64 if batch.is_complex() else torch.float32)
    return batch


def _number(value: Any) -> float:
    """PyProximal's algorithms may hold a step in an array of one value."""
    return float(value.item() if hasattr(value, "item") else value)


def _floating_copy(x: np.ndarray) -> np.ndarray:
    """Torch can share a fresh array, whatever the strides, flags and byte order of x were."""
    module = get_array_module(x)
    return module.array(x, np.result_type(x.dtype, np.float32), order="C")
