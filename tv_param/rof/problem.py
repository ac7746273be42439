"""What a back end is asked to solve, and the iteration schedule that all back ends share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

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
    ``weight_j (I − n_j n_jᵀ)``, which the backward pass needs.

    Tensors are contiguous, and share one device and one dtype, float32 or float64.
    """

    data: Tensor  # (B, C, *space)
    weight: Tensor  # (B, 1, *space), or (B, 1, 1, ...) for one value a sample
    offset: Tensor  # (B, C)
    scale: Tensor  # (B,), powers of two
    start: Tensor | None = None  # (B, C, d, *space) in the data's units; projected before use
    normal: Tensor | None = None  # (B, C, d, *space)


class Solution(NamedTuple):
    """``image = data + div dual``, both in the data's units.

    ``residual`` is in units of ``scale``: ``sqrt(min(gap, ‖u‖²) / n)`` with ``u = f + div v``.
    Either term bounds ``‖u − u*‖²``; the second serves when α flattens the whole image.
    For a linear problem it is the relative change of ``u`` since the previous check.
    """

    image: Tensor  # (B, C, *space)
    dual: Tensor | None  # (B, C, d, *space)
    residual: Tensor  # (B,) float64
    iterations: Tensor  # (B,) int64


class Summary(NamedTuple):
    """Float64 statistics of a batch. A mean is not finite if any of its values is not."""

    low: Tensor  # (B,)
    high: Tensor  # (B,)
    mean: Tensor  # (B, C)


class Backend(Protocol):
    """A module that runs the iteration on some device."""

    def summarise(self, batch: Tensor) -> Summary: ...

    def solve(
        self, problem: Problem, checks: list[int], target: Tensor | None, keep_dual: bool
    ) -> Solution:
        """Stop each sample at the first of ``checks`` where its residual is at most its target.

        With no target, run to the last check, measure nothing and never wait for the device.
        """


def coefficients(count: int, dimensions: int) -> tuple[float, float]:
    """The step τ and the momentum of iteration ``count``, which starts at zero.

    FISTA is proved to converge for ``τ = 1 / ‖∇‖² = 1 / 4d``, and is linearly stable up to 4/3 of
    that. So it takes the longer step first, and the proved one if that has not sufficed.
    """
    stretch = 1.3 if count < 4096 else 1.0
    return stretch / (4 * dimensions), count / (count + 4.5)


def check_schedule(max_iter: int) -> list[int]:
    """The iteration counts at which samples may stop. They do not depend on the batch."""
    checks = [0]
    while checks[-1] < max_iter:
        checks.append(min(max_iter, checks[-1] + 16 * max(1, checks[-1] // 128)))
    return checks


def run_checks(
    advance: Callable[[int, int, Tensor], None],
    measure: Callable[[], Tensor],
    checks: list[int],
    target: Tensor | None,
    like: Tensor,
) -> tuple[Tensor, Tensor]:
    """Alternate ``advance(first, last, active)`` and ``measure()`` until every sample stops.

    ``like`` has the batch's length and device. Returns the residuals and iteration counts.
    """
    active = torch.ones_like(like, dtype=torch.bool)
    residual = torch.full_like(like, torch.inf, dtype=torch.float64)
    iterations = torch.zeros_like(like, dtype=torch.int64)
    done = 0
    for check in checks:
        advance(done, check, active)
        done = check
        iterations.masked_fill_(active, check)
        if target is not None:
            residual = torch.where(active, measure(), residual)
            active = residual > target
            if not active.any():
                break
    return residual, iterations
