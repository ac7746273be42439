"""Shares a batch among threads: small samples whole, and large ones in bands."""

from collections.abc import Iterator
from functools import lru_cache, partial
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.stages import BOARD_LENGTH, END, LONGEST, SAMPLE, Job, work
from tv_param.rof.backends.cpu.state import State, allocate
from tv_param.rof.backends.cpu.stencils import BLOCK_PACKS
from tv_param.rof.backends.cpu.transfer import Source, summarise_samples
from tv_param.rof.backends.cpu.wavefront import Blocking, choose_blocking
from tv_param.rof.problem import Array, Problem, Solution, Summary
from tv_param.simd.crew import LED
from tv_param.simd.threads import run_all, split_evenly

#: A thread is worth waking for about this many values.
_VALUES_PER_THREAD = 1 << 14
#: Samples of more values are always solved one at a time, which bounds the working memory.
_LARGE_SAMPLE = 1 << 20
#: Threads take small samples in groups of this many values, and hear Ctrl-C between groups.
_GROUP_VALUES = 1 << 16
_SLABS_PER_BAND = 16
#: For so few values, making the working memory would outlast the solve, so it is kept.
_TINY_BATCH = 1 << 12
ABSENT: dict[torch.dtype, Array] = {
    torch.float32: np.empty(0, np.float32),
    torch.float64: np.empty(0),
}


def summarise(batch: Tensor) -> Summary:
    values = batch.numpy(force=True)
    samples, channels = values.shape[:2]
    summary = Summary(np.empty(samples), np.empty(samples), np.empty((samples, channels)))
    run = partial(summarise_samples, values.ravel(), values.size // (samples * channels))
    threads = min(torch.get_num_threads(), samples, values.size // (16 * _VALUES_PER_THREAD))
    if threads > 1:
        run_all([partial(run, *span, summary) for span in split_evenly(samples, threads)])
    else:
        run(0, samples, summary)
    return summary


def solve(problem: Problem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    samples, channels, *space = problem.data.shape
    # Untouched pages take no memory, so the outputs cost nothing until they are written.
    image, dual = torch.empty_like(problem.data), None
    if problem.incoming is not None:
        dual = image.new_empty(*problem.weight.shape[: -len(space)], *space)
    elif keep_dual:
        dual = image.new_empty(samples, channels, len(space), *space)
    job = _describe(problem, image, dual, limit, target)
    complete(job, (channels, *space), problem.couplings, problem.isotropic)
    return Solution(image, dual, job.residual, job.iterations)


def _describe(
    problem: Problem, image: Tensor, dual: Tensor | None, limit: Array, target: Array | None
) -> Job:
    absent, samples = ABSENT[image.dtype], len(limit)
    data, weight, start, incoming, images, duals = [
        absent if tensor is None else tensor.numpy(force=True).ravel()
        for tensor in (problem.data, problem.weight, problem.start, problem.incoming, image, dual)
    ]
    offset, scale, incoming_scale, targets = [
        ABSENT[torch.float64] if array is None else array.ravel()
        for array in (problem.offset, problem.scale, problem.incoming_scale, target)
    ]
    source = Source(data, weight, offset, scale, start)
    stopping = limit, targets, np.empty(samples), np.empty(samples, np.int64)
    return Job(source, problem.mapped, incoming, incoming_scale, images, duals, *stopping)


def complete(
    job: Job, shape: tuple[int, ...], couplings: tuple[float, ...], isotropic: bool = True
) -> None:
    """Fill the outputs of a job whose samples are ``(C, *space)``."""
    samples, size = len(job.limit), job.image.size
    layout = shape, couplings, job.image.dtype, job.mapped, job.incoming.size > 0, isotropic
    if size <= _TINY_BATCH:
        room = _kept_room(get_ident(), layout)
        room.board.fill(0)  # The last solve may have been interrupted.
        _lead(room, job, iter([(0, samples)]), 1)
        return
    values, threads = size // samples, torch.get_num_threads()
    uneven = samples < 2 * threads and samples % threads
    if values > _LARGE_SAMPLE or (values >= 2 * _VALUES_PER_THREAD and uneven):
        bands = max(1, min(threads, values // _VALUES_PER_THREAD, shape[1] // _SLABS_PER_BAND))
        room = _room(layout)
        assist = partial(work, *room, job, bands, False)
        run_all([partial(_lead, room, job, iter([(0, samples)]), bands), *[assist] * (bands - 1)])
    else:
        threads = max(1, min(threads, samples, size // _VALUES_PER_THREAD))
        groups = iter(split_evenly(samples, max(4 * threads, size // _GROUP_VALUES)))
        run_all([lambda: _lead(_room(layout), job, groups, 1)] * threads)


class _Room(NamedTuple):
    """Where one sample at a time is solved."""

    state: State
    blocking: Blocking
    board: Array
    notes: Array


def _room(layout: tuple[Any, ...]) -> _Room:
    state = allocate(*layout)
    notes = np.empty(2 * (LONGEST - (-state.packs // BLOCK_PACKS)))
    return _Room(state, choose_blocking(state), np.zeros(BOARD_LENGTH, np.int64), notes)


@lru_cache(maxsize=8)
def _kept_room(thread: int, layout: tuple[Any, ...]) -> _Room:
    return _room(layout)


def _lead(room: _Room, job: Job, groups: Iterator[tuple[int, int]], bands: int) -> None:
    """Solve spans of samples, with the help of any threads that work in the same room."""
    board = room.board
    try:
        board[LED] = 1
        for first, last in groups:
            board[SAMPLE], board[END] = first, last
            while board[SAMPLE] < last:
                work(*room, job, bands, True)
    finally:
        board[LED] = 0
        list(groups)  # After an interrupt, leave the other threads nothing more to start.
