"""The arithmetic of the iteration, on one pack of pixels at a time.

Vectors are ``(x, y, z)`` tuples of packs. In 2-D, z is a constant zero that compiles away.
Weights, norms and inner products are vectors too. If isotropic, all three are one value.
"""

import math
from typing import Any

import numpy as np

from tv_param.rof.backends.cpu.state import (
    DATA,
    DUAL,
    IMAGE,
    State,
    boxed,
    channel_count,
    dimensions,
    earlier_at,
    locate,
    norm_count,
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
def store_vector(state: State, at: int, vector: Vector) -> None:
    store(state.cells, at, vector[0])
    store(state.cells, at + LANES, vector[1])
    if dimensions(state) == 3:
        store(state.cells, at + 2 * LANES, vector[2])


@inline
def thrice(value: Any) -> Vector:
    return value, value, value


@inline
def _by_norm(state: State, x: Any, y: Any, z: Any) -> Vector:
    """If isotropic, the work for y and z compiles away."""
    return (x, y, z) if given(state.anisotropic) else (x, x, x)


@inline
def load_weight(state: State, pack: int) -> Vector:
    if given(state.anisotropic):
        return load_vector(state, state.weight, pack * state.weight_stride)
    return thrice(load(state.weight, pack * state.weight_stride))


@inline
def _add_inner(state: State, a: Vector, b: Vector, start: Any) -> Any:
    planar = fma(a[1], b[1], fma(a[0], b[0], start))
    return fma(a[2], b[2], planar) if dimensions(state) == 3 else planar


@inline
def add_products(state: State, a: Vector, b: Vector, start: Vector) -> Vector:
    """For each component, ``start`` plus the product over all that share its norm."""
    if given(state.anisotropic):
        return _fma(a, b, start)
    return thrice(_add_inner(state, a, b, start[0]))


@inline
def _fma(a: Vector, b: Vector, c: Vector) -> Vector:
    return fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1]), fma(a[2], b[2], c[2])


@inline
def times(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inline
def project(state: State, w: Vector, weight: Vector, square: Vector) -> Vector:
    """One channel of ``P(w)``, given the squared norms over all channels."""
    if boxed(state):
        return _clip(w[0], weight[0]), _clip(w[1], weight[1]), _clip(w[2], weight[2])
    x, y = _shrink(weight[0], square[0]), _shrink(weight[1], square[1])
    return times(_by_norm(state, x, y, _shrink(weight[2], square[2])), w)


@inline
def _shrink(weight: Any, square: Any) -> Any:
    return minimum(over_sqrt(weight, square), splat(weight, 1))


@inline
def _clip(value: Any, bound: Any) -> Any:
    return maximum(minimum(value, bound), splat(bound, 0) - bound)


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
    return _add_inner(state, couplings, (x, y, z), start)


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
    w = thrice(zero)
    for pack in range(first, last):
        weight = load_weight(state, pack)
        product = thrice(splat(step, 0 if given(state.linear) else TINY))
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            slope = image_slope(state, pack, cell)
            w = _fma(thrice(step), slope, load_vector(state, cells, cell + DUAL))
            other = load_vector(state, cells, normal_at(state, cell)) if given(state.linear) else w
            product = add_products(state, w, other, product)
            if given(state.multichannel):
                store_vector(state, cell + DUAL, w)
        # What is the same for all channels is hoisted out of this loop.
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            if given(state.multichannel):
                w = load_vector(state, cells, cell + DUAL)
            if given(state.linear):
                normal = load_vector(state, cells, normal_at(state, cell))
                w = _fma((zero - product[0], zero - product[1], zero - product[2]), normal, w)
                x, y, z = _fma(thrice(step), weight, thrice(one))
                w = times(_by_norm(state, one / x, one / y, one / z), w)
            else:
                w = project(state, w, weight, product)
            store_vector(state, cell + DUAL, w)


@inline
def linearise(state: State, first: int, last: int) -> None:
    """Find the normal, and put the compliance in the place of the weight, on a range of packs."""
    cells, step = state.cells, splat(state.cells, PROBE_STEP)
    for pack in range(first, last):
        square = thrice(splat(step, TINY))
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            slope = _certified_slope(state, pack, cell)
            w = _fma(thrice(step), slope, load_vector(state, cells, cell + DUAL))
            square = add_products(state, w, w, square)
            store_vector(state, normal_at(state, cell), w)
        at = pack * state.weight_stride
        x = y = z = _comply(state, at, square[0])
        if norm_count(state) > 1:
            y = _comply(state, at + LANES, square[1])
        if norm_count(state) > 2:
            z = _comply(state, at + 2 * LANES, square[2])
        for channel in range(channel_count(state)):
            at = normal_at(state, locate(state, pack, channel))
            store_vector(state, at, times((x, y, z), load_vector(state, cells, at)))


@inline
def _comply(state: State, at: int, square: Any) -> Any:
    """Turn one weight into its compliance. Returns ``1 / |w|`` on edges, and zero elsewhere."""
    length, weight = sqrt(square), load(state.weight, at)
    excess = maximum(length - weight, splat(square, 0))
    store(state.weight, at, excess / (splat(square, PROBE_STEP) * weight))
    return where_positive(excess, splat(square, 1) / length)


@inline
def sum_errors(state: State, first: int, last: int) -> tuple[float, float]:
    """The gap (for a linear problem, u's squared change) and ``‖u‖²`` over a range of packs."""
    cells, zero = state.cells, splat(state.cells, 0)
    # With np.finfo here, loading the kernel from the cache would import SciPy.
    eps = 2.0**-23 if cells.itemsize == 4 else 2.0**-52
    allowance = splat(zero, 1.0 if boxed(state) else 1 + GAP_ALLOWANCE * eps)
    errors = squares = widen(zero)
    for pack in range(first, last):
        error = square = zero
        norm = paid = thrice(zero)
        for channel in range(channel_count(state)):
            cell = locate(state, pack, channel)
            if given(state.linear):
                here = load(cells, cell + IMAGE)
                change = here - load(cells, earlier_at(state, cell))
                store(cells, earlier_at(state, cell), here)
                error, square = fma(change, change, error), fma(here, here, square)
            else:
                here, slope = _certified(state, cell), _certified_slope(state, pack, cell)
                norm, square = add_products(state, slope, slope, norm), fma(here, here, square)
                paid = add_products(state, slope, load_vector(state, cells, cell + DUAL), paid)
        if not given(state.linear):
            weight = load_weight(state, pack)
            for k in range(norm_count(state)):
                error += allowance * weight[k] * sqrt(norm[k]) - paid[k]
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
