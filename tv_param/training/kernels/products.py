"""Products with the features of many patches, ``(B, F)``, fused in Numba.

BLAS gains little from a triangle or from symmetry at this size, and reads the features once for
each product. Here one tile of six rows and a pack of columns serves them all; it fits the registers
of AVX2. Its right factor lies in *panels*, ``(columns / 16, rows, 16)``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tv_param.rof.backends import backend_name
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import LANES, fma, load, load_some, prefetch, splat, store, total
from tv_param.simd.threads import run_all, split_evenly

TILE = 6
# Patches at a time. Their features stay in the level-2 cache between two uses.
BLOCK = 16 * TILE
# With fewer features, most of a tile would be padding.
MIN_FEATURES = 32
# Less work than this does not repay waking a thread.
MIN_VALUES_A_THREAD = 1 << 17


def suits(features: Tensor) -> bool:
    is_wide = features.ndim == 2 and features.shape[1] >= MIN_FEATURES
    return is_wide and backend_name(features.device) == "numba"


def evaluate(features: Tensor, factor: Tensor, out: Tensor) -> None:
    """``out = zᵀ L Lᵀ z`` for a factor ``L``, ``(F, r)``, with zeros above its diagonal."""
    run = partial(_evaluate, _to_panels(factor))
    _share(run, features, out.view(-1))


def gram(features: Tensor, weights: Tensor) -> Tensor:
    """``Σ weight · z zᵀ``, of which only the upper triangle is right."""
    return _sum_of_products(_gram, features.shape[1], features, weights.flatten())[0]


def tabulated(
    factor: Tensor, knots: Tensor, features: Tensor, unit: Tensor, table: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """``Σ φ(α)`` and ``Σ φ′(α) z zᵀ L`` at ``α = zᵀ L Lᵀ z``, for the φ of ``SlopeTables``."""
    run = partial(_tabulated, _to_panels(factor), knots.numpy())
    product, value = _sum_of_products(run, factor.shape[1], features, unit, table, shift)
    return product.new_tensor(value, dtype=torch.float64), product


def _to_panels(matrix: Tensor) -> Any:
    padded = pad(matrix, (0, -matrix.shape[1] % LANES))
    return padded.unflatten(1, (-1, LANES)).transpose(0, 1).contiguous().numpy()


def _share(function: Callable[..., Any], *tensors: Tensor) -> list[Any]:
    """Give each thread a span of the patches."""
    arrays = [tensor.contiguous().numpy() for tensor in tensors]
    threads = min(torch.get_num_threads(), arrays[0].size // MIN_VALUES_A_THREAD)
    spans = split_evenly(len(arrays[0]), threads)
    return run_all([partial(function, *(a[start:stop] for a in arrays)) for start, stop in spans])


def _sum_of_products(
    function: Callable[..., float], columns: int, features: Tensor, *others: Tensor
) -> tuple[Tensor, float]:
    """Run a kernel that adds to an ``(F, columns)`` matrix and returns a number, and sum both."""
    size, panels = features.shape[1], -(-columns // LANES)

    def part(*arrays: Any) -> tuple[Tensor, float]:
        sums = features.new_zeros(panels, size, LANES)
        return sums, function(
            features.new_empty(panels, BLOCK, LANES).numpy(), sums.numpy(), *arrays
        )

    parts = _share(part, features, *others)
    sums = sum((matrix for matrix, _ in parts[1:]), parts[0][0])
    return sums.transpose(0, 1).flatten(1)[:, :columns], sum(value for _, value in parts)


@inline
def _broadcast(array: Any, index: int) -> Any:
    return splat(array, array.flat[np.uint64(index)])


@inline
def _tile(
    left: Any, at: int, rows: int, across: int, along: int, right: Any, start: int, depth: int
) -> Any:
    """Six packs ``Σ_k left[at + row · across + k · along] · right[k]``, at flat indices.

    Only so many ``rows`` are read, and the rest repeat the last.
    """
    a = b = c = d = e = f = splat(right, 0)
    last = (rows - 1) * across
    to_b, to_c, to_d = min(across, last), min(2 * across, last), min(3 * across, last)
    to_e, to_f = min(4 * across, last), min(5 * across, last)
    for k in range(depth):
        pack, here = load(right, start + k * LANES), at + k * along
        a = fma(_broadcast(left, here), pack, a)
        b = fma(_broadcast(left, here + to_b), pack, b)
        c = fma(_broadcast(left, here + to_c), pack, c)
        d = fma(_broadcast(left, here + to_d), pack, d)
        e = fma(_broadcast(left, here + to_e), pack, e)
        f = fma(_broadcast(left, here + to_f), pack, f)
    return a, b, c, d, e, f


@inline
def _project(factor: Any, features: Any, patch: int, panel: int, skipped: int) -> Any:
    """A panel of ``zᵀL`` for six patches, without the first features."""
    count, size = features.shape
    at, start = patch * size + skipped, (panel * size + skipped) * LANES
    return _tile(features, at, count - patch, size, 1, factor, start, size - skipped)


@inline
def _accumulate(block: Any, sums: Any, features: Any, first: int, upper: bool) -> None:
    """Add ``zᵀ · block`` for the block of patches from ``first`` on."""
    size, count = features.shape[1], min(BLOCK, len(features) - first)
    for row in range(0, size, TILE):
        for line in range(row * BLOCK, min(size, row + TILE) * BLOCK, LANES):
            prefetch(features, (first + BLOCK) * size + line)
        top = min(row, size - TILE)  # The last tile overlaps the one before.
        for panel in range(row // LANES if upper else 0, len(block)):
            at, start = first * size + top, panel * BLOCK * LANES
            packs = _tile(features, at, TILE, 1, size, block, start, count)
            for index in range(TILE):
                place = (panel * size + top + index) * LANES
                if top + index >= row:
                    store(sums, place, load(sums, place) + packs[index])


@kernel
def _evaluate(factor: Any, features: Any, out: Any) -> None:
    size = features.shape[1]
    for patch in range(0, len(features), TILE):
        for line in range(0, TILE * size, LANES):
            prefetch(features, (patch + TILE) * size + line)
        a = b = c = d = e = f = splat(factor, 0)
        for panel in range(len(factor)):
            p = _project(factor, features, patch, panel, panel * LANES)
            a, b, c = fma(p[0], p[0], a), fma(p[1], p[1], b), fma(p[2], p[2], c)
            d, e, f = fma(p[3], p[3], d), fma(p[4], p[4], e), fma(p[5], p[5], f)
        squares = a, b, c, d, e, f
        for index in range(min(TILE, len(features) - patch)):
            out[patch + index] = total(squares[index])


@kernel
def _gram(block: Any, sums: Any, features: Any, weights: Any) -> float:
    size = features.shape[1]
    for first in range(0, len(features), BLOCK):
        for index in range(min(BLOCK, len(features) - first)):
            weight, z = splat(block, weights[first + index]), features[first + index]
            for panel in range(len(block)):
                pack = load_some(z, panel * LANES, size - panel * LANES)
                store(block, (panel * BLOCK + index) * LANES, weight * pack)
        _accumulate(block, sums, features, first, True)
    return 0.0


@kernel
def _tabulated(
    factor: Any, knots: Any, block: Any, sums: Any, features: Any, unit: Any, table: Any, shift: Any
) -> float:
    value = 0.0
    for first in range(0, len(features), BLOCK):
        count = min(BLOCK, len(features) - first)
        for top in range(0, count, TILE):
            for panel in range(len(block)):
                packs = _project(factor, features, first + top, panel, 0)
                for index in range(TILE):
                    store(block, (panel * BLOCK + top + index) * LANES, packs[index])
        for patch in range(first, first + count):
            places = range((patch - first) * LANES, block.size, BLOCK * LANES)
            squares = splat(block, 0)
            for place in places:
                squares = fma(load(block, place), load(block, place), squares)
            alpha, knot = total(squares), 0
            for index in range(1, len(knots)):
                knot += alpha > knots[index] * unit[patch]
            beyond, entry = alpha - knots[knot] * unit[patch], table[patch, knot]
            rise = entry[2] * beyond
            value += shift[patch] * alpha + entry[0] + (entry[1] + rise / 2) * beyond
            slope = splat(block, shift[patch] + (entry[1] + rise))
            for place in places:
                store(block, place, slope * load(block, place))
        _accumulate(block, sums, features, first, False)
    return value
