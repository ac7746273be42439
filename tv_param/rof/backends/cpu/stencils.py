"""The arithmetic of the iteration, on one pack of pixels at a time.

Vectors are ``(x, y, z)`` tuples of packs. In 2-D, z is a constant zero that compiles away.
"""

import math
from typing import Any

import numpy as np

from tv_param.rof.backends.cpu.state import (
    DATA,
    DUAL,
    IMAGE,
    State,
    channel_count,
    dimensions,
    earlier_at,
    locate,
    normal_at,
)
from tv_param.rof.problem import GAP_ALLOWANCE, PROBE_STEP, SMALLEST_SQUARE, TINY, Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import (
    LANES,
    fma,
    given,
    load,
    maximum,
    minimum,
    next_lanes,
    over_sqrt,
    previous_lanes,
    splat,
    sqrt,
    store,
    total,
    where_positive,
    widen,
)

Vector = tuple[Any, Any, Any]
#: Errors are summed in blocks of this many packs, so that no sum depends on the threads.
BLOCK_PACKS = 256


@inline
def load_vector(state: State, array: Array, at: int) -> Vector:
    z = load(array, at + 2 * LANES) if dimensions(state) == 3 else splat(array, 0)
    return load(array, at), load(array, at + LANES), z


@inline
def store_scaled(state: State, at: int, factor: Any, vector: Vector) -> None:
    store(state.cells, at, factor * vector[0])
    store(state.cells, at + LANES, factor * vector[1])
    if dimensions(state) == 3:
        store(state.cells, at + 2 * LANES, factor * vector[2])


@inline
def add_inner(state: State, a: Vector, b: Vector, start: Any) -> Any:
    planar = fma(a[1], b[1], fma(a[0], b[0], start))
    return fma(a[2], b[2], planar) if dimensions(state) == 3 else planar


@inline
def _add_scaled(factor: Any, a: Vector, b: Vector) -> Vector:
    return fma(factor, a[0], b[0]), fma(factor, a[1], b[1]), fma(factor, a[2], b[2])


@inline
def add_divergence(state: State, cell: int, start: Any) -> Any:
    """The dual is zero on the far borders, so reading across a border adds nothing."""
    cells, at, along = state.cells, cell + DUAL, state.couplings
    x, y, z = load_vector(state, cells, at)
    x -= previous_lanes(load(cells, at - locate(state, 1, 0)), x)
    y -= load(cells, at - locate(state, state.strides[0], 0) + LANES)
    if dimensions(state) == 3:
        z -= load(cells, at - locate(state, state.strides[-1], 0) + 2 * LANES)
    couplings = splat(x, along[0]), splat(x, along[1]), splat(x, along[2])
    return add_inner(state, couplings, (x, y, z), start)


@inline
def _slope(state: State, pack: int, here: Any, right: Any, below: Any, behind: Any) -> Vector:
    x, y, z = load_vector(state, state.factors, np.int64(state.borders[np.uint64(pack)]))
    if dimensions(state) == 3:
        z *= behind - here
    return x * (next_lanes(here, right) - here), y * (below - here), z


@inline
def image_slope(state: State, pack: int, cell: int) -> Vector:
    """``∇u``."""
    cells, at = state.cells, cell + IMAGE
    right = load(cells, at + locate(state, 1, 0))
    below = load(cells, at + locate(state, state.strides[0], 0))
    behind = load(cells, at + locate(state, state.strides[-1], 0))
    return _slope(state, pack, load(cells, at), right, below, behind)


@inline
def _certified(state: State, cell: int) -> Any:
    """``f + div v``."""
    return add_divergence(state, cell, load(state.cells, cell + DATA))


@inline
def _certified_slope(state: State, pack: int, cell: int) -> Vector:
    right = _certified(state, cell + locate(state, 1, 0))
    below = _certified(state, cell + locate(state, state.strides[0], 0))
    behind = _certified(state, cell + locate(state, state.strides[-1], 0))
    return _slope(state, pack, _certified(state, cell), right, below, behind)


