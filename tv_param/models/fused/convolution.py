"""One kernel for every layer: a channels-last convolution, and what follows it, row by row."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from tv_param.models.fused.elementary import log, sigmoid
from tv_param.rof.backends.simd import LANES, fma, inline, kernel, load, maximum, splat, store

#: Two packs of channels for eight pixels fill half of the 32 registers.
CHANNELS = 2 * LANES
PIXELS = 8


class Finish(IntEnum):
    """What becomes of a convolution's output y."""

    ADD = 0  # target = other + y
    ADD_RELU = 1  # target = other + max(y, 0)
    GATE = 2  # target = other · sigmoid(y)
    RESPOND = 3  # target = other + y, and energy += log(1 + gain · target²)


class Grid(NamedTuple):
    """Where the pixels of a feature map lie in the shared memory."""

    start: int
    row: int
    pixel: int


class Layer(NamedTuple):
    weights: np.ndarray  # (kernel rows, kernel columns · input channels, CHANNELS)
    bias: np.ndarray
    source: Grid  # the top left of each output pixel's window
    source_row: int  # from one row of the window to the next
    target: Grid
    other: Grid
    energy: Grid
    finish: int
    gain: float
    columns: int


@inline
def _accumulate(sums: Any, weight: Any, memory: Any, at: int, step: int) -> Any:
    return (
        fma(_repeat(memory, at), weight, sums[0]),
        fma(_repeat(memory, at + step), weight, sums[1]),
        fma(_repeat(memory, at + 2 * step), weight, sums[2]),
        fma(_repeat(memory, at + 3 * step), weight, sums[3]),
        fma(_repeat(memory, at + 4 * step), weight, sums[4]),
        fma(_repeat(memory, at + 5 * step), weight, sums[5]),
        fma(_repeat(memory, at + 6 * step), weight, sums[6]),
        fma(_repeat(memory, at + 7 * step), weight, sums[7]),
    )


@inline
def _repeat(memory: Any, at: int) -> Any:
    return splat(memory, memory[np.uint64(at)])


@inline
def _locate(grid: Grid, row: int, column: int) -> int:
    return grid.start + row * grid.row + column * grid.pixel


@inline
def _finish(memory: Any, layer: Layer, row: int, column: int, channel: int, y: Any) -> None:
    other = load(memory, _locate(layer.other, row, column) + channel)
    if layer.finish == Finish.GATE:
        result = other * sigmoid(y)
    elif layer.finish == Finish.ADD_RELU:
        result = other + maximum(y, splat(y, 0))
    else:
        result = other + y
    store(memory, _locate(layer.target, row, column) + channel, result)
    if layer.finish == Finish.RESPOND:
        at = _locate(layer.energy, row, column) + channel
        energy = log(fma(splat(y, layer.gain) * result, result, splat(y, 1)))
        store(memory, at, load(memory, at) + energy)


@kernel
def convolve(memory: np.ndarray, layer: Layer, first: int, last: int, outputs: np.ndarray) -> None:
    """Compute a range of rows. ``outputs`` is scratch for one row, rounded up to whole blocks."""
    kernel_rows, run, _ = layer.weights.shape
    for row in range(first, last):
        for column in range(0, layer.columns, PIXELS):
            a, b = load(layer.bias, 0), load(layer.bias, LANES)
            low, high = (a, a, a, a, a, a, a, a), (b, b, b, b, b, b, b, b)
            for tap in range(kernel_rows):
                window = _locate(layer.source, row, column) + tap * layer.source_row
                for index in range(run):
                    at = (tap * run + index) * CHANNELS
                    a, b = load(layer.weights, at), load(layer.weights, at + LANES)
                    low = _accumulate(low, a, memory, window + index, layer.source.pixel)
                    high = _accumulate(high, b, memory, window + index, layer.source.pixel)
            for pixel in range(PIXELS):
                store(outputs, (column + pixel) * CHANNELS, low[pixel])
                store(outputs, (column + pixel) * CHANNELS + LANES, high[pixel])
        for column in range(layer.columns):
            for channel in range(0, CHANNELS, LANES):
                y = load(outputs, column * CHANNELS + channel)
                _finish(memory, layer, row, column, channel, y)
