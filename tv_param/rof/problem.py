"""What a back end is asked to solve, and the iteration schedule that all back ends share.

Whatever has one value a sample and steers the iteration is a NumPy array on the host.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from tv_param.devices import upload

Array = np.ndarray[Any, Any]

#: Added to squared norms, so that a flat region divides nothing by zero.
TINY = 1e-30
#: The gap takes α this many machine epsilons larger, which covers a projection's rounding.
#: Clipping to a box rounds nothing, and needs none.
GAP_ALLOWANCE = 2.0
#: A linearised solution with a smaller mean square is judged by its absolute change.
SMALLEST_SQUARE = 1e-6
#: The step τ at which the projection is linearised. At the exact solution any gives one result.
PROBE_STEP = 0.25
#: The three uses of the iteration, each with a schedule of its own.
SOLVING, POLISHING, LINEAR = range(3)
#: Polishing runs this long before its first check, since each check costs it its momentum.
FIRST_POLISH = 256


class ROFProblem(NamedTuple):
    """A batch of problems ``min_u ½‖u − f‖² + Σ_j a_j |∇u|_j``.

    Here ``f = (data − offset) / scale`` and ``a = weight / scale``; ∇ and div divide by
    ``spacing``. An iteration of Arrow and Hurwicz, with the ``coefficients`` θ and σ, is

        u ← u + θ (f + div v − u),    v ← P(v + σ∇u),

    where ``P`` projects onto ``|v_j| ≤ a_j``.

    With ``incoming`` the problem is linear: the derivative at the solution whose dual is ``start``.
    Let ``w = v + τ∇(f + div v)`` there, and call pixel j an edge if ``|w_j| > a_j``. Then f becomes
    ``incoming / incoming_scale``, v starts from zero, and ``P`` is ``(I − n nᵀ) / (1 + σc)``. On
    edges the normal is ``n = w / |w|`` and the compliance is ``c = (|w| − a) / τa``, which is
    ``|∇u| / a``. Elsewhere both are zero. Where ``a = 0``, c is infinite.

    A weight that has the dual's axis of components poses ``Σ_j Σ_k a_jk |∂_k u|_j``. All of the
    above then holds for each component by itself, so with one channel ``P`` clips to a box.

    Tensors are contiguous, and share one device and one dtype, float32 or float64.
    """

    data: Tensor  # (B, C, *space)
    weight: Tensor  # (B, 1, *space) or (B, 1, d, *space); all of space may have length one
    offset: Array | None = None  # (B, C); zero if absent
    scale: Array | None = None  # (B,), powers of two; one if absent
    start: Tensor | None = None  # (B, C, d, *space) in the data's units; projected before use
    spacing: tuple[float, ...] | None = None  # for each axis; the least is 1
    incoming: Tensor | None = None  # (B, C, *space)
    incoming_scale: Array | None = None  # (B,), powers of two
    polishing: bool = False  # whether ``start`` is a solution already, whose edges are wanted
    reports: bool = True  # if false, a back end need not fetch the residual and the iterations

    @property
    def stage(self) -> int:
        """Which schedule the iteration follows."""
        return LINEAR if self.incoming is not None else POLISHING if self.polishing else SOLVING

    @property
    def isotropic(self) -> bool:
        return self.weight.ndim == self.data.ndim

    @property
    def boxed(self) -> bool:
        return not self.isotropic and self.data.shape[1] == 1

    @property
    def allowance(self) -> float:
        """The gap's factor on the weight."""
        return 1.0 if self.boxed else 1 + GAP_ALLOWANCE * torch.finfo(self.data.dtype).eps

    @property
    def mapped(self) -> bool:
        """Whether the weight varies from pixel to pixel."""
        return is_map(self.weight, self.data)

    @property
    def couplings(self) -> tuple[float, ...]:
        """``1 / spacing`` along x, y and z, as kernels take it. In 2-D the last is zero."""
        spacing = self.spacing or (1.0,) * (self.data.ndim - 2)
        return (*[1 / step for step in reversed(spacing)], 0.0)[:3]

    @property
    def stiffness(self) -> float:
        """``‖∇‖² / 4``, which is the number of axes at unit spacing."""
        return sum(coupling**2 for coupling in self.couplings)

    def part(self, samples: slice | Array) -> "ROFProblem":
        device = self.data.device
        places = (
            samples if isinstance(samples, slice) else upload(torch.from_numpy(samples), device)
        )
        return ROFProblem._make(
            x[places] if isinstance(x, Tensor) else x[samples] if isinstance(x, np.ndarray) else x
            for x in self
        )


