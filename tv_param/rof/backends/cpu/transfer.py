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
    norm_count,
    normal_at,
)
from tv_param.rof.backends.cpu.stencils import (
    Vector,
    add_divergence,
    add_products,
    image_slope,
    load_vector,
    project,
    store_vector,
    thrice,
    times,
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
    splat,
    store,
    store_some,
    total,
    where_positive,
    widen,
)


class FlatProblem(NamedTuple):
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
def _weight_plane(state: State, sample: int, component: int) -> int:
    return (sample + 1) * norm_count(state) - 1 - component


@inline
def _read_plane(
    state: State, weights: Array, mapped: bool, plane: int, pixel: int, count: int
) -> Any:
    if mapped:
        return load_some(weights, plane * _pixels(state) + pixel, count)
    return splat(weights, weights[plane])


@inline
def _read_weight(
    state: State, weights: Array, mapped: bool, sample: int, pixel: int, count: int
) -> Vector:
    plane = _weight_plane(state, sample, 0)
    x = y = z = _read_plane(state, weights, mapped, plane, pixel, count)
    if norm_count(state) > 1:
        y = _read_plane(state, weights, mapped, plane - 1, pixel, count)
    if norm_count(state) > 2:
        z = _read_plane(state, weights, mapped, plane - 2, pixel, count)
    return x, y, z


@inline
def _project_start(state: State, pack: int, weight: Vector) -> None:
    square = thrice(splat(state.cells, TINY))
    for channel in range(channel_count(state)):
        v = load_vector(state, state.cells, locate(state, pack, channel) + DUAL)
        square = add_products(state, v, v, square)
    for channel in range(channel_count(state)):
        at = locate(state, pack, channel) + DUAL
        store_vector(state, at, project(state, load_vector(state, state.cells, at), weight, square))


@inline
def read_rows(
    state: State, source: FlatProblem, mapped: bool, sample: int, first: int, last: int
) -> None:
    """Normalise a range of a sample's rows into the state."""
    cells, zero = state.cells, splat(state.cells, 0)
    unit = splat(zero, 1 / source.scale[sample] if source.scale.size else 1.0)
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            inside = np.uint16((1 << min(count, LANES)) - 1)
            weight = thrice(zero)
            if source.weight.size:
                weight = _read_weight(state, source.weight, mapped, sample, pixel, count)
                weight = times(thrice(unit), weight)
                if state.weight_stride or pack == 0:  # Threads must not fight over a single one.
                    for k in range(norm_count(state)):
                        store(state.weight, pack * state.weight_stride + k * LANES, weight[k])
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
    state: State,
    source: FlatProblem,
    images: Array,
    duals: Array,
    sample: int,
    first: int,
    last: int,
) -> None:
    """Write a range of rows of a ``Solution``'s image, and of its dual if that is wanted."""
    cells, zero = state.cells, splat(state.cells, 0)
    scale = splat(zero, source.scale[sample] if source.scale.size else 1.0)
    for row in range(first, last):
        for column in range(state.strides[0]):
            pack = row * state.strides[0] + column
            pixel, count = row * state.width + column * LANES, state.width - column * LANES
            across = thrice(zero)
            for channel in range(channel_count(state)):
                cell, image = locate(state, pack, channel), sample * state.channels + channel
                index = image * _pixels(state) + pixel
                if given(state.linear):
                    store_some(images, index, count, load(cells, cell + IMAGE) * scale)
                    normal = load_vector(state, cells, normal_at(state, cell))
                    across = add_products(state, normal, image_slope(state, pack, cell), across)
                    continue
                data = load_some(source.data, index, count)
                store_some(
                    images, index, count, fma(add_divergence(state, cell, zero), scale, data)
                )
                for component in range(dimensions(state) if duals.size else 0):
                    part = load(cells, cell + DUAL + component * LANES) * scale
                    store_some(duals, _field_index(state, image, component, pixel), count, part)
            for k in range(norm_count(state) if given(state.linear) else 0):
                index = _weight_plane(state, sample, k) * _pixels(state) + pixel
                store_some(duals, index, count, zero - across[k] * scale)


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