@inline
def update_images(state: State, first: int, last: int, friction: Any) -> None:
    """``u ← u + θ (f + div v − u)`` on a range of packs."""
    for pack in range(first, last):
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            image = load(state.cells, cell + IMAGE)
            store(state.cells, cell + IMAGE, fma(friction, _certified(state, cell) - image, image))


@inline
def update_duals(state: State, first: int, last: int, step: Any) -> None:
    """``v ← P(v + σ∇u)`` on a range of packs."""
    cells, zero, one = state.cells, splat(step, 0), splat(step, 1)
    w = zero, zero, zero
    for pack in range(first, last):
        shrink = load(state.weight, pack * state.weight_stride)
        product = splat(step, 0 if given(state.linear) else TINY)
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            slope = image_slope(state, pack, cell)
            w = _add_scaled(step, slope, load_vector(state, cells, cell + DUAL))
            other = load_vector(state, cells, normal_at(state, cell)) if given(state.linear) else w
            product = add_inner(state, w, other, product)
            if given(state.multichannel):
                store_scaled(state, cell + DUAL, one, w)
        if given(state.linear):
            shrink = one / fma(step, shrink, one)
        else:
            shrink = minimum(over_sqrt(shrink, product), one)
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            if given(state.multichannel):
                w = load_vector(state, cells, cell + DUAL)
            if given(state.linear):
                normal = load_vector(state, cells, normal_at(state, cell))
                w = _add_scaled(zero - product, normal, w)
            store_scaled(state, cell + DUAL, shrink, w)


@inline
def linearise(state: State, first: int, last: int) -> None:
    """Find the normal, and put the compliance in the place of the weight, on a range of packs."""
    cells, step = state.cells, splat(state.cells, PROBE_STEP)
    zero, one = splat(step, 0), splat(step, 1)
    for pack in range(first, last):
        square = splat(step, TINY)
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            slope = _certified_slope(state, pack, cell)
            w = _add_scaled(step, slope, load_vector(state, cells, cell + DUAL))
            square = add_inner(state, w, w, square)
            store_scaled(state, normal_at(state, cell), one, w)
        length, weight = sqrt(square), load(state.weight, pack * LANES)
        store(state.weight, pack * LANES, maximum(length - weight, zero) / (step * weight))
        reciprocal = where_positive(length - weight, one / length)
        for channel in range(channel_count(state)):
            at = normal_at(state, locate(state, pack, channel))
            store_scaled(state, at, reciprocal, load_vector(state, cells, at))


@inline
def sum_errors(state: State, first: int, last: int) -> tuple[float, float]:
    """The gap (for a linear problem, u's squared change) and ``‖u‖²`` over a range of packs."""
    cells, zero = state.cells, splat(state.cells, 0)
    # With np.finfo here, loading the kernel from the cache would import SciPy.
    eps = 2.0**-23 if cells.itemsize == 4 else 2.0**-52
    allowance = splat(zero, 1 + GAP_ALLOWANCE * eps)
    errors = squares = widen(zero)
    for pack in range(first, last):
        error = square = norm = zero
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            if given(state.linear):
                here = load(cells, cell + IMAGE)
                change = here - load(cells, earlier_at(state, cell))
                store(cells, earlier_at(state, cell), here)
                error, square = fma(change, change, error), fma(here, here, square)
            else:
                here, slope = _certified(state, cell), _certified_slope(state, pack, cell)
                norm, square = add_inner(state, slope, slope, norm), fma(here, here, square)
                error = add_inner(state, slope, load_vector(state, cells, cell + DUAL), error)
        if not given(state.linear):
            error = allowance * load(state.weight, pack * state.weight_stride) * sqrt(norm) - error
        errors += widen(error)
        squares += widen(square)
    return total(errors), total(squares)


@inline
def to_residual(sums: Array, values: int, linear: bool) -> float:
    """Turn the pairs of sums of all blocks into the residual of a sample with so many values."""
    error = square = 0.0
    for at in range(0, len(sums), 2):
        error, square = error + sums[at], square + sums[at + 1]
    if linear:
        return math.sqrt(error / max(square, SMALLEST_SQUARE * values))
    return math.sqrt(max(error if error < square else square, 0.0) / values)
