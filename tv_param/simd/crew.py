"""Lets threads share the stages of one kernel, without sleeping or taking the GIL in between.

One thread leads: it posts a stage's parts, and posts the next once all are finished. Every thread
claims parts. None waits for a part that nobody has begun, so the leader needs no help to finish.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from tv_param.simd.compiler import inline
from tv_param.simd.packs import instruction

#: The threads share an int64 array that starts with this many zeros. The kernel owns the rest.
CREW_SLOTS = 5
#: The other threads stay while ``LED`` is not zero. The leader sets it, and clears it in a
#: ``finally``, by plain assignments: Ctrl-C could strike at the start of a function.
LED, _POSTED, _CLAIMED, _FINISHED, _FIRST = range(CREW_SLOTS)
SyncState = np.ndarray[Any, Any]


def _slot(context: Any, builder: Any, kind: Any, sync_state: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, sync_state).data, [index])


@instruction(lambda sync_state, index: types.int64)
def _read(context: Any, builder: Any, kinds: Any, sync_state: Any, index: Any) -> Any:
    return builder.load_atomic(_slot(context, builder, kinds[0], sync_state, index), "acquire", 8)


@instruction(lambda sync_state, index, amount: types.int64)
def _add(context: Any, builder: Any, kinds: Any, sync_state: Any, index: Any, amount: Any) -> Any:
    slot = _slot(context, builder, kinds[0], sync_state, index)
    return builder.atomic_rmw("add", slot, amount, "acq_rel")


@instruction(lambda sync_state, index, seen: types.boolean)
def _step_from(
    context: Any, builder: Any, kinds: Any, sync_state: Any, index: Any, seen: Any
) -> Any:
    """Add one if the value is still ``seen``, and say whether it was."""
    slot = _slot(context, builder, kinds[0], sync_state, index)
    following = builder.add(seen, seen.type(1))
    return builder.extract_value(builder.cmpxchg(slot, seen, following, "acq_rel", "acquire"), 1)


@instruction(lambda sync_state: types.none)
def give_way(context: Any, builder: Any, kinds: Any, sync_state: Any) -> None:
    """Call this while waiting: the awaited thread may need this very core."""
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    kind = ir.FunctionType(ir.IntType(32), [])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])


@inline
def post(sync_state: SyncState, parts: int) -> None:
    """Open a stage. Whoever claims a part sees all that the leader wrote before."""
    sync_state[_FIRST] = sync_state[_POSTED]
    _add(sync_state, _POSTED, parts)


@inline
def claim(sync_state: SyncState) -> int:
    """The index of a part that is now the caller's to do and ``finish``, or −1."""
    ticket = _read(sync_state, _CLAIMED)
    if ticket < _read(sync_state, _POSTED) and _step_from(sync_state, _CLAIMED, ticket):
        return ticket - sync_state[_FIRST]
    return -1


@inline
def finish(sync_state: SyncState) -> None:
    _add(sync_state, _FINISHED, 1)


@inline
def all_finished(sync_state: SyncState) -> bool:
    return _read(sync_state, _FINISHED) == _read(sync_state, _POSTED)


@inline
def dismissed(sync_state: SyncState) -> bool:
    return _read(sync_state, LED) == 0
