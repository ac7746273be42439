"""Kernels that move samples between ordinary contiguous arrays and a ``State``."""

from typing import Any, NamedTuple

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
from tv_param.rof.backends.cpu.stencils import (
    add_divergence,
    add_inner,
    image_slope,
    load_vector,
    store_scaled,
)
from tv_param.rof.problem import TINY, Array, Summary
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
    where_positive,
    widen,
)


class Source(NamedTuple):
    """What is read into the cells, as flat arrays. Those that are absent are empty."""

    data: Array
    weight: Array
    offset: Array
    scale: Array
    start: Array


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
        v = load_vector(state, state.cells, locate(state, pack, channel) + DUAL)
        square = add_inner(state, v, v, square)
    shrink = minimum(over_sqrt(weight, square), splat(weight, 1))
    for channel in range(channel_count(state)):
        at = locate(state, pack, channel) + DUAL
        store_scaled(state, at, shrink, load_vector(state, state.cells, at))


@inline
def read_rows(
    state: State, source: Source, mapped: bool, sample: int, first: int, last: int
) -> None:
    """Normalise a range of a sample's rows into the state."""
    cells, zero = state.cells, splat(state.cells, 0)
    weight, unit = zero, splat(zero, 1 / source.scale[sample] if source.scale.size else 1.0)
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            inside = np.uint16((1 << min(count, LANES)) - 1)
            if source.weight.size:
                if mapped:
                    weight = unit * load_some(source.weight, sample * _pixels(state) + pixel, count)
                else:
                    weight = unit * splat(zero, source.weight[sample])
                if state.weight_stride or pack == 0:  # Threads must not fight over a single one.
                    store(state.weight, pack * state.weight_stride, weight)
            for channel in range(channel_count(state)):
                cell, image = locate(state, pack, channel), sample * state.channels + channel
                data = load_some(source.data, image * _pixels(state) + pixel, count)
                if source.offset.size:
                    data = masked(inside, data - splat(zero, source.offset[image]))
                store(cells, cell + DATA, data * unit)
                store(cells, cell + IMAGE, data * unit)
                if given(state.linear):
                    store(cells, earlier_at(state, cell), zero)
                for component in range(dimensions(state)):
                    part = zero
                    if source.start.size:
                        index = _field_index(state, image, component, pixel)
                        factor = load(state.factors, state.borders[pack] + component * LANES)
                        part = where_positive(factor, load_some(source.start, index, count) * unit)
                    store(cells, cell + DUAL + component * LANES, part)
            if source.start.size:
                _project_start(state, pack, weight)


@inline
def write_rows(
    state: State, source: Source, images: Array, duals: Array, sample: int, first: int, last: int
) -> None:
    """Write a range of rows of a ``Solution``'s image, and of its dual if that is wanted."""
    cells, zero = state.cells, splat(state.cells, 0)
    scale = splat(zero, source.scale[sample] if source.scale.size else 1.0)
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            across = zero
            for channel in range(channel_count(state)):
                cell, image = locate(state, pack, channel), sample * state.channels + channel
                index = image * _pixels(state) + pixel
                if given(state.linear):
                    store_some(images, index, count, load(cells, cell + IMAGE) * scale)
                    normal = load_vector(state, cells, normal_at(state, cell))
                    across = add_inner(state, normal, image_slope(state, pack, cell), across)
                    continue
                data = load_some(source.data, index, count)
                store_some(
                    images, index, count, fma(add_divergence(state, cell, zero), scale, data)
                )
                for component in range(dimensions(state) if duals.size else 0):
                    part = load(cells, cell + DUAL + component * LANES) * scale
                    store_some(duals, _field_index(state, image, component, pixel), count, part)
            if given(state.linear):
                store_some(duals, sample * _pixels(state) + pixel, count, zero - across * scale)


@kernel
def summarise_samples(values: Array, length: int, first: int, last: int, summary: Summary) -> None:
    """Fill a range of a ``Summary``, for channels of ``length`` values."""
    low, high, mean = summary
    channels = mean.shape[1]
    for sample in range(first, last):
        least = greatest = values[sample * channels * length]
        lows = highs = splat(values, least)
        for channel in range(channels):
            start = (sample * channels + channel) * length
            whole = start + length - length % LANES
            sums = widen(splat(values, 0))
            for index in range(start, whole, LANES):
                pack = load(values, index)
                lows, highs, sums = minimum(pack, lows), maximum(pack, highs), sums + widen(pack)
            accumulated = total(sums)
            for index in range(whole, start + length):
                least, greatest = min(least, values[index]), max(greatest, values[index])
                accumulated += values[index]
            mean[sample, channel] = accumulated / length
        for index in range(LANES):
            least, greatest = min(least, lane(lows, index)), max(greatest, lane(highs, index))
        low[sample], high[sample] = least, greatest
