"""How a batch is put to a back end: its grid, and each sample's precision and start."""

import math
import operator
import sys
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.devices import upload
from tv_param.rof.operators import Spacing, magnitude, per_sample
from tv_param.rof.plan import LARGEST_ALPHA, STRONG_ALPHA, Plan, SolveLimits, make_plan
from tv_param.rof.problem import Array, Backend, ROFProblem, Solution, Summary
from tv_param.rof.settings import SolverSettings
from tv_param.rof.starts import coarsen, flattening_field, refine

#: A coarse start pays for a strong α that is also this many times the goal.
_COARSE_ALPHA = 100.0
#: A map whose peak is more times its mean is strong only in places, and gains nothing from it.
_COARSE_PEAK = 4.0
#: Smaller samples do not repay its overhead, and larger ones cannot spare its memory.
_COARSE_VALUES = range(1 << 13, (1 << 24) + 1)
_COARSE_SIDE = 16
#: From this α on, in units of the data's range, the solution may well be constant.
_FLATTENING_ALPHA = 1.0


class Task(NamedTuple):
    """Contiguous arguments with coupled channels, and their statistics.

    A sample whose channels are not coupled becomes ``parts`` problems of one channel. The finest
    spacing is 1, since ``unit`` has been moved into α and the dual.
    """

    noisy: Tensor
    alpha: Tensor
    start: Tensor | None
    incoming: Tensor | None
    summaries: dict[str, Summary]  # of each of those that is there, and of any ``ranges``
    spacing: tuple[float, ...]
    unit: float
    parts: int

    @classmethod
    def of(
        cls,
        backend: Backend,
        noisy: Tensor,
        alpha: Tensor,
        settings: SolverSettings,
        *,
        start: Tensor | None = None,
        incoming: Tensor | None = None,
        ranges: Tensor | None = None,
    ) -> Self:
        parts = 1 if settings.coupled else noisy.shape[1]
        given = {"noisy": noisy, "alpha": alpha, "start": start, "incoming": incoming}
        tensors = {name: _in_parts(x, parts) for name, x in given.items() if x is not None}
        if ranges is not None:
            tensors["ranges"] = ranges.reshape(-1, 1, 1).to(noisy.device, torch.float64)
        summaries = dict(zip(tensors, backend.summarise(*tensors.values()), strict=True))
        unit, spacing = split_spacing(settings.spacing, noisy.shape[2:])
        for name in tensors.keys() & {"alpha", "start"} if unit != 1 else ():
            tensors[name] = divide(tensors[name], unit)
            summaries[name] = _divided(summaries[name], unit, noisy.dtype)
        return cls(
            noisy=tensors["noisy"],
            alpha=tensors["alpha"],
            start=tensors.get("start"),
            incoming=tensors.get("incoming"),
            summaries=summaries,
            spacing=spacing,
            unit=unit,
            parts=parts,
        )

    @property
    def data(self) -> Summary:
        return self.summaries["noisy"]

    @property
    def weights(self) -> Summary:
        return self.summaries["alpha"]

    def plans(self, settings: SolverSettings) -> tuple[Plan, Plan]:
        """The plan of the samples, and that of the problems, which is their sample's."""
        extent = sum(map(operator.mul, self.noisy.shape[2:], self.spacing))
        limits = SolveLimits.of(extent, self.noisy.dtype, settings)
        ranges = self.summaries["ranges"].high if "ranges" in self.summaries else None
        plan = make_plan(
            self.data.joined(self.parts), self.weights.joined(self.parts), limits, ranges
        )
        owners = np.arange(len(plan.limit)).repeat(self.parts)
        return plan, plan if self.parts == 1 else plan.select(owners)


def _in_parts(batch: Tensor, parts: int) -> Tensor:
    """Make each channel a sample. A batch with one channel is repeated for all of them."""
    if parts > 1:
        batch = batch.expand(-1, parts, *batch.shape[2:]).flatten(0, 1).unsqueeze(1)
    return batch.contiguous()


def _divided(summary: Summary, divisor: float, dtype: torch.dtype) -> Summary:
    """As ``divide`` changes it, except that what was not finite stays so."""
    largest = torch.finfo(dtype).max
    with np.errstate(all="ignore"):
        return Summary._make(
            np.where(np.isfinite(x), (x / divisor).clip(-largest, largest), x) for x in summary
        )


def split_spacing(spacing: Spacing, space: Sequence[int]) -> tuple[float, tuple[float, ...]]:
    """The finest spacing, and each as a multiple of it. Axes of one pixel are ignored."""
    if spacing is None:
        return 1.0, (1.0,) * len(space)
    axes = list(zip(spacing, space, strict=True))
    unit = min([step for step, size in axes if size > 1] or [1.0])
    return unit, tuple([step / unit if size > 1 else 1.0 for step, size in axes])


