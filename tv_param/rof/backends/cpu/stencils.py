"""The arithmetic of the iteration, on one pack of pixels at a time.

Vectors are ``(x, y, z)`` tuples of packs. In 2-D, z is a constant zero that compiles away.
"""

import math
from typing import Any

import numpy as np

from tv_param.rof.backends.cpu.state import State, channel_count, dimensions, locate
from tv_param.rof.problem import GAP_ALLOWANCE, SMALLEST_SQUARE, TINY, Array, coefficients
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import (
    LANES,
    fma,
    given,
    load,
    masked,
    minimum,
    next_lanes,
    over_sqrt,
    previous_lanes,
    splat,
    sqrt,
    store,
    total,
    widen,
)

Vector = tuple[Any, Any, Any]
#: Errors are summed in blocks of this many packs, so that no sum depends on the threads.
BLOCK_PACKS = 256
_coefficients = inline(coefficients)


@inline
def load_vector(state: State, plane: Array, at: int) -> Vector:
    z = load(plane, at + 3 * LANES) if dimensions(state) == 3 else splat(plane, 0)
    return load(plane, at + LANES), load(plane, at + 2 * LANES), z


@inline
def store_vector(state: State, plane: Array, at: int, vector: Vector) -> None:
    store(plane, at + LANES, vector[0])
    store(plane, at + 2 * LANES, vector[1])
    if dimensions(state) == 3:
        store(plane, at + 3 * LANES, vector[2])


@inline
def add_inner(state: State, a: Vector, b: Vector, start: Any) -> Any:
    planar = fma(a[1], b[1], fma(a[0], b[0], start))
    return fma(a[2], b[2], planar) if dimensions(state) == 3 else planar


@inline
def add_scaled(factor: Any, a: Vector, b: Vector) -> Vector:
    return fma(factor, a[0], b[0]), fma(factor, a[1], b[1]), fma(factor, a[2], b[2])


@inline
def _couplings(state: State, factor: float) -> Vector:
    (x, y, z), like = state.couplings, state.current
    return splat(like, factor * x), splat(like, factor * y), splat(like, factor * z)


@inline
def add_divergence(state: State, plane: Array, at: int, start: Any) -> Any:
    """Vectors are zero on the far borders, so reading across a border adds nothing."""
    x, y, z = load_vector(state, plane, at)
    left = previous_lanes(load(plane, at + locate(state, -1, 0) + LANES), x)
    above = load(plane, at - locate(state, state.strides[0], 0) + 2 * LANES)
    if dimensions(state) == 3:
        z -= load(plane, at - locate(state, state.strides[-1], 0) + 3 * LANES)
    return add_inner(state, _couplings(state, 1.0), (x - left, y - above, z), start)


@inline
def _differences(state: State, pack: int, here: Any, right: Any, below: Any, behind: Any) -> Vector:
    first = np.uint64(pack * dimensions(state))
    x = masked(state.borders[first], next_lanes(here, right) - here)
    y = masked(state.borders[first + np.uint64(1)], below - here)
    if dimensions(state) == 3:
        return x, y, masked(state.borders[first + np.uint64(2)], behind - here)
    return x, y, splat(here, 0)


@inline
def _ascend(state: State, pack: int, at: int, steps: Vector) -> Vector:
    """``y + τ∇u``, where ``steps`` is τ over each spacing."""
    ahead = state.ahead
    slope = _differences(
        state,
        pack,
        load(ahead, at),
        load(ahead, at + locate(state, 1, 0)),
        load(ahead, at + locate(state, state.strides[0], 0)),
        load(ahead, at + locate(state, state.strides[-1], 0)),
    )
    x, y, z = load_vector(state, ahead, at)
    return fma(steps[0], slope[0], x), fma(steps[1], slope[1], y), fma(steps[2], slope[2], z)


@inline
def update_images(state: State, first: int, last: int) -> None:
    """``u ← f + div y`` on a range of packs."""
    for pack in range(first, last):
        for channel in range(channel_count(state)):
            at = locate(state, pack, channel)
            store(state.ahead, at, add_divergence(state, state.ahead, at, load(state.current, at)))


