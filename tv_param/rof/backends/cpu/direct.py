"""A short way through an ordinary solve. On the long way, a small one is mostly Python.

One compiled call summarises, checks and plans as ``forward`` does, so the result has the same bits.
That makes a call 1.6 times faster at 16×16 pixels, and 1.3 times at 64×64.
"""

import math
import sys

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.driver import ABSENT, complete
from tv_param.rof.backends.cpu.stages import FlatBatch
from tv_param.rof.backends.cpu.transfer import FlatProblem, summarise_samples
from tv_param.rof.plan import GOAL, LENGTHS, SCALE, Plan, SolveLimits, fill_plan
from tv_param.rof.problem import SOLVING, Array, Solution, Summary
from tv_param.rof.settings import SolverSettings
from tv_param.simd.compiler import inline, kernel

#: Beyond this many values, Python's time does not count, and threads repay the summaries.
_MOST_VALUES = 1 << 19
_LEAST_TARGET = sys.float_info.min
#: The rows of a table with a column for each sample. They follow the plan's lengths.
_TARGET, _RESIDUAL, _LOW, _HIGH, _LEAST_WEIGHT, _LARGEST_WEIGHT, _ROWS = range(LENGTHS, LENGTHS + 7)


def solve_directly(
    noisy: Tensor, alpha: Tensor, start: Tensor | None, settings: SolverSettings
) -> tuple[Plan, Solution] | None:
    """Solve with coupled channels at unit spacing. The residual is in the data's units.

    Returns ``None`` if the values are invalid, α is anisotropic, or the plan is not ``ordinary``.
    """
    values = noisy.numpy(force=True)
    if values.size > _MOST_VALUES or alpha.ndim > values.ndim:
        return None
    shape, absent, none = values.shape, ABSENT[noisy.dtype], ABSENT[torch.float64]
    samples, axes = shape[0], len(shape) - 2
    data, weight = values.ravel(), alpha.numpy(force=True).ravel()
    field = absent if start is None else start.numpy(force=True).ravel()
    table, offset, means = np.empty((_ROWS, samples)), np.empty(shape[:2]), np.empty((samples, 1))
    limit, flags = np.empty(samples, np.int64), np.empty((2, samples), bool)
    limits = SolveLimits.of(sum(shape[2:]), noisy.dtype, settings)
    if not _prepare(data, weight, field, limits, table, offset, means, limit, flags):
        return None

    image, dual = np.empty(shape, data.dtype), absent
    if settings.keep_dual:
        dual = np.empty((*shape[:2], axes, *shape[2:]), data.dtype)
    plan = Plan.from_table(table, limit, precise=flags[0], hopeless=flags[1], ordinary=True)
    batch = FlatBatch(
        problem=FlatProblem(
            data=data, weight=weight, offset=offset.ravel(), scale=plan.scale, start=field
        ),
        mapped=weight.size > samples,
        stage=SOLVING,
        incoming=absent,
        incoming_scale=none,
        image=image.ravel(),
        dual=dual.ravel(),
        limit=limit,
        target=table[_TARGET],
        residual=table[_RESIDUAL],
        iterations=np.empty(samples, np.int64),
    )
    complete(batch, shape[1:], couplings=(1.0, 1.0, axes - 2.0))
    return plan, Solution(
        image=torch.from_numpy(image),
        dual=torch.from_numpy(dual) if settings.keep_dual else None,
        residual=batch.residual * plan.scale,
        iterations=batch.iterations,
    )


@kernel
def _prepare(
    values: Array,
    weight: Array,
    start: Array,
    limits: SolveLimits,
    table: Array,
    offset: Array,
    means: Array,
    limit: Array,
    flags: Array,
) -> bool:
    samples, first = len(limit), np.int64(0)  # A literal would compile the summaries again.
    data = Summary(low=table[_LOW], high=table[_HIGH], mean=offset)
    weights = Summary(low=table[_LEAST_WEIGHT], high=table[_LARGEST_WEIGHT], mean=means)
    summarise_samples(weight, weight.size // samples, first, samples, weights)
    if start.size:
        summarise_samples(start, start.size // offset.size, first, samples, data)
        for sample in range(samples):
            largest = max(data.high[sample], -data.low[sample])
            if largest > 2 * weights.high[sample] or not _finite(offset[sample]):
                return False
    summarise_samples(values, values.size // offset.size, first, samples, data)
    if not fill_plan(data, weights, table[0][:0], limits, table, limit, flags[0], flags[1]):
        return False
    for sample in range(samples):
        if weights.low[sample] < 0 or not (_finite(offset[sample]) and _finite(means[sample])):
            return False
        table[_TARGET, sample] = max(table[GOAL, sample] / table[SCALE, sample], _LEAST_TARGET)
    return True


@inline
def _finite(values: Array) -> bool:
    finite = True
    for index in range(len(values)):
        finite &= math.isfinite(values[index])
    return finite