def divide(values: Tensor, divisor: float) -> Tensor:
    """A quotient that stays finite, by a number that the dtype itself may not hold."""
    if divisor == 1:
        return values
    kind = torch.finfo(values.dtype)
    wide = values if kind.tiny < divisor < 1 / kind.tiny else values.double()
    return (wide / divisor).clamp_(-kind.max, kind.max).to(values.dtype)


def to_tensor(values: Array, like: Tensor) -> Tensor:
    """On the device of ``like``, and in its precision if the values are floating point."""
    if values.dtype.kind == "f" and like.dtype == torch.float32:
        values = values.astype(np.float32)
    tensor = torch.from_numpy(values)
    return tensor if like.is_cpu else upload(tensor, like.device)


def bounded_alpha(task: Task, plan: Plan) -> Tensor:
    if plan.ordinary or not (task.weights.high / LARGEST_ALPHA > plan.scale).any():
        return task.alpha
    bound = to_tensor(plan.scale, task.alpha) * LARGEST_ALPHA
    return task.alpha.minimum(per_sample(bound, task.alpha))


def carry_out(
    backend: Backend,
    task: Task,
    plan: Plan,
    keep_dual: bool,
    polishing: bool = False,
    reports: bool = True,
) -> Solution:
    """Iterate as planned. The residual comes back in the data's units."""
    noisy, alpha, start = task.noisy, task.alpha, task.start
    target = np.maximum(plan.goal / plan.scale, sys.float_info.min)
    if not plan.ordinary:
        alpha = bounded_alpha(task, plan)
        if start is None:
            start = _start_coarse(backend, task._replace(alpha=alpha), plan)
        start = _start_flat(task, start)
    problem = ROFProblem(
        data=noisy,
        weight=alpha,
        offset=task.data.mean,
        scale=plan.scale,
        start=start,
        spacing=task.spacing,
        polishing=polishing,
        reports=reports,
    )
    if plan.ordinary or noisy.dtype == torch.float64 or not plan.precise.any():
        solution = backend.solve(problem, plan.limit, target, keep_dual)
    else:
        solution = _solve_mixed(backend, problem, plan, target, keep_dual)
    return solution._replace(residual=solution.residual * plan.scale)


def _solve_mixed(
    backend: Backend, problem: ROFProblem, plan: Plan, target: Array, keep_dual: bool
) -> Solution:
    """Solve a float32 batch whose ``precise`` samples need float64."""

    def solve(samples: Array | slice, dtype: torch.dtype) -> Solution:
        part = problem.part(samples)
        part = part._replace(
            data=part.data.to(dtype),
            weight=part.weight.to(dtype),
            start=None if part.start is None else part.start.to(dtype),
        )
        found = backend.solve(part, plan.limit[samples], target[samples], keep_dual)
        dual = None if found.dual is None else found.dual.float()
        return found._replace(image=found.image.float(), dual=dual)

    if plan.precise.all():
        return solve(slice(None), torch.float64)
    plain, precise = np.flatnonzero(~plan.precise), np.flatnonzero(plan.precise)
    both = Solution.joined([solve(plain, torch.float32), solve(precise, torch.float64)])
    order = np.concatenate([plain, precise]).argsort()
    places = upload(torch.from_numpy(order), both.image.device)
    return Solution(
        image=both.image[places],
        dual=None if both.dual is None else both.dual[places],
        residual=both.residual[order],
        iterations=both.iterations[order],
    )


def _start_coarse(backend: Backend, task: Task, plan: Plan) -> Tensor | None:
    """Solve at half the resolution first, for the samples where that saves time."""
    samples, channels, *space = task.noisy.shape
    if min(space) < _COARSE_SIDE or channels * math.prod(space) not in _COARSE_VALUES:
        return None
    spread = task.data.spread
    least = np.maximum(STRONG_ALPHA * spread, _COARSE_ALPHA * plan.goal)
    mean = task.weights.mean[:, 0]
    even = task.weights.high <= _COARSE_PEAK * task.weights.mean.max(1)
    chosen = np.flatnonzero((mean >= least) & even & (spread > 0))
    if not chosen.size:
        return None
    index = to_tensor(chosen, task.noisy)
    noisy, alpha = coarsen(task.noisy[index], task.alpha[index])
    coarse = Task.of(backend, noisy, alpha, SolverSettings(spacing=task.spacing))
    looser = plan._replace(goal=2 * plan.goal).select(chosen)
    dual = carry_out(backend, coarse, looser, keep_dual=True).kept_dual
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
    feasible = per_sample(to_tensor(candidates, noisy) & (share <= 1), field)
    return torch.where(feasible, field.to(task.noisy.dtype), 0 if otherwise is None else otherwise)
