"""Shares a batch among threads: small samples whole, and large ones in bands."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.state import State, allocate
from tv_param.rof.backends.cpu.stencils import BLOCK_PACKS, sum_errors, to_residual
from tv_param.rof.backends.cpu.transfer import Batch, read_rows, summarise_runs, write_rows
from tv_param.rof.backends.cpu.wavefront import Blocking, Region, advance, choose_blocking
from tv_param.rof.problem import Array, Problem, Solution, Summary, next_check, run_checks
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import given
from tv_param.simd.threads import run_all, split_evenly

#: A thread is worth waking for about this many values.
_VALUES_PER_THREAD = 1 << 14
#: Samples of more values are always solved one at a time, which bounds the working memory.
_LARGE_SAMPLE = 1 << 20
#: Threads take small samples in groups of this many values, and hear Ctrl-C between groups.
_GROUP_VALUES = 1 << 16
_SLABS_PER_BAND = 16
_next_check = inline(next_check)


def summarise(batch: Tensor) -> Summary:
    samples, channels, *space = batch.shape
    out = np.empty((3, samples * channels))
    threads = min(torch.get_num_threads(), batch.numel() // (16 * _VALUES_PER_THREAD))
    spans = split_evenly(samples * channels, threads)
    values = batch.numpy(force=True).reshape(-1)
    run_all([partial(summarise_runs, values, math.prod(space), *span, out) for span in spans])
    low, high, mean = out.reshape(3, samples, channels)
    return Summary(low.min(1), high.max(1), mean)


def solve(problem: Problem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    data = problem.data
    samples, channels, *space = data.shape
    # Untouched pages take no memory, so the outputs cost nothing until they are written.
    image = torch.empty_like(data)
    dual = data.new_empty(samples, channels, len(space), *space) if keep_dual else None
    field = problem.start if problem.normal is None else problem.normal
    tensors = data, problem.weight, problem.offset, problem.scale, field, image, dual
    absent = np.empty(0, f"f{data.itemsize}")
    batch = Batch(*(absent if x is None else x.numpy(force=True).reshape(-1) for x in tensors))
    mapped, linear = problem.weight.numel() > samples, problem.normal is not None
    new_state = partial(allocate, data.shape[1:], problem.couplings, absent.dtype, mapped, linear)

    residual, iterations = np.empty(samples), np.empty(samples, np.int64)
    values, threads = data.numel() // samples, torch.get_num_threads()
    bands = max(1, min(threads, values // (2 * _VALUES_PER_THREAD), space[0] // _SLABS_PER_BAND))
    # Bands also let a thread that works alone hear Ctrl-C.
    unshared = threads == 1 or (samples < 2 * threads and samples % threads)
    if values > _LARGE_SAMPLE or (values >= _GROUP_VALUES and unshared):
        for sample in range(samples):
            own = slice(sample, sample + 1)
            residual[own], iterations[own] = _solve_in_bands(
                new_state, batch, sample, bands, limit[own], None if target is None else target[own]
            )
        return Solution(image, dual, residual, iterations)

    threads = max(1, min(threads, samples, data.numel() // _VALUES_PER_THREAD))
    parts = max(4 * threads if threads > 1 else 1, data.numel() // _GROUP_VALUES)
    groups = iter(split_evenly(samples, parts))
    stopping = limit, np.empty(0) if target is None else target, residual, iterations

    def work() -> None:
        try:
            state = new_state()
            blocking, sums = choose_blocking(state), _new_sums(state)
            for first, last in groups:
                _solve_samples(state, blocking, sums, batch, first, last, *stopping)
        finally:
            # After an interrupt, leave the other threads nothing more to start.
            list(groups)

    run_all([work] * threads)
    return Solution(image, dual, residual, iterations)


def _new_sums(state: State) -> Array:
    return np.empty((math.ceil(state.packs / BLOCK_PACKS), 2))


@kernel
def _solve_samples(
    state: State,
    blocking: Blocking,
    sums: Array,
    batch: Batch,
    first: int,
    last: int,
    limit: Array,
    target: Array,
    residual: Array,
    iterations: Array,
) -> None:
    """``run_checks`` for one sample after another, each while it is in cache."""
    zero: Any = np.int64(0)  # A literal 0 would compile the callees a second time.
    rows, linear = state.packs // state.strides[0], given(state.linear)
    values = rows * state.width * state.channels
    whole = Region(zero, zero, state.packs // state.strides[-1], zero)
    for sample in range(first, last):
        read_rows(state, batch, sample, zero, rows)
        count, check, reached = zero, zero if target.size else limit[sample], np.inf
        while True:
            advance(state, blocking, whole, count, check)
            count = check
            if target.size:
                sum_errors(state, zero, len(sums), sums)
                reached = to_residual(sums, values, linear)
            if count == limit[sample] or not reached > target[sample]:
                break
            check = min(limit[sample], _next_check(count, reached / target[sample], linear))
        residual[sample], iterations[sample] = reached, count
        write_rows(state, batch, sample, zero, rows)


def _solve_in_bands(
    new_state: Callable[[], State],
    batch: Batch,
    sample: int,
    count: int,
    limit: Array,
    target: Array | None,
) -> tuple[Array, Array]:
    state = new_state()
    slabs, rows = state.packs // state.strides[-1], state.packs // state.strides[0]
    spans = split_evenly(slabs, count)
    bands = [Region(top, int(top > 0), bottom, -int(bottom < slabs)) for top, bottom in spans]
    wedges = [Region(top, -1, top, 1) for top, _ in spans[1:]]
    # Wedges must not meet, and small ones leave little work for the second phase.
    longest = min(32, slabs // count // 4) if wedges else 32
    blocking, sums, linear = choose_blocking(state), _new_sums(state), bool(state.linear)
    row_spans, block_spans = split_evenly(rows, count), split_evenly(len(sums), count)

    def iterate(first: int, last: int, _: Array) -> None:
        for start in range(first, last, longest):
            stop = min(last, start + longest)
            for regions in bands, wedges:
                run_all([partial(advance, state, blocking, part, start, stop) for part in regions])

    def measure(_: Array) -> Array:
        run_all([partial(sum_errors, state, *span, sums) for span in block_spans])
        return np.array([to_residual(sums, rows * state.width * state.channels, linear)])

    run_all([partial(read_rows, state, batch, sample, *span) for span in row_spans])
    result = run_checks(iterate, measure, limit, target, linear)
    # Give back half of the memory before the output takes its own.
    state = state._replace(ahead=state.ahead[:0].copy())
    run_all([partial(write_rows, state, batch, sample, *span) for span in row_spans])
    return result
