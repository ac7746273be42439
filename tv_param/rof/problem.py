"""What a back end is asked to solve, and the iteration schedule that all back ends share.

Whatever has one value a sample and steers the iteration is a NumPy array on the host.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

Array = np.ndarray[Any, Any]

#: Added to squared norms, so that a flat region divides nothing by zero.
TINY = 1e-30
#: The gap takes α this many machine epsilons larger, which covers a projection's rounding.
GAP_ALLOWANCE = 2.0
#: A linearised solution with a smaller mean square is judged by its absolute change.
SMALLEST_SQUARE = 1e-6


class Problem(NamedTuple):
    """A batch of dual problems ``min_v ½‖f + div v‖²``, for ``f = (data − offset) / scale``.

    Each iteration is ``v ← P(y + τ∇(f + div y))`` at the extrapolated point ``y``. ``P`` projects
    onto ``|v_j| ≤ weight_j / scale``. With a ``normal`` field n, it is instead the linear map
    ``weight_j (I − n_j n_jᵀ)``, which the backward pass needs. ∇ and div divide by ``spacing``.

    Tensors are contiguous, and share one device and one dtype, float32 or float64.
    """

    data: Tensor  # (B, C, *space)
    weight: Tensor  # (B, 1, *space), or (B, 1, 1, ...) for one value a sample
    offset: Tensor  # (B, C)
    scale: Tensor  # (B,), powers of two
    start: Tensor | None = None  # (B, C, d, *space) in the data's units; projected before use
    normal: Tensor | None = None  # (B, C, d, *space)
    spacing: tuple[float, ...] | None = None  # for each axis; the least is 1

    @property
    def couplings(self) -> tuple[float, ...]:
        """``1 / spacing`` along x, y and z, as kernels take it. In 2-D the last is zero."""
        spacing = self.spacing or (1.0,) * (self.data.ndim - 2)
        return (*(1 / step for step in reversed(spacing)), 0.0)[:3]

    @property
    def stiffness(self) -> float:
        """``‖∇‖² / 4``, which is the number of axes at unit spacing."""
        return sum(coupling**2 for coupling in self.couplings)


class Solution(NamedTuple):
    """``image = data + div dual``, both in the data's units.

    ``residual`` is in units of ``scale``: ``sqrt(min(gap, ‖u‖²) / n)`` with ``u = f + div v``.
    Either term bounds ``‖u − u*‖²``; the second serves when α flattens the whole image.
    For a linear problem it is the relative change of ``u`` since the previous check.
    """

    image: Tensor  # (B, C, *space)
    dual: Tensor | None  # (B, C, d, *space)
    residual: Array  # (B,) float64
    iterations: Array  # (B,) int64


class Summary(NamedTuple):
    """Float64 statistics of a batch. A mean is not finite if any of its values is not."""

    low: Array  # (B,)
    high: Array  # (B,)
    mean: Array  # (B, C)

    @property
    def spread(self) -> Array:
        return self.high - self.low

    @property
    def largest(self) -> Array:
        return np.maximum(self.high, -self.low)


class Backend(Protocol):
    """A module that runs the iteration on some device."""

    def summarise(self, batch: Tensor) -> Summary: ...

    def solve(
        self, problem: Problem, limit: Array, target: Array | None, keep_dual: bool
    ) -> Solution:
        """Stop each sample at the first check where its residual is at most its target, or
        after its ``limit`` of iterations.

        With no target, all limits are equal; measure nothing and never wait for the device.
        """


def coefficients(count: int, stiffness: float) -> tuple[float, float]:
    """The step τ and the momentum of iteration ``count``, which starts at zero.

    FISTA is proved to converge for ``τ = 1 / ‖∇‖²``, and is linearly stable up to 4/3 of
    that. So it takes the longer step first, and the proved one if that has not sufficed.
    """
    stretch = 1.3 if count < 4096 else 1.0
    return stretch / (4 * stiffness), count / (count + 4.5)


def next_check(count: int, excess: float, linear: bool) -> int:
    """When to measure a sample again, whose residual at ``count`` is ``excess`` times its target.

    A residual rarely falls faster than ``count^-1.5``, so earlier checks would be wasted. That of
    a linear problem compares two checks, so those keep a fixed ratio. Counts are rounded up to a
    grid, on which the samples of a batch meet.
    """
    if count == 0:
        return 32 if excess > 40 and not linear else 16
    wanted = min(2.0 * count + 16, count * (1.3 if linear else excess ** (2 / 3)))
    grid = 8
    while 32 * grid <= count:
        grid *= 2
    return max(count // grid + 1, math.ceil(wanted / grid)) * grid


def run_checks(
    advance: Callable[[int, int, Array], None],
    measure: Callable[[Array], Array],
    limit: Array,
    target: Array | None,
    linear: bool,
) -> tuple[Array, Array]:
    """Alternate ``advance(first, last, running)`` and ``measure(due)`` until every sample stops.

    Both take a mask of the samples. Returns the residuals and the iteration counts.
    """
    running, residual = np.ones(len(limit), bool), np.full(len(limit), np.inf)
    if target is None:
        advance(0, int(limit[0]), running)
        return residual, limit
    count, checks = 0, np.zeros_like(limit)
    while True:
        due = checks == count
        residual[due] = measure(due)[due]
        running &= (residual > target) & (count < limit)
        if not running.any():
            return residual, checks
        for sample in np.flatnonzero(due & running).tolist():
            excess = float(residual[sample]) / float(target[sample])
            checks[sample] = min(limit[sample], next_check(count, excess, linear))
        first, count = count, int(checks[running].min())
        advance(first, count, running)
