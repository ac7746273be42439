"""One CPU kernel for every layer: a channels-last convolution, and what follows it."""

from enum import IntEnum

from tv_param.models.auto.network.elementary import log, sigmoid
from tv_param.models.auto.network.layers import WIDTH
from tv_param.models.auto.network.product import PIXELS, accumulate
from tv_param.models.auto.network.winograd import TILE, TILES, convolve_tiles
from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import (
    FLUSH_SUBNORMALS,
    LANES,
    fma,
    load,
    maximum,
    prefetch,
    splat,
    store,
    swap_float_mode,
)

#: Rows are taken in pieces of so many pixels.
STRIP = TILE * TILES
#: Maps are fetched so many pixels ahead. The processor does not foresee so many streams by itself.
_AHEAD = 24
#: The rows of ``grids``. Each has an array's start, and its steps by slice, row and pixel.
_SOURCE, _OTHER, _TARGET, _BASE, _ENERGY, _SCALE = range(6)


class Finish(IntEnum):
    """What becomes of a convolution's output y."""

    ADD = 0  # target = other + y
    ADD_RELU = 1  # target = other + max(y, 0)
    GATE = 2  # target = other · sigmoid(y)
    RESPOND = 3  # target = (other + y) · scale, and energy = base + log(1 + gain · target²)
    SQUARES = 4  # Each quarter of scale · other · y² is added to a pixel of a 2×2 block of target.


@inline
def _locate(grids: Array, grid: int, plane: int, row: int, column: int) -> tuple[int, int]:
    """The index of a pixel, and the step to the next."""
    step = grids[grid, 3]
    return grids[grid, 0] + plane * grids[grid, 1] + row * grids[grid, 2] + column * step, step


@kernel
def convolve(
    arrays: tuple[Array, ...],
    grids: Array,
    taps: Array,
    weights: Array,
    tiled: Array,
    shape: tuple[int, int, int],
    finish: int,
    gain: float,
    first: int,
    last: int,
    sums: Array,
    room: Array,
) -> None:
    """Compute the bands of ``TILE`` rows from ``first`` up to ``last``, counted through all slices.

    ``shape`` is the output's depth, height and width. ``weights`` holds the bias and then a row
    for each value that the taps read. A tap is a shift in slices, an offset within the source and
    a count of values. The source may be read a block past its end. ``tiled`` is empty, or adds a
    3×3 convolution by ``convolve_tiles``, which works in ``room``. ``sums`` holds a band's strip.
    """
    source, (depth, height, width) = arrays[0], shape
    mode, bands = swap_float_mode(FLUSH_SUBNORMALS), -(-height // TILE)
    for band in range(first, last):
        plane, top = band // bands, band % bands * TILE
        for left in range(0, width, STRIP):
            right = min(left + STRIP, width)
            if tiled.size:
                corner, pitch = _locate(grids, _SOURCE, plane, top, left)[0], grids[_SOURCE, 2]
                convolve_tiles(source, corner, pitch, height - top, width - left, tiled, room, sums)
            for row in range(top, min(top + TILE, height)):
                for column in range(left, right, PIXELS):
                    place, count = (plane, row, column), min(PIXELS, right - column)
                    home = ((row - top) * STRIP + column - left) * WIDTH if tiled.size else 0
                    _add_taps(source, grids, taps, weights, depth, place, sums, home, tiled.size)
                    _finish(arrays, grids, weights, finish, gain, place, count, sums, home)
    swap_float_mode(mode)


@inline
def _add_taps(
    source: Array,
    grids: Array,
    taps: Array,
    weights: Array,
    depth: int,
    place: tuple[int, int, int],
    sums: Array,
    home: int,
    begun: int,
) -> None:
    """For a block of pixels from ``place`` on. Their sums start at zero, unless ``begun``."""
    (plane, row, column), used = place, WIDTH
    for tap in range(len(taps)):
        shift, offset, count = taps[tap, 0], taps[tap, 1], taps[tap, 2]
        if 0 <= plane % depth + shift < depth:
            at, step = _locate(grids, _SOURCE, plane + shift, row, column)
            places = home, at + offset, used, step, count, begun
            accumulate(sums, source, weights, places)  # type: ignore[call-arg]
            begun = 1
        used += count * WIDTH


@inline
def _finish(
    arrays: tuple[Array, ...],
    grids: Array,
    bias: Array,
    finish: int,
    gain: float,
    place: tuple[int, int, int],
    count: int,
    sums: Array,
    home: int,
) -> None:
    """Write ``count`` pixels from ``place`` on, whose sums start at ``home``."""
    source, other, target, base, energy, scale = arrays
    zero, one, gains = splat(sums, 0), splat(sums, 1), splat(sums, gain)
    sources, source_step = _locate(grids, _SOURCE, *place)
    reads, read_step = _locate(grids, _OTHER, *place)
    writes, write_step = _locate(grids, _TARGET, *place)
    bases, base_step = _locate(grids, _BASE, *place)
    energies, energy_step = _locate(grids, _ENERGY, *place)
    scales, scale_step = _locate(grids, _SCALE, *place)
    for pixel in range(count):
        for channel in range(0, WIDTH, LANES):
            y = load(sums, home + pixel * WIDTH + channel) + load(bias, channel)
            x = load(other, reads + pixel * read_step + channel)
            at = writes + pixel * write_step + channel
            prefetch(other, reads + (pixel + _AHEAD) * read_step + channel)
            prefetch(target, at + _AHEAD * write_step)
            prefetch(source, sources + (pixel + _AHEAD) * source_step + channel)
            prefetch(energy, energies + (pixel + _AHEAD) * energy_step + channel)
            if finish == Finish.ADD:
                store(target, at, x + y)
            elif finish == Finish.ADD_RELU:
                store(target, at, x + maximum(y, zero))
            elif finish == Finish.GATE:
                store(target, at, x * sigmoid(y))
            elif finish == Finish.RESPOND:
                y = (x + y) * splat(y, scale[scales + pixel * scale_step])
                store(target, at, y)
                own = log(fma(gains * y, y, one))
                own += load(base, bases + pixel * base_step + channel)
                store(energy, energies + pixel * energy_step + channel, own)
            else:
                store(sums, home + pixel * WIDTH + channel, x * y * y)
    if finish == Finish.SQUARES:
        for quarter in range(4 * count):
            total = sums[home + quarter * (WIDTH // 4)]
            for term in range(1, WIDTH // 4):
                total += sums[home + quarter * (WIDTH // 4) + term]
            at = writes + (quarter >> 2) * 2 + (quarter >> 1 & 1) * (grids[_TARGET, 2] // 2)
            target[at + (quarter & 1)] += total * scale[scales + (quarter >> 2) * scale_step]
