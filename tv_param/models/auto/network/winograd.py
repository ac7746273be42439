"""A 3×3 convolution in a quarter of the multiplications: Winograd's F(4×4, 3×3).

Each 6×6 tile of the source is evaluated at six points along both axes, and so are the weights. The
36 products are then interpolated to 4×4 outputs. The points are 0, ±a, ±b and ∞.
"""

from typing import Any

import numpy as np

from tv_param.models.auto.network.layers import WIDTH
from tv_param.models.auto.network.product import PIXELS, accumulate
from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline
from tv_param.simd.packs import LANES, fma, load, splat, store

#: The side of a tile's outputs, and how many tiles are multiplied together.
TILE, TILES = 4, 24
#: These keep the transforms' coefficients smaller than the usual 1 and 2 do, and so the rounding.
_A, _B = 0.75, 1.5
#: The values of all tiles at one point. The extra cache line keeps the points in different sets.
_POINT = TILES * WIDTH + LANES
#: Each point's products take the place of the values at the point before.
ROOM = 37 * _POINT


def _weights_at_points() -> Array:
    points = np.array([0, _A, -_A, _B, -_B])
    scales = (points[:, None] - points + np.eye(5)).prod(1, keepdims=True)
    rows = np.vstack([np.vander(points, 3, increasing=True) / scales, [0, 0, 1]])
    return np.kron(rows, rows).astype(np.float32)


#: ``(36, 9)``, to be applied to the weights of the nine taps.
AT_POINTS = _weights_at_points()


@inline
def _evaluate(
    d0: Any, d1: Any, d2: Any, d3: Any, d4: Any, d5: Any, room: Array, at: int, step: int
) -> None:
    a, b, less_a, less_b = splat(d0, _A), splat(d0, _B), splat(d0, -(_A**2)), splat(d0, -(_B**2))
    even, odd = fma(less_b, d2, d4), fma(less_b, d1, d3)
    store(room, at, fma(less_a, fma(less_b, d0, d2), even))
    store(room, at + step, fma(a, odd, even))
    store(room, at + 2 * step, even - a * odd)
    store(room, at + 5 * step, fma(less_a, odd, fma(less_b, d3, d5)))
    even, odd = fma(less_a, d2, d4), b * fma(less_a, d1, d3)
    store(room, at + 3 * step, even + odd)
    store(room, at + 4 * step, even - odd)


@inline
def _interpolate(source: Array, at: int, step: int, target: Array, to: int, stride: int) -> None:
    m1, m2 = load(source, at + step), load(source, at + 2 * step)
    m3, m4 = load(source, at + 3 * step), load(source, at + 4 * step)
    even_a, odd_a, even_b, odd_b = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    last = fma(splat(m1, _B**3), odd_b, load(source, at + 5 * step))
    store(target, to, load(source, at) + even_a + even_b)
    store(target, to + stride, fma(splat(m1, _A), odd_a, splat(m1, _B) * odd_b))
    store(target, to + 2 * stride, fma(splat(m1, _A**2), even_a, splat(m1, _B**2) * even_b))
    store(target, to + 3 * stride, fma(splat(m1, _A**3), odd_a, last))


@inline
def convolve_tiles(
    source: Array,
    corner: int,
    pitch: int,
    rows: int,
    columns: int,
    weights: Array,
    room: Array,
    out: Array,
) -> None:
    """Write ``(TILE, TILE · TILES, WIDTH)`` outputs, of which those within the map are right.

    The first output lies over ``corner``, and ``pitch`` is the step to the next row. The map's
    border of zeros is so many ``rows`` and ``columns`` on. ``weights`` is ``(36, WIDTH, WIDTH)``.
    """
    tiles = min(TILES, -(-columns // TILE))
    for tile in range(tiles):
        for channel in range(0, WIDTH, LANES):
            home = _POINT + tile * WIDTH + channel
            for k in range(6):
                at = corner + min(TILE * tile + k - 1, columns) * WIDTH + channel
                d0, d1, d2 = load(source, at - pitch), load(source, at), load(source, at + pitch)
                d3 = load(source, at + min(2, rows) * pitch)
                d4 = load(source, at + min(3, rows) * pitch)
                d5 = load(source, at + min(4, rows) * pitch)
                _evaluate(d0, d1, d2, d3, d4, d5, out, k * LANES, 6 * LANES)
            for k in range(6):
                at = 6 * k * LANES
                d0, d1, d2 = load(out, at), load(out, at + LANES), load(out, at + 2 * LANES)
                d3, d4 = load(out, at + 3 * LANES), load(out, at + 4 * LANES)
                d5 = load(out, at + 5 * LANES)
                _evaluate(d0, d1, d2, d3, d4, d5, room, home + 6 * k * _POINT, _POINT)
    for point in range(36):
        for tile in range(0, tiles, PIXELS):
            at = point * _POINT + tile * WIDTH
            places = at, at + _POINT, point * WIDTH * WIDTH, WIDTH, WIDTH, 0
            accumulate(room, room, weights, places)  # type: ignore[call-arg]
    spare = 36 * _POINT
    for tile in range(tiles):
        for channel in range(0, WIDTH, LANES):
            at, to = tile * WIDTH + channel, TILE * tile * WIDTH + channel
            for k in range(6):
                _interpolate(room, at + k * _POINT, 6 * _POINT, room, spare + k * LANES, 6 * LANES)
            for k in range(TILE):
                _interpolate(
                    room, spare + 6 * k * LANES, LANES, out, to + k * TILE * TILES * WIDTH, WIDTH
                )
