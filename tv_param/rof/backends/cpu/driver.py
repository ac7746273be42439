"""Shares a batch among threads: small samples whole, and large ones in bands."""

from collections.abc import Iterator
from functools import lru_cache, partial
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.cpu.stages import END, LONGEST, SAMPLE, SYNC_SLOTS, FlatBatch, work
from tv_param.rof.backends.cpu.state import State, allocate
from tv_param.rof.backends.cpu.stencils import BLOCK_PACKS
from tv_param.rof.backends.cpu.transfer import FlatProblem, summarise_samples
from tv_param.rof.backends.cpu.wavefront import Blocking, choose_blocking
from tv_param.rof.problem import Array, ROFProblem, Solution, Summary
from tv_param.simd.crew import LED
from tv_param.simd.threads import run_all, split_evenly

#: A thread is worth waking for about this many values.
_VALUES_PER_THREAD = 1 << 14
#: Samples of more values are always solved one at a time, which bounds the working memory.
_LARGE_SAMPLE = 1 << 20
#: Threads take small samples in groups of this many values, and hear Ctrl-C between groups.
_GROUP_VALUES = 1 << 16
_SLABS_PER_BAND = 16
#: For so few values, making the working memory would take longer than the solve, so it is kept.
_TINY_BATCH = 1 << 12
ABSENT: dict[torch.dtype, Array] = {
    torch.float32: np.empty(0, np.float32),
    torch.float64: np.empty(0),
}


def summarise(*batches: Tensor) -> list[Summary]:
    return list(map(_summarise, batches))


def _summarise(batch: Tensor) -> Summary:
    values = batch.numpy(force=True)
    samples, channels = values.shape[:2]
    summary = Summary(
        low=np.empty(samples), high=np.empty(samples), mean=np.empty((samples, channels))
    )
    run = partial(summarise_samples, values.ravel(), values.size // (samples * channels))
    threads = min(torch.get_num_threads(), samples, values.size // (16 * _VALUES_PER_THREAD))
    if threads > 1:
        run_all([partial(run, *span, summary) for span in split_evenly(samples, threads)])
    else:
        run(0, samples, summary)
    return summary


def solve(problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    samples, channels, *space = problem.data.shape
    # Untouched pages take no memory, so the outputs cost nothing until they are written.
    image, dual = torch.empty_like(problem.data), None
    if problem.incoming is not None:
        dual = image.new_empty(*problem.weight.shape[: -len(space)], *space)
    elif keep_dual:
        dual = image.new_empty(samples, channels, len(space), *space)
    batch = _describe(problem, image, dual, limit, target)
    complete(batch, (channels, *space), problem.couplings, problem.isotropic)
    return Solution(image=image, dual=dual, residual=batch.residual, iterations=batch.iterations)


def _describe(
    problem: ROFProblem, image: Tensor, dual: Tensor | None, limit: Array, target: Array | None
) -> FlatBatch:
    def flat(tensor: Tensor | None) -> Array:
        return ABSENT[image.dtype] if tensor is None else tensor.numpy(force=True).ravel()

    def figures(array: Array | None) -> Array:
        return ABSENT[torch.float64] if array is None else array.ravel()

    return FlatBatch(
        problem=FlatProblem(
            data=flat(problem.data),
            weight=flat(problem.weight),
            offset=figures(problem.offset),
            scale=figures(problem.scale),
            start=flat(problem.start),
        ),
        mapped=problem.mapped,
        stage=problem.stage,
        incoming=flat(problem.incoming),
        incoming_scale=figures(problem.incoming_scale),
        image=flat(image),
        dual=flat(dual),
        limit=limit,
        target=figures(target),
        residual=np.empty(len(limit)),
        iterations=np.empty(len(limit), np.int64),
    )


def complete(
    batch: FlatBatch, shape: tuple[int, ...], couplings: tuple[float, ...], isotropic: bool = True
) -> None:
    """Fill the outputs of a batch whose samples are ``(C, *space)``."""
    samples, size = len(batch.limit), batch.image.size
    layout = shape, couplings, batch.image.dtype, batch.mapped, batch.incoming.size > 0, isotropic
    if size <= _TINY_BATCH:
        workspace = _kept_workspace(get_ident(), layout)
        workspace.sync_state.fill(0)  # The last solve may have been interrupted.
        _lead(workspace, batch, iter([(0, samples)]), 1)
        return
    values, threads = size // samples, torch.get_num_threads()
    uneven = samples < 2 * threads and samples % threads
    if values > _LARGE_SAMPLE or (values >= 2 * _VALUES_PER_THREAD and uneven):
        bands = max(1, min(threads, values // _VALUES_PER_THREAD, shape[1] // _SLABS_PER_BAND))
        workspace = _new_workspace(layout)
        assist = partial(work, *workspace, batch, bands, False)
        run_all(
            [partial(_lead, workspace, batch, iter([(0, samples)]), bands), *[assist] * (bands - 1)]
        )
    else:
        threads = max(1, min(threads, samples, size // _VALUES_PER_THREAD))
        groups = iter(split_evenly(samples, max(4 * threads, size // _GROUP_VALUES)))
        run_all([lambda: _lead(_new_workspace(layout), batch, groups, 1)] * threads)


class Workspace(NamedTuple):
    """Where one sample at a time is solved."""

    state: State
    blocking: Blocking
    sync_state: Array
    scratch: Array


def _new_workspace(layout: tuple[Any, ...]) -> Workspace:
    state = allocate(*layout)
    scratch = np.empty(2 * (LONGEST - (-state.packs // BLOCK_PACKS)))
    return Workspace(
        state=state,
        blocking=choose_blocking(state),
        sync_state=np.zeros(SYNC_SLOTS, np.int64),
        scratch=scratch,
    )


@lru_cache(maxsize=8)
def _kept_workspace(thread: int, layout: tuple[Any, ...]) -> Workspace:
    return _new_workspace(layout)


def _lead(
    workspace: Workspace, batch: FlatBatch, groups: Iterator[tuple[int, int]], bands: int
) -> None:
    """Solve spans of samples, with the help of any threads that work in the same workspace."""
    sync_state = workspace.sync_state
    try:
        sync_state[LED] = 1
        for first, last in groups:
            sync_state[SAMPLE], sync_state[END] = first, last
            while sync_state[SAMPLE] < last:
                work(*workspace, batch, bands, True)
    finally:
        sync_state[LED] = 0
        list(groups)  # After an interrupt, leave the other threads nothing more to start.
