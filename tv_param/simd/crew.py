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

#: A board is an int64 array that starts with this many zeros. What follows them is the kernel's.
BOARD_SIZE = 5
#: The other threads stay while ``LED`` is not zero. The leader sets it, and clears it in a
#: ``finally``, by plain assignments: Ctrl-C could strike at the start of a function.
LED, _POSTED, _CLAIMED, _FINISHED, _FIRST = range(BOARD_SIZE)
Board = np.ndarray[Any, Any]


def _slot(context: Any, builder: Any, kind: Any, board: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, board).data, [index])


@instruction(lambda board, index: types.int64)
def _read(context: Any, builder: Any, kinds: Any, board: Any, index: Any) -> Any:
    return builder.load_atomic(_slot(context, builder, kinds[0], board, index), "acquire", 8)


@instruction(lambda board, index, amount: types.int64)
def _add(context: Any, builder: Any, kinds: Any, board: Any, index: Any, amount: Any) -> Any:
    slot = _slot(context, builder, kinds[0], board, index)
    return builder.atomic_rmw("add", slot, amount, "acq_rel")


@instruction(lambda board, index, seen: types.boolean)
def _step_from(context: Any, builder: Any, kinds: Any, board: Any, index: Any, seen: Any) -> Any:
    """Add one if the value is still ``seen``, and say whether it was."""
    slot = _slot(context, builder, kinds[0], board, index)
    following = builder.add(seen, seen.type(1))
    return builder.extract_value(builder.cmpxchg(slot, seen, following, "acq_rel", "acquire"), 1)


@instruction(lambda board: types.none)
def give_way(context: Any, builder: Any, kinds: Any, board: Any) -> None:
    """Call this while waiting: the awaited thread may need this very core."""
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    kind = ir.FunctionType(ir.IntType(32), [])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])


@inline
def post(board: Board, parts: int) -> None:
    """Open a stage. Whoever claims a part sees all that the leader wrote before."""
    board[_FIRST] = board[_POSTED]
    _add(board, _POSTED, parts)


@inline
def claim(board: Board) -> int:
    """The index of a part that is now the caller's to do and ``finish``, or −1."""
    ticket = _read(board, _CLAIMED)
    if ticket < _read(board, _POSTED) and _step_from(board, _CLAIMED, ticket):
        return ticket - board[_FIRST]
    return -1


@inline
def finish(board: Board) -> None:
    _add(board, _FINISHED, 1)


@inline
def all_finished(board: Board) -> bool:
    return _read(board, _FINISHED) == _read(board, _POSTED)


@inline
def dismissed(board: Board) -> bool:
    return _read(board, LED) == 0
