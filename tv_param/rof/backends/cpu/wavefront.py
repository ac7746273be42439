"""The order in which packs are updated, chosen so that they stay in cache.

A *slab* is a row of an image or a slice of a volume. An iteration on one slab needs only its
neighbours from the iteration before, so several iterations run down the sample together, each a
slab behind the last. Wide slabs are cut into tiles, skewed in the same way. Every pack sees the
values that it would see in whole sweeps: the result depends on neither blocking nor threads.
"""

from typing import NamedTuple

import numpy as np

from tv_param.rof.backends.cpu.state import State, dimensions
from tv_param.rof.backends.cpu.stencils import update_duals, update_images
from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import FLUSH_SUBNORMALS, splat, swap_float_mode

#: What the iterations in flight may touch: a safe share of a level-2 cache.
_CACHE_BYTES = 400 << 10
_DEPTH = 16
#: Fewer packs than this do not pay for the loop around them.
_SHORTEST_RUN = 32


class Region(NamedTuple):
    """Slabs from ``top`` up to ``bottom``. Each end moves by its drift at every iteration.

    Threads first take bands that shrink at both ends, and then the wedges that those leave.
    """

    top: int
    top_drift: int
    bottom: int
    bottom_drift: int


class Blocking(NamedTuple):
    depth: int  # iterations in flight
    slabs: int  # slabs a step; more than one only where a tile spans the slab
    tile: int  # packs of a row, or rows of a slice


def choose_blocking(state: State) -> Blocking:
    pack_bytes = (state.cells.nbytes + state.weight.nbytes) // state.packs
    slab, slabs = state.strides[-1], state.packs // state.strides[-1]
    if state.packs * pack_bytes <= _CACHE_BYTES:
        return Blocking(depth=2 * _DEPTH, slabs=slabs + 2 * _DEPTH + 1, tile=slab)
    volume = len(state.strides) == 2
    unit, depth = (state.strides[0], _DEPTH // 2) if volume else (1, _DEPTH)
    if 2 * depth * slab * pack_bytes <= _CACHE_BYTES:
        depth *= 2
    tile = max(depth // 2, _CACHE_BYTES // (depth * unit * pack_bytes))
    return Blocking(
        depth=depth, slabs=max(1, _SHORTEST_RUN // slab) if tile * unit >= slab else 1, tile=tile
    )


@inline
def advance(state: State, blocking: Blocking, region: Region, schedule: Array, length: int) -> None:
    """Run ``length`` iterations on a region. ``schedule`` holds θ and σ for each in turn."""
    # A field that spreads into a flat area has a front of subnormals, which x86 handles slowly.
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    slab = state.strides[-1]
    unit = state.strides[0] if dimensions(state) == 3 else 1
    units = slab // unit
    tiled = blocking.tile < units
    for start in range(0, length, blocking.depth):
        depth = min(blocking.depth, length - start)
        reach = start + depth
        highest = region.top + min(region.top_drift * reach, region.top_drift * (reach - depth))
        lowest = region.bottom + max(region.bottom_drift * reach, 0) + depth
        for left in range(0, units + depth if tiled else 1, blocking.tile):
            for front in range(highest, lowest, blocking.slabs):
                for lag in range(depth):
                    count = start + lag
                    top = region.top + region.top_drift * count
                    bottom = region.bottom + region.bottom_drift * count
                    upper = max(top, front - lag)
                    lower = min(bottom, front - lag + blocking.slabs)
                    begin = max(0, left - lag) * unit
                    end = min(units, left - lag + blocking.tile) * unit if tiled else slab
                    if upper < lower:
                        friction = splat(state.cells, schedule[np.uint64(2 * count)])
                        update_images(
                            state, upper * slab + begin, (lower - 1) * slab + end, friction
                        )
                    # The dual needs u one slab and one unit further on, so it trails by that.
                    upper = max(top + min(region.top_drift, 0), front - lag - 1)
                    lower = min(
                        bottom + min(region.bottom_drift, 0), front - lag - 1 + blocking.slabs
                    )
                    begin = max(0, left - lag - 1) * unit
                    end = min(units, left - lag - 1 + blocking.tile) * unit if tiled else slab
                    if upper < lower:
                        step = splat(state.cells, schedule[np.uint64(2 * count + 1)])
                        update_duals(state, upper * slab + begin, (lower - 1) * slab + end, step)
    swap_float_mode(mode)
