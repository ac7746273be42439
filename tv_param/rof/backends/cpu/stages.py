"""A whole solve as one kernel: a chain of stages, each cut into parts that any thread may take.

A sample is read, iterated and measured until it stops, and written. A linear problem first
linearises what it has read, and then reads the incoming gradient in its place. For a box, it
then goes straight to the limit.
"""

from typing import Any, NamedTuple

import numpy as np

from tv_param.rof.backends.cpu.regions import average_regions
from tv_param.rof.backends.cpu.state import State, boxed
from tv_param.rof.backends.cpu.stencils import BLOCK_PACKS, linearise, sum_errors, to_residual
from tv_param.rof.backends.cpu.transfer import FlatProblem, read_rows, write_rows
from tv_param.rof.backends.cpu.wavefront import Blocking, Region, advance
from tv_param.rof.problem import SOLVING, Array, coefficients, derivative_coefficients, next_check
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.crew import CREW_SLOTS, all_finished, claim, dismissed, finish, give_way, post
from tv_param.simd.packs import given

_IDLE, _READ, _LINEARISE, _READ_INCOMING, _AVERAGE, _BANDS, _WEDGES, _MEASURE, _WRITE = range(9)
#: The slots of ``sync_state``: the stage and its parts; the sample and the end of the samples to
#: solve; the iterations of this stage; and the checks that they lie between.
_STAGE, _PARTS, SAMPLE, END, _COUNT, _STOP, _CHECKED, _CHECK, SYNC_SLOTS = range(
    CREW_SLOTS, CREW_SLOTS + 9
)
#: A stage has at most this many iterations.
LONGEST = 32
#: The leader returns to Python after so many updates of a pack, and so hears Ctrl-C.
_PATIENCE = 1 << 22
#: The passes over a shared sample are cut finer than its bands, in case a thread comes late.
_PARTS_A_BAND = 8
_coefficients, _next_check = inline(coefficients), inline(next_check)
_derivative_coefficients = inline(derivative_coefficients)


class FlatBatch(NamedTuple):
    """A batch and its solution as flat arrays. Those that are absent are empty."""

    problem: FlatProblem
    mapped: bool
    stage: int  # as in ``ROFProblem``
    incoming: Array
    incoming_scale: Array
    image: Array
    dual: Array
    limit: Array
    target: Array
    residual: Array
    iterations: Array


@kernel
def work(
    state: State,
    blocking: Blocking,
    sync_state: Array,
    scratch: Array,
    batch: FlatBatch,
    bands: int,
    leads: bool,
) -> None:
    """Take parts. The leader also posts the stages, and must be called until ``SAMPLE`` is ``END``.

    ``scratch`` has room for ``LONGEST`` pairs of coefficients, and a pair of sums for each block.
    """
    schedule, sums, spent = scratch[: 2 * LONGEST], scratch[2 * LONGEST :], 0
    while True:
        part = claim(sync_state)
        if part >= 0:
            _perform(state, blocking, batch, sync_state, schedule, sums, bands, part)
            finish(sync_state)
        elif leads and all_finished(sync_state):
            if spent > _PATIENCE:
                return
            stage = sync_state[_STAGE] = _next_stage(state, batch, sync_state, sums, bands)
            if stage == _IDLE:
                return
            parts = _PARTS_A_BAND * bands if bands > 1 and stage != _AVERAGE else 1
            if stage == _BANDS:
                spent += (
                    _schedule(state, batch, sync_state, schedule, bands)
                    * state.packs
                    * state.channels
                )
            sync_state[_PARTS] = (
                bands if stage == _BANDS else bands + 1 if stage == _WEDGES else parts
            )
            post(sync_state, sync_state[_PARTS])
        elif dismissed(sync_state):
            return
        else:
            give_way(sync_state)


