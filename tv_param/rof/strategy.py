"""How a batch is put to a back end: each sample's goal, precision, scale and start."""

import math
import operator
import sys
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.operators import Spacing, magnitude, per_sample
from tv_param.rof.problem import Array, Backend, Problem, Solution, Summary
from tv_param.rof.starts import coarsen, flattening_field, refine

#: For data of range one, rounding keeps gap / n below eps · α (a + b α). The first term is the
#: gap's allowance on the roughest image; the second was at most 1 in experiments.
_GAP_FLOOR = 4.0, 1.5
#: A solution lies within a few α of the data, however wide their range. So tol is a share of at
#: most this many times the mean α, or one bright pixel would let the untouched data meet it.
_LARGEST_SCALE = 32.0
#: That never asks for less than this many times what float64 can certify.
_FLOOR_MARGIN = 4.0
#: A sample whose tol is known to be out of reach takes at most this many iterations.
_HOPELESS_ITERATIONS = 2000
#: A coarse start pays from this α on, in units of the data's range and of the goal.
_COARSE_ALPHA = 0.15, 100.0
#: Smaller samples do not repay its overhead, and larger ones cannot spare its memory.
_COARSE_VALUES = range(1 << 13, (1 << 24) + 1)
_COARSE_SIDE = 16
#: From this α on, in units of the data's range, the solution may well be constant.
_FLATTENING_ALPHA = 1.0
#: Keeps α finite after scaling; no dual field comes near this size.
_LARGEST_ALPHA = 1e18


class Task(NamedTuple):
    """Contiguous arguments, with the statistics of ``noisy`` and ``alpha``.

    The finest spacing is 1: ``on_grid`` moves any other into α and the dual.
    """

    noisy: Tensor
    alpha: Tensor
    start: Tensor | None
    data: Summary
    weights: Summary
    spacing: tuple[float, ...]

    @classmethod
    def of(
        cls,
        backend: Backend,
        noisy: Tensor,
        alpha: Tensor,
        start: Tensor | None,
        spacing: tuple[float, ...],
    ) -> Self:
        noisy, alpha = noisy.contiguous(), alpha.contiguous()
        start = None if start is None else start.contiguous()
        return cls(noisy, alpha, start, backend.summarise(noisy), backend.summarise(alpha), spacing)

    def on_grid(self, backend: Backend, unit: float) -> Self:
        """The task whose spacings are all ``unit`` times as long."""
        if unit == 1:
            return self
        alpha = divide(self.alpha, unit)
        start = None if self.start is None else divide(self.start, unit)
        return self._replace(alpha=alpha, start=start, weights=backend.summarise(alpha))


def split_spacing(spacing: Spacing, space: torch.Size) -> tuple[float, tuple[float, ...]]:
    """The finest spacing, and each as a multiple of it. An axis of one pixel has no say."""
    if spacing is None:
        return 1.0, (1.0,) * len(space)
    axes = list(zip(spacing, space, strict=True))
    unit = min((step for step, size in axes if size > 1), default=1.0)
    return unit, tuple(step / unit if size > 1 else 1.0 for step, size in axes)


def divide(values: Tensor, divisor: float) -> Tensor:
    """A quotient that stays finite, by a number that the dtype itself may not hold."""
    if divisor == 1:
        return values
    kind = torch.finfo(values.dtype)
    wide = values if kind.tiny < divisor < 1 / kind.tiny else values.double()
    return (wide / divisor).clamp_(-kind.max, kind.max).to(values.dtype)


class Plan(NamedTuple):
    """How far each sample is taken. Lengths are in the data's units."""

    rounding: Array  # what storing the result adds to its RMS error
    allowed: Array  # the RMS error that tol allows before that
    goal: Array  # the same, or a little more where that is out of reach
    limit: Array  # the most iterations
    precise: Array  # whether the data's dtype might stall short of the goal
    hopeless: Array  # whether tol cannot be certified at all


def to_tensor(values: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device, like.dtype)


def power_of_two(values: Array, dtype: torch.dtype) -> Array:
    """A power of two near each value, or one for zero. Dividing by it rounds nothing."""
    limit = math.frexp(torch.finfo(dtype).max)[1] - 4
    return np.ldexp(1.0, np.minimum(np.maximum(np.frexp(values)[1], -limit), limit))


