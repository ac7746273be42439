"""Shares a batch among threads: small samples whole, and large ones in bands."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.state import Array, State, allocate
from tv_param.rof.backends.cpu.stencils import sum_errors, to_residual
from tv_param.rof.backends.cpu.transfer import Batch, read_rows, summarise_runs, write_rows
from tv_param.rof.backends.cpu.wavefront import Blocking, Region, advance, choose_blocking
from tv_param.rof.backends.simd import kernel
from tv_param.rof.backends.threads import run_all, split_evenly
from tv_param.rof.problem import Problem, Solution, Summary, run_checks

#: A thread is worth waking for about this many values.
_VALUES_PER_THREAD = 1 << 14
#: Samples of more values are always solved one at a time, which bounds the working memory.
_LARGE_SAMPLE = 1 << 20
#: Threads take small samples in groups of this many values, and hear Ctrl-C between groups.
_GROUP_VALUES = 1 << 16
_SLABS_PER_BAND = 16


def summarise(batch: Tensor) -> Summary:
    samples, channels, *space = batch.shape
    out = np.empty((3, samples * channels))
    threads = min(torch.get_num_threads(), batch.numel() // (16 * _VALUES_PER_THREAD))
    spans = split_evenly(samples * channels, threads)
    values = _flat(batch, batch)
    run_all([partial(summarise_runs, values, math.prod(space), *span, out) for span in spans])
    low, high, mean = out.reshape(3, samples, channels)
    return Summary(*map(torch.from_numpy, (low.min(1), high.max(1), mean)))


def solve(problem: Problem, checks: list[int], target: Tensor | None, keep_dual: bool) -> Solution:
    data = problem.data
    samples, channels, *space = data.shape
    # Untouched pages take no memory, so the outputs cost nothing until they are written.
    image = torch.empty_like(data)
    dual = data.new_empty(samples, channels, len(space), *space) if keep_dual else None
    field = problem.start if problem.normal is None else problem.normal
    tensors = data, problem.weight, problem.offset, problem.scale, field, image, dual
    batch = Batch(*(_flat(tensor, data) for tensor in tensors))
    mapped, linear = problem.weight.numel() > samples, problem.normal is not None
    new_state = partial(allocate, data.shape[1:], batch.data.dtype, mapped, linear)

    residual = torch.empty(samples, dtype=torch.float64, device="cpu")
    iterations = torch.empty(samples, dtype=torch.int64, device="cpu")
    values, threads = data.numel() // samples, torch.get_num_threads()
    bands = max(1, min(threads, values // (2 * _VALUES_PER_THREAD), space[0] // _SLABS_PER_BAND))
    if values > _LARGE_SAMPLE or (bands > 1 and samples < 2 * threads and samples % threads):
        for sample in range(samples):
            own_target = None if target is None else target[sample]
            solved = _solve_in_bands(new_state(), batch, sample, bands, checks, own_target)
            residual[sample], iterations[sample] = solved
        return Solution(image, dual, residual, iterations)

    threads = max(1, min(threads, samples, data.numel() // _VALUES_PER_THREAD))
    groups = iter(split_evenly(samples, max(4 * threads, data.numel() // _GROUP_VALUES)))
    targets = np.empty(0) if target is None else target.contiguous().numpy()
    schedule = np.array(checks), targets, residual.numpy(), iterations.numpy()

    def work(state: State, queue: Iterator[tuple[int, int]]) -> None:
        blocking = choose_blocking(state)
        try:
            for first, last in queue:
                _solve_samples(state, blocking, batch, first, last, *schedule)
        finally:
            # After an interrupt, leave the other threads nothing more to start.
            list(queue)

    run_all([partial(work, new_state(), groups) for _ in range(threads)])
    return Solution(image, dual, residual, iterations)


def _flat(tensor: Tensor | None, like: Tensor) -> Array:
    return (like.new_empty(0) if tensor is None else tensor).detach().numpy().reshape(-1)


@kernel
def _solve_samples(
    state: State,
    blocking: Blocking,
    batch: Batch,
    first: int,
    last: int,
    checks: Array,
    target: Array,
    residual: Array,
    iterations: Array,
) -> None:
    """``run_checks`` for one sample after another, each while it is in cache."""
    zero = np.int64(0)  # A literal 0 would compile the callees a second time.
    rows = state.packs // state.strides[0]
    whole = Region(zero, zero, state.packs // state.strides[-1], zero)
    for sample in range(first, last):
        read_rows(state, batch, sample, zero, rows)
        iterations[sample], residual[sample] = 0, np.inf
        for index in range(checks.size):
            advance(state, blocking, whole, iterations[sample], checks[index])
            iterations[sample] = checks[index]
            if target.size:
                error, square = sum_errors(state, zero, state.packs)
                residual[sample] = to_residual(state, error, square)
                if not residual[sample] > target[sample]:
                    break
        write_rows(state, batch, sample, zero, rows)


def _solve_in_bands(
    state: State, batch: Batch, sample: int, count: int, checks: list[int], target: Tensor | None
) -> tuple[Tensor, Tensor]:
    slab, slabs = state.strides[-1], state.packs // state.strides[-1]
    spans = split_evenly(slabs, count)
    bands = [Region(top, int(top > 0), bottom, -int(bottom < slabs)) for top, bottom in spans]
    wedges = [Region(top, -1, top, 1) for top, _ in spans[1:]]
    # Wedges must not meet, and small ones leave little work for the second phase.
    longest = min(32, slabs // count // 4) if wedges else 32
    blocking = choose_blocking(state)
    row_spans = split_evenly(state.packs // state.strides[0], count)

    def iterate(first: int, last: int, _: Tensor) -> None:
        for start in range(first, last, longest):
            stop = min(last, start + longest)
            for regions in bands, wedges:
                run_all([partial(advance, state, blocking, part, start, stop) for part in regions])

    def measure() -> Tensor:
        sums = run_all([partial(sum_errors, state, top * slab, end * slab) for top, end in spans])
        residual = to_residual(state, *map(sum, zip(*sums, strict=True)))
        return torch.tensor(residual, dtype=torch.float64, device="cpu")

    run_all([partial(read_rows, state, batch, sample, *span) for span in row_spans])
    result = run_checks(iterate, measure, checks, target, torch.empty((), device="cpu"))
    # Give back half of the memory before the output takes its own.
    state = state._replace(ahead=state.ahead[:0].copy())
    run_all([partial(write_rows, state, batch, sample, *span) for span in row_spans])
    return result
