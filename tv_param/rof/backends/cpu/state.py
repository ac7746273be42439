"""How one sample lies in memory while the CPU kernels work on it.

Rows are padded to whole packs, and packs are numbered in row-major order. At each pack, a *plane*
holds for every channel one scalar and then one vector, x first. So a step reads two streams.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import LANES, given

#: The C allocator reuses a freed block up to this size, which saves a page fault for each page.
_REUSED_BYTES = 32 << 20


class State(NamedTuple):
    current: Array  # plane: the data f and the dual v
    ahead: Array  # plane: the image u = f + div y and the extrapolated dual y
    edges: Array  # plane, for a linear problem: the previous u and the normal n
    weight: Array  # a pack for each pack, or a single one
    weight_stride: int
    borders: Array  # (packs * d,) uint16: the lanes that have a neighbour along x, y (and z)
    strides: tuple[int, ...]  # packs to the next row (and slice)
    couplings: tuple[float, ...]  # 1 / spacing along x, y and z
    packs: int
    width: int
    channels: int
    # True or None, so that each case compiles to its own code.
    multichannel: bool | None
    linear: bool | None


@lru_cache(maxsize=8)
def _borders(space: tuple[int, ...]) -> Array:
    *outer, width = space
    columns = np.arange(math.ceil(width / LANES) * LANES).reshape(-1, LANES)
    bits = 1 << np.arange(LANES)
    borders = np.empty((*outer, len(columns), len(space)), np.uint16)
    borders[..., 0] = (columns < width - 1) @ bits
    for component in range(1, len(space)):
        borders[..., component] = (columns < width) @ bits
        np.moveaxis(borders[..., component], len(outer) - component, 0)[-1] = 0
    return borders.reshape(-1)


def _aligned(sizes: list[int], guard: int, dtype: Any) -> list[Array]:
    """Arrays that start a cache line, with ``guard`` zeros that may be read on either side."""
    length = sum(sizes) + (len(sizes) + 1) * guard + LANES
    if len(sizes) > 1 and length * np.dtype(dtype).itemsize > _REUSED_BYTES:
        # Apart, so that each can be freed by itself.
        return [_aligned([size], guard if size else 0, dtype)[0] for size in sizes]
    memory = np.empty(length, dtype)
    start = guard + -memory.ctypes.data % 64 // memory.itemsize
    memory[:start] = 0
    arrays = []
    for size in sizes:
        arrays.append(memory[start : start + size])
        start += size + guard
        memory[start - guard : start] = 0
    return arrays


def allocate(
    shape: tuple[int, ...], couplings: tuple[float, ...], dtype: Any, mapped: bool, linear: bool
) -> State:
    """Uninitialised room for a sample of ``(C, *space)``."""
    channels, *space = shape
    row = math.ceil(space[-1] / LANES)
    strides = (row,) if len(space) == 2 else (row, row * space[-2])
    packs = strides[-1] * space[0]
    cell = channels * (1 + len(space)) * LANES
    sizes = [packs * cell, packs * cell, packs * cell * linear, packs * LANES if mapped else LANES]
    current, ahead, edges, weight = _aligned(sizes, (strides[-1] + 1) * cell, dtype)
    return State(
        current=current,
        ahead=ahead,
        edges=edges,
        weight=weight,
        weight_stride=LANES if mapped else 0,
        borders=_borders(tuple(space)),
        strides=strides,
        couplings=couplings,
        packs=packs,
        width=space[-1],
        channels=channels,
        multichannel=channels > 1 or None,
        linear=linear or None,
    )


@inline
def dimensions(state: State) -> int:
    return len(state.strides) + 1


@inline
def channel_count(state: State) -> int:
    return state.channels if given(state.multichannel) else 1


@inline
def locate(state: State, pack: int, channel: int) -> int:
    """The index in a plane of a channel's scalar. Its vector follows."""
    return (pack * channel_count(state) + channel) * (1 + dimensions(state)) * LANES
