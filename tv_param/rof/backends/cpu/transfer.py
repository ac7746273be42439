"""Kernels that move samples between ordinary contiguous arrays and a ``State``."""

from typing import Any, NamedTuple

import numpy as np

from tv_param.rof.backends.cpu.state import State, channel_count, dimensions, locate
from tv_param.rof.backends.cpu.stencils import add_divergence, add_inner, load_vector, store_vector
from tv_param.rof.problem import TINY, Array
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import (
    LANES,
    fma,
    given,
    lane,
    load,
    load_some,
    masked,
    maximum,
    minimum,
    over_sqrt,
    splat,
    store,
    store_some,
    total,
    widen,
)


class Batch(NamedTuple):
    """A problem and its solution as flat arrays. Those that are absent are empty."""

    data: Array
    weight: Array
    offset: Array
    scale: Array
    field: Array  # the start, or the normal of a linear problem
    image: Array
    dual: Array


@inline
def _pixels(state: State) -> int:
    return state.packs // state.strides[0] * state.width


@inline
def _field_index(state: State, image: int, component: int, pixel: int) -> int:
    """Tensors list components outermost axis first, and the state x first."""
    return ((image + 1) * dimensions(state) - 1 - component) * _pixels(state) + pixel


@inline
def _project_start(state: State, pack: int, weight: Any) -> None:
    square = splat(weight, TINY)
    for channel in range(channel_count(state)):
        v = load_vector(state, state.current, locate(state, pack, channel))
        square = add_inner(state, v, v, square)
    shrink = minimum(over_sqrt(weight, square), splat(weight, 1))
    for channel in range(channel_count(state)):
        at = locate(state, pack, channel)
        v = load_vector(state, state.current, at)
        v = shrink * v[0], shrink * v[1], shrink * v[2]
        store_vector(state, state.current, at, v)
        store_vector(state, state.ahead, at, v)


@kernel
def read_rows(state: State, batch: Batch, sample: int, first: int, last: int) -> None:
    """Normalise a range of a sample's rows into the state."""
    zero, one = splat(batch.data, 0), splat(batch.data, 1)
    unit = splat(zero, 1 / batch.scale[sample])
    conversion = one if given(state.linear) else unit
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            inside = np.uint16((1 << min(count, LANES)) - 1)
            if state.weight_stride:
                weight = load_some(batch.weight, sample * _pixels(state) + pixel, count)
            else:
                weight = splat(zero, batch.weight[sample])
            store(state.weight, pack * state.weight_stride, weight * conversion)
            for channel in range(channel_count(state)):
                at, image = locate(state, pack, channel), sample * state.channels + channel
                data = load_some(batch.data, image * _pixels(state) + pixel, count)
                centred = masked(inside, data - splat(zero, batch.offset[image]))
                store(state.current, at, centred * unit)
                store_vector(state, state.current, at, (zero, zero, zero))
                store_vector(state, state.ahead, at, (zero, zero, zero))
                plane = state.edges if given(state.linear) else state.current
                if given(state.linear):
                    store(plane, at, zero)
                for component in range(dimensions(state) if batch.field.size else 0):
                    part = load_some(
                        batch.field, _field_index(state, image, component, pixel), count
                    )
                    part = masked(state.borders[pack * dimensions(state) + component], part)
                    store(plane, at + (1 + component) * LANES, part * conversion)
            if batch.field.size and not given(state.linear):
                _project_start(state, pack, weight * unit)


@kernel
def write_rows(state: State, batch: Batch, sample: int, first: int, last: int) -> None:
    """Write a range of rows of the image, and of the dual if it is wanted."""
    scale = splat(batch.data, batch.scale[sample])
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            for channel in range(channel_count(state)):
                at, image = locate(state, pack, channel), sample * state.channels + channel
                index = image * _pixels(state) + pixel
                data = load_some(batch.data, index, count)
                result = fma(add_divergence(state, state.current, at, splat(data, 0)), scale, data)
                store_some(batch.image, index, count, result)
                for component in range(dimensions(state) if batch.dual.size else 0):
                    part = load(state.current, at + (1 + component) * LANES) * scale
                    store_some(
                        batch.dual, _field_index(state, image, component, pixel), count, part
                    )


@kernel
def summarise_runs(values: Array, length: int, first: int, last: int, out: Array) -> None:
    """Write the minimum, maximum and mean of each run of ``length`` values to a column."""
    for run in range(first, last):
        start, stop = run * length, (run + 1) * length
        whole = stop - length % LANES
        lows = highs = splat(values, values[start])
        sums = widen(splat(values, 0))
        for index in range(start, whole, LANES):
            pack = load(values, index)
            lows, highs, sums = minimum(pack, lows), maximum(pack, highs), sums + widen(pack)
        low, high, accumulated = values[start], values[start], total(sums)
        for index in range(LANES):
            low, high = min(low, lane(lows, index)), max(high, lane(highs, index))
        for index in range(whole, stop):
            low, high = min(low, values[index]), max(high, values[index])
            accumulated += values[index]
        out[0, run], out[1, run], out[2, run] = low, high, accumulated / length
