"""A short way through an ordinary solve. On the long way, a small one is mostly Python.

One compiled call summarises, checks and plans as ``forward`` does, so the result has the same bits.
"""

import math
import sys

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.driver import ABSENT, complete
from tv_param.rof.backends.cpu.stages import Job
from tv_param.rof.backends.cpu.transfer import Source, summarise_samples
from tv_param.rof.plan import Plan, Settings, fill_plan, plan_settings
from tv_param.rof.problem import Array, Solution, Summary
from tv_param.simd.compiler import inline, kernel

#: Beyond this many values, Python's time does not count, and threads repay the summaries.
_MOST_VALUES = 1 << 19
_LEAST_TARGET = sys.float_info.min
#: The rows of a table with a column for each sample. The four before these are the plan's lengths.
_TARGET, _RESIDUAL, _LOW, _HIGH, _LEAST_WEIGHT, _LARGEST_WEIGHT, _ROWS = range(4, 11)


def solve_directly(
    noisy: Tensor, alpha: Tensor, start: Tensor | None, tol: float, max_iter: int, keep_dual: bool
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
    settings = plan_settings(sum(shape[2:]), noisy.dtype, tol, max_iter)
    if not _prepare(data, weight, field, settings, table, offset, means, limit, flags):
        return None

    scale, residual, count = table[0], table[_RESIDUAL], np.empty(samples, np.int64)
    image = np.empty(shape, data.dtype)
    dual = np.empty((*shape[:2], axes, *shape[2:]), data.dtype) if keep_dual else absent
    source, mapped = Source(data, weight, offset.ravel(), scale, field), weight.size > samples
    outputs = image.ravel(), dual.ravel(), limit, table[_TARGET], residual, count
    complete(Job(source, mapped, absent, none, *outputs), shape[1:], (1.0, 1.0, axes - 2.0))
    plan = Plan(scale, table[1], table[2], table[3], limit, flags[0], flags[1], True)
    kept = torch.from_numpy(dual) if keep_dual else None
    return plan, Solution(torch.from_numpy(image), kept, residual * scale, count)


@kernel
def _prepare(
    values: Array,
    weight: Array,
    start: Array,
    settings: Settings,
    table: Array,
    offset: Array,
    means: Array,
    limit: Array,
    flags: Array,
) -> bool:
    samples, first = len(limit), np.int64(0)  # A literal would compile the summaries again.
    data = Summary(table[_LOW], table[_HIGH], offset)
    weights = Summary(table[_LEAST_WEIGHT], table[_LARGEST_WEIGHT], means)
    summarise_samples(weight, weight.size // samples, first, samples, weights)
    if start.size:
        summarise_samples(start, start.size // offset.size, first, samples, data)
        for sample in range(samples):
            largest = max(data.high[sample], -data.low[sample])
            if largest > 2 * weights.high[sample] or not _finite(offset[sample]):
                return False
    summarise_samples(values, values.size // offset.size, first, samples, data)
    if not fill_plan(data, weights, table[0][:0], settings, table, limit, flags[0], flags[1]):
        return False
    for sample in range(samples):
        if weights.low[sample] < 0 or not (_finite(offset[sample]) and _finite(means[sample])):
            return False
        table[_TARGET, sample] = max(table[3, sample] / table[0, sample], _LEAST_TARGET)
    return True


@inline
def _finite(values: Array) -> bool:
    finite = True
    for index in range(len(values)):
        finite &= math.isfinite(values[index])
    return finite
