"""The limit of a linear problem's iteration where ``P`` clips to a box.

There an edge transmits nothing, and elsewhere ``∇z = 0``. So z is the mean of the incoming gradient
over each region that the solution is constant on, and one union-find pass gives the regions.
"""

import numpy as np

from tv_param.rof.backends.cpu.state import DATA, IMAGE, State, dimensions, locate
from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import LANES

_LANES = np.uint64(LANES)


@inline
def average_regions(state: State) -> None:
    """Write z to the images of a linearised state. Pixels are numbered with their padding."""
    parents, sums, row = state.parents, state.sums, state.strides[0] * LANES
    plane, end = state.strides[-1] * LANES, state.packs * LANES
    for first in range(0, end, row):
        above = first % plane > 0 if dimensions(state) == 3 else first > 0
        for pixel in range(first, first + state.width):
            joined = (pixel > first) & _is_flat(state, max(pixel - 1, 0), 0)
            parents[np.uint64(pixel)] = parents[np.uint64(pixel - 1)] if joined else pixel
            if above and _is_flat(state, pixel - row, 1):
                _unite(parents, pixel - row, pixel)
            if dimensions(state) == 3 and first >= plane and _is_flat(state, pixel - plane, 2):
                _unite(parents, pixel - plane, pixel)
    # A parent comes before its children, so one pass in order finds every root.
    for first in range(0, end, row):
        for pixel in range(first, first + state.width):
            at = np.uint64(pixel)
            root = parents[at] = parents[parents[at]]
            sums[at, 0] = sums[at, 1] = 0
            sums[root, 0] += state.cells[_index(state, pixel, DATA)]
            sums[root, 1] += 1
    for first in range(0, end, row):
        for pixel in range(first, first + state.width):
            root = parents[np.uint64(pixel)]
            state.cells[_index(state, pixel, IMAGE)] = sums[root, 0] / sums[root, 1]


@inline
def _index(state: State, pixel: int, field: int) -> np.uint64:
    at = np.uint64(pixel)
    return np.uint64(locate(state, np.int64(at // _LANES), 0) + field) + at % _LANES


@inline
def _is_flat(state: State, pixel: int, component: int) -> bool:
    """Whether the way to the next pixel along a component has no compliance."""
    at = np.uint64(pixel)
    pack = np.uint64((np.int64(at // _LANES) * dimensions(state) + component) * LANES)
    return state.weight[pack + at % _LANES] == 0


@inline
def _unite(parents: Array, first: int, second: int) -> None:
    one, other = _root(parents, np.uint64(first)), _root(parents, np.uint64(second))
    parents[max(one, other)] = min(one, other)


@inline
def _root(parents: Array, pixel: np.uint64) -> np.uint64:
    while parents[pixel] != pixel:
        parents[pixel] = parents[parents[pixel]]
        pixel = parents[pixel]
    return pixel