@inline
def update_duals(state: State, first: int, last: int, count: int) -> None:
    """``v ← P(y + τ∇u)``, then extrapolate ``y``, on a range of packs."""
    x, y, z = state.couplings
    scalars = _coefficients(count, x * x + y * y + z * z)
    steps, momentum = _couplings(state, scalars[0]), splat(state.ahead, scalars[1])
    for pack in range(first, last):
        product = splat(momentum, 0 if given(state.linear) else TINY)
        for channel in range(channel_count(state)):
            at = locate(state, pack, channel)
            w = _ascend(state, pack, at, steps)
            other = load_vector(state, state.edges, at) if given(state.linear) else w
            product = add_inner(state, w, other, product)
        shrink = load(state.weight, pack * state.weight_stride)
        if not given(state.linear):
            shrink = minimum(over_sqrt(shrink, product), splat(shrink, 1))
        for channel in range(channel_count(state)):
            at = locate(state, pack, channel)
            w = _ascend(state, pack, at, steps)
            if given(state.linear):
                w = add_scaled(splat(product, 0) - product, load_vector(state, state.edges, at), w)
            old = load_vector(state, state.current, at)
            new = shrink * w[0], shrink * w[1], shrink * w[2]
            move = new[0] - old[0], new[1] - old[1], new[2] - old[2]
            store_vector(state, state.current, at, new)
            store_vector(state, state.ahead, at, add_scaled(momentum, move, new))


@inline
def _image(state: State, at: int) -> Any:
    return add_divergence(state, state.current, at, load(state.current, at))


@inline
def _sum_block(state: State, first: int, last: int) -> tuple[float, float]:
    """The gap (for a linear problem, u's squared change) and ``‖u‖²`` over a range of packs."""
    zero = splat(state.current, 0)
    # With np.finfo here, loading the kernel from the cache would import SciPy.
    eps = 2.0**-23 if state.current.itemsize == 4 else 2.0**-52
    allowance = splat(zero, 1 + GAP_ALLOWANCE * eps)
    errors = squares = widen(zero)
    along = _couplings(state, 1.0)
    for pack in range(first, last):
        error = square = norm = zero
        for channel in range(channel_count(state)):
            at = locate(state, pack, channel)
            here = _image(state, at)
            square = fma(here, here, square)
            if given(state.linear):
                change = here - load(state.edges, at)
                error = fma(change, change, error)
                store(state.edges, at, here)
            else:
                slope = _differences(
                    state,
                    pack,
                    here,
                    _image(state, at + locate(state, 1, 0)),
                    _image(state, at + locate(state, state.strides[0], 0)),
                    _image(state, at + locate(state, state.strides[-1], 0)),
                )
                slope = along[0] * slope[0], along[1] * slope[1], along[2] * slope[2]
                norm = add_inner(state, slope, slope, norm)
                error = add_inner(state, slope, load_vector(state, state.current, at), error)
        if not given(state.linear):
            error = allowance * load(state.weight, pack * state.weight_stride) * sqrt(norm) - error
        errors += widen(error)
        squares += widen(square)
    return total(errors), total(squares)


@kernel
def sum_errors(state: State, first: int, last: int, sums: Array) -> None:
    """Fill a range of the rows of ``sums``, which is ``(blocks, 2)``."""
    for block in range(first, last):
        stop = min(state.packs, (block + 1) * BLOCK_PACKS)
        sums[block, 0], sums[block, 1] = _sum_block(state, block * BLOCK_PACKS, stop)


@kernel
def to_residual(sums: Array, values: int, linear: bool) -> float:
    """Turn the sums of all blocks into the residual of a sample with so many values."""
    error = square = 0.0
    for block in range(len(sums)):
        error, square = error + sums[block, 0], square + sums[block, 1]
    if linear:
        return math.sqrt(error / max(square, SMALLEST_SQUARE * values))
    return math.sqrt(max(error if error < square else square, 0.0) / values)