@inline
def _next_stage(state: State, batch: FlatBatch, sync_state: Array, sums: Array, bands: int) -> int:
    stage, linear = sync_state[_STAGE], given(state.linear)
    if stage in (_IDLE, _WRITE):
        sample = sync_state[SAMPLE] = sync_state[SAMPLE] + (stage == _WRITE)
        if sample == sync_state[END]:
            return _IDLE
        sync_state[_STOP] = sync_state[_CHECKED] = batch.residual[sample] = 0
        sync_state[_CHECK] = 0 if batch.target.size else batch.limit[sample]
        return _READ
    if linear and stage < _READ_INCOMING:
        return stage + 1
    if linear and boxed(state):
        batch.iterations[sync_state[SAMPLE]] = 0
        return _WRITE if stage == _AVERAGE else _AVERAGE
    if stage == _BANDS and bands > 1:
        return _WEDGES
    sample, count = sync_state[SAMPLE], sync_state[_STOP]
    if stage == _MEASURE:
        values = state.packs // state.strides[0] * state.width * state.channels
        residual = to_residual(sums, values, linear)
        sync_state[_CHECK] = _next_check(
            count, residual, batch.target[sample], batch.limit[sample], batch.stage
        )
        sync_state[_CHECKED], batch.residual[sample] = count, residual
    batch.iterations[sample] = count
    if count < sync_state[_CHECK]:
        return _BANDS
    return _MEASURE if batch.target.size and stage != _MEASURE else _WRITE


@inline
def _schedule(
    state: State, batch: FlatBatch, sync_state: Array, schedule: Array, bands: int
) -> int:
    """Choose the next iterations, and return how many they are."""
    # Wedges must not meet.
    slabs = state.packs // state.strides[-1]
    longest = min(LONGEST, slabs // bands // 4) if bands > 1 else LONGEST
    count = sync_state[_COUNT] = sync_state[_STOP]
    left = sync_state[_CHECK] - count
    length = -(-left // -(-left // longest))
    sync_state[_STOP] = count + length
    x, y, z = state.couplings
    first, last, stiffness = sync_state[_CHECKED], sync_state[_CHECK], x * x + y * y + z * z
    for index in range(length):
        if batch.stage == SOLVING:
            pair = _coefficients(count + index, first, last, stiffness)
        else:
            pair = _derivative_coefficients(count + index, first, last, stiffness, batch.stage)
        schedule[2 * index], schedule[2 * index + 1] = pair
    return length


@inline
def _perform(
    state: State,
    blocking: Blocking,
    batch: FlatBatch,
    sync_state: Array,
    schedule: Array,
    sums: Array,
    bands: int,
    part: int,
) -> None:
    stage, parts, sample = sync_state[_STAGE], sync_state[_PARTS], sync_state[SAMPLE]
    rows, slabs = state.packs // state.strides[0], state.packs // state.strides[-1]
    first, last = rows * part // parts, rows * (part + 1) // parts
    source = batch.problem
    if given(state.linear) and stage != _READ:
        none = batch.incoming[:0]
        source = FlatProblem(
            data=batch.incoming,
            weight=none,
            offset=batch.incoming_scale[:0],
            scale=batch.incoming_scale,
            start=none,
        )
    if stage in (_BANDS, _WEDGES):
        drift: Any = np.int64(bands > 1)
        region = Region(
            top=slabs * part // bands,
            top_drift=drift,
            bottom=slabs * (part + 1) // bands,
            bottom_drift=-drift,
        )
        if stage == _WEDGES:
            # The half wedges at the two ends come last, and together fill one thread's time.
            seam = slabs * ((part + 1) % parts) // bands
            region = Region(
                top=seam,
                top_drift=-drift * (seam > 0),
                bottom=seam,
                bottom_drift=drift * (seam < slabs),
            )
        advance(state, blocking, region, schedule, sync_state[_STOP] - sync_state[_COUNT])
    elif stage == _MEASURE:
        blocks = len(sums) // 2
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            stop = min(state.packs, (block + 1) * BLOCK_PACKS)
            sums[2 * block], sums[2 * block + 1] = sum_errors(state, block * BLOCK_PACKS, stop)
    elif stage == _WRITE:
        write_rows(state, source, batch.image, batch.dual, sample, first, last)
    elif given(state.linear) and stage == _LINEARISE:
        linearise(state, first * state.strides[0], last * state.strides[0])
    elif given(state.linear) and boxed(state) and stage == _AVERAGE:
        average_regions(state)
    else:
        read_rows(state, source, batch.mapped, sample, first, last)