class Solution(NamedTuple):
    """``image = data + div dual``, both in the data's units.

    ``residual`` is in units of ``scale``: ``sqrt(min(gap, ‖u‖²) / n)`` with ``u = f + div v``.
    Either term bounds ``‖u − u*‖²``; the second serves when α flattens the whole image.

    For a linear problem, ``image`` is the gradient for the data, z, which is the iteration's u.
    ``dual`` is the one for the weight, ``−n · ∇z``, and ``residual`` is z's relative change since
    the check before.
    """

    image: Tensor  # (B, C, *space)
    dual: Tensor | None  # (B, C, d, *space); for a linear problem, as a map of weights
    residual: Array  # (B,) float64
    iterations: Array  # (B,) int64

    @property
    def kept_dual(self) -> Tensor:
        """The dual of a solve that was asked to keep it."""
        if self.dual is None:
            raise ValueError("this solution was found without keep_dual")
        return self.dual

    @classmethod
    def joined(cls, parts: list["Solution"]) -> "Solution":
        return cls(
            image=torch.cat([x.image for x in parts]),
            dual=None if parts[0].dual is None else torch.cat([x.kept_dual for x in parts]),
            residual=np.concatenate([x.residual for x in parts]),
            iterations=np.concatenate([x.iterations for x in parts]),
        )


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

    def joined(self, parts: int) -> "Summary":
        """That of the samples, where each was summarised as so many channels apart."""
        if parts == 1:
            return self
        low, high, mean = (x.reshape(-1, parts) for x in self)
        return Summary(low=low.min(1), high=high.max(1), mean=mean)


class Backend(Protocol):
    """A module that runs the iteration on some device. It may also have ``solve_directly``."""

    def summarise(self, *batches: Tensor) -> list[Summary]:
        """The host waits for the device only once."""

    def solve(
        self, problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool
    ) -> Solution:
        """Measure each sample at the counts that ``next_check`` gives, until it stops there.

        With no target, all limits are equal; measure nothing and never wait for the device.
        """


def is_map(weight: Tensor, batch: Tensor) -> bool:
    return any(size != 1 for size in weight.shape[2 - batch.ndim :])


def coefficients(count: int, first: int, last: int, stiffness: float) -> tuple[float, float]:
    """θ and σ of iteration ``count`` of a solve, between the checks at ``first`` and ``last``.

    The iteration is a heavy ball with friction θ and step θσ. It is linearly stable up to
    ``θσ‖∇‖² = 4 − 2θ``, three times FISTA's limit, and takes nine tenths of that. θ falls as
    ``1 / count``, and rises to 1 again before a check: that damps the ripples in ``f + div v``,
    which make up most of the gap.
    """
    before = 1.0 if count == first else max(3 / (count + 3), 2 / (last - count + 2))
    after = max(3 / (count + 4), 2 / (last - count + 1))
    return before, 0.9 * (1 / after - 0.5) / stiffness


def derivative_coefficients(
    count: int, first: int, last: int, stiffness: float, stage: int
) -> tuple[float, float]:
    """The same for the two stages of the backward pass.

    Polishing starts near the solution, so θ starts low and only rises. That leaves ripples which
    spoil the gap, but finds the edges in half the iterations. A linear problem returns u, which
    has no ripples, so its θ only falls.
    """
    if stage == LINEAR:
        before, after = 3 / (count + 3), 3 / (count + 4)
    else:
        before, after = 1.0 if count == first else 1 / (last - count + 1), 1 / (last - count)
    return before, 0.9 * (1 / after - 0.5) / stiffness


def next_check(count: int, residual: float, target: float, limit: int, stage: int) -> int:
    """When to measure a sample again, or ``count`` if it stops.

    A residual falls about as ``count^-1.4``, so the aim is a little beyond where that meets the
    target. The way there is cut into equal ratios of at most 3: a check costs some momentum, but
    the damping before it speeds up easy problems. A linear problem's residual compares two checks,
    so those keep a fixed ratio.
    """
    if not residual > target:
        return count
    excess = residual / target
    if count == 0 and stage == POLISHING:
        return min(limit, FIRST_POLISH)
    if count == 0:
        return min(limit, 20 if excess > 40 else 16 if excess > 2 else 8)
    ratio = 1.3 if stage == LINEAR else max(1.2, 1.1 * min(excess, 1e30) ** 0.7)
    ratio **= 1 / math.ceil(math.log(ratio) / math.log(3))
    return min(limit, 4 * math.ceil(count * ratio / 4))