def make_plan(task: Task, tol: float, max_iter: int, ranges: Tensor | None = None) -> Plan:
    """``ranges`` stands in for the samples' own in the tolerance, for parts of a larger image."""
    spread, eps = task.data.spread, torch.finfo(task.noisy.dtype).eps
    # Storing u moves each value by at most half a unit in the last place, and never past the data.
    rounding = np.minimum(eps / 2 * task.data.largest, spread) * (task.weights.high > 0)
    allowed = tol * (spread if ranges is None else ranges.double().numpy(force=True)) - rounding
    goal = np.maximum(allowed, rounding / 16)

    # A dual field stays shorter than the data's range times the way across the image.
    reach = sum(map(operator.mul, task.noisy.shape[2:], task.spacing)) * spread
    typical = np.minimum(task.weights.mean[:, 0], reach)
    largest = np.minimum(task.weights.high, reach)
    floor = np.sqrt(typical) * np.sqrt(_GAP_FLOOR[0] * spread + _GAP_FLOOR[1] * largest)
    finest = math.sqrt(sys.float_info.epsilon) * floor
    hopeless = (goal > allowed) | (finest > goal)
    by_weight = np.maximum(tol * _LARGEST_SCALE * typical, _FLOOR_MARGIN * finest)
    allowed, goal = np.minimum(allowed, by_weight), np.minimum(goal, by_weight)
    limit = np.full(len(goal), min(max_iter, 1 << 53), np.int64)
    limit[hopeless] = min(max_iter, _HOPELESS_ITERATIONS)
    return Plan(rounding, allowed, goal, limit, math.sqrt(eps) * floor > goal, hopeless)


def carry_out(backend: Backend, task: Task, plan: Plan, keep_dual: bool) -> Solution:
    """Iterate as planned. The residual comes back in the data's units."""
    noisy, alpha, start, data, weights, spacing = task
    scale = power_of_two(data.spread, noisy.dtype)
    target = np.maximum(plan.goal / scale, sys.float_info.min)
    if (weights.high / _LARGEST_ALPHA > scale).any():
        alpha = alpha.minimum(per_sample(to_tensor(scale, alpha) * _LARGEST_ALPHA, alpha))
    if start is None:
        start = _start_coarse(backend, task._replace(alpha=alpha), plan)
    start = _start_flat(task, start)

    def solve(chosen: Array | None, dtype: torch.dtype) -> Solution:
        own = slice(None) if chosen is None else chosen

        def part(batch: Tensor) -> Tensor:
            return (batch if chosen is None else batch[torch.from_numpy(chosen)]).to(dtype)

        values = part(noisy)
        statistics = to_tensor(data.mean[own], values), to_tensor(scale[own], values)
        field = None if start is None else part(start)
        problem = Problem(values, part(alpha), *statistics, field, None, spacing)
        image, dual, residual, count = backend.solve(
            problem, plan.limit[own], target[own], keep_dual
        )
        dual = None if dual is None else dual.to(noisy.dtype)
        return Solution(image.to(noisy.dtype), dual, residual * scale[own], count)

    if noisy.dtype == torch.float64 or not plan.precise.any():
        return solve(None, noisy.dtype)
    if plan.precise.all():
        return solve(None, torch.float64)
    plain, precise = np.flatnonzero(~plan.precise), np.flatnonzero(plan.precise)
    parts = [solve(plain, noisy.dtype), solve(precise, torch.float64)]
    return _merge(parts, np.concatenate([plain, precise]).argsort())


def _merge(parts: list[Solution], order: Array) -> Solution:
    index = torch.from_numpy(order)
    duals = [part.dual for part in parts if part.dual is not None]
    return Solution(
        torch.cat([part.image for part in parts])[index],
        torch.cat(duals)[index] if duals else None,
        np.concatenate([part.residual for part in parts])[order],
        np.concatenate([part.iterations for part in parts])[order],
    )


def _start_coarse(backend: Backend, task: Task, plan: Plan) -> Tensor | None:
    """Solve at half the resolution first, for the samples where that saves time."""
    samples, channels, *space = task.noisy.shape
    if min(space) < _COARSE_SIDE or channels * math.prod(space) not in _COARSE_VALUES:
        return None
    spread = task.data.spread
    least = np.maximum(_COARSE_ALPHA[0] * spread, _COARSE_ALPHA[1] * plan.goal)
    chosen = np.flatnonzero((task.weights.mean[:, 0] >= least) & (spread > 0))
    if not chosen.size:
        return None
    index = torch.from_numpy(chosen)
    coarse = Task.of(backend, *coarsen(task.noisy[index], task.alpha[index]), None, task.spacing)
    looser = Plan(*(field[chosen] for field in plan._replace(goal=2 * plan.goal)))
    dual = carry_out(backend, coarse, looser, True).dual
    assert dual is not None
    start = dual.new_zeros(samples, channels, len(space), *space)
    start[index] = refine(dual, task.noisy.shape[2:])
    return start


def _start_flat(task: Task, otherwise: Tensor | None) -> Tensor | None:
    """Start at the solution for the samples that α provably makes constant."""
    spread, alpha = task.data.spread, task.weights.low
    candidates = (alpha >= _FLATTENING_ALPHA * spread) & (spread > 0)
    if not candidates.any():
        return otherwise
    noisy = task.noisy.double()
    mean = to_tensor(task.data.mean, noisy)
    field = flattening_field(noisy - mean.view(*mean.shape, *[1] * (noisy.ndim - 2)), task.spacing)
    share = magnitude(field / per_sample(to_tensor(alpha, noisy), field)).flatten(1).amax(1)
    feasible = per_sample(to_tensor(candidates, noisy).bool() & (share <= 1), field)
    return torch.where(feasible, field.to(task.noisy.dtype), 0 if otherwise is None else otherwise)
