"""How one sample lies in memory while the CPU kernels work on it.

Rows are padded to whole packs, and packs are numbered in row-major order. Each pack has a *cell*
for every channel: the data f, the image u and the dual v. A linear problem adds the normal n, and u
at the last check. Vectors list x first. So an iteration updates a single stream in place.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import LANES, given

#: Where f, u and v lie in a cell.
DATA, IMAGE, DUAL = 0, LANES, 2 * LANES
_LINE_BYTES = 64


class State(NamedTuple):
    cells: Array
    weight: Array  # for each pack or once for all: a pack, or a vector if anisotropic
    weight_stride: int
    parents: Array  # for ``average_regions``, or else empty: a number for each lane
    sums: Array  # the same, with two
    borders: Array  # (packs,) uint16: where each pack's vector lies in ``factors``
    factors: Array  # vectors of 1 / spacing, with zero in the lanes that have no neighbour ahead
    couplings: tuple[float, ...]  # 1 / spacing along x, y and z
    strides: tuple[int, ...]  # packs to the next row (and slice)
    packs: int
    width: int
    channels: int
    # True or None, so that each case compiles to its own code.
    multichannel: bool | None
    linear: bool | None
    anisotropic: bool | None


@lru_cache(maxsize=16)
def _borders(
    space: tuple[int, ...], couplings: tuple[float, ...], dtype: Any
) -> tuple[Array, Array]:
    """A pack comes last along an axis or does not, so there are ``2^d`` kinds."""
    axes, row = len(space), math.ceil(space[-1] / LANES)
    kinds = np.zeros((*space[:-1], row), np.uint16)
    factors = _aligned(2**axes * axes * LANES, 0, dtype).reshape(-1, axes, LANES)
    for component in range(axes):
        np.moveaxis(kinds, axes - 1 - component, 0)[-1] += 1 << component
        last = np.arange(2**axes) >> component & 1 == 1
        factors[:, component] = couplings[component]
        factors[last, component, 0 if component else (space[-1] - 1) % LANES :] = 0
    return kinds.reshape(-1) * np.uint16(axes * LANES), factors.reshape(-1)


def _aligned(size: int, guard: int, dtype: Any) -> Array:
    """An array that starts a cache line, with ``guard`` zeros that may be read on either side."""
    memory = np.empty(size + 2 * guard + LANES, dtype)
    start = guard + -memory.ctypes.data % _LINE_BYTES // memory.itemsize
    memory[:start] = memory[start + size :] = 0
    return memory[start : start + size]


def allocate(
    shape: tuple[int, ...],
    couplings: tuple[float, ...],
    dtype: Any,
    mapped: bool,
    linear: bool,
    isotropic: bool = True,
) -> State:
    """Uninitialised room for a sample of ``(C, *space)``."""
    channels, space = shape[0], shape[1:]
    row = -(-space[-1] // LANES)
    strides = (row,) if len(space) == 2 else (row, row * space[-2])
    packs = strides[-1] * space[0]
    cells = channels * (2 + len(space) + linear * (len(space) + 1)) * LANES
    each = LANES if isotropic else len(space) * LANES
    stride = each if mapped or linear else 0
    # One block: the C allocator reuses it from call to call, which saves a fault for each page.
    guard = (strides[-1] + 1) * cells
    weights = packs * stride or each
    memory = _aligned(weights + guard + packs * cells, guard, dtype)
    memory[weights : weights + guard] = 0
    lanes = packs * LANES if linear and not isotropic and channels == 1 else 0
    borders, factors = _borders(space, couplings, dtype)
    return State(
        cells=memory[weights + guard :],
        weight=memory[:weights],
        weight_stride=stride,
        parents=np.empty(lanes, np.uint64),
        sums=np.empty((lanes, 2)),
        borders=borders,
        factors=factors,
        couplings=couplings,
        strides=strides,
        packs=packs,
        width=space[-1],
        channels=channels,
        multichannel=channels > 1 or None,
        linear=linear or None,
        anisotropic=not isotropic or None,
    )


@inline
def dimensions(state: State) -> int:
    return len(state.strides) + 1


@inline
def channel_count(state: State) -> int:
    return state.channels if given(state.multichannel) else 1


@inline
def norm_count(state: State) -> int:
    """How many norms, and so weights, a pixel has."""
    return dimensions(state) if given(state.anisotropic) else 1


@inline
def boxed(state: State) -> bool:
    return given(state.anisotropic) and not given(state.multichannel)


@inline
def locate(state: State, pack: int, channel: int) -> int:
    """The index of a channel's cell."""
    size = 3 + 2 * dimensions(state) if given(state.linear) else 2 + dimensions(state)
    return (pack * channel_count(state) + channel) * size * LANES


@inline
def normal_at(state: State, cell: int) -> int:
    return cell + DUAL + dimensions(state) * LANES


@inline
def earlier_at(state: State, cell: int) -> int:
    return cell + DUAL + 2 * dimensions(state) * LANES
