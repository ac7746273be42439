"""One pass over an array's blocks, in any order, for what must be decided about the whole."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tv_param.pipeline.grid import Box

#: For each axis, positions that broadcast to ``(N, h, w)``: N pieces of the array.
Index = Sequence[np.ndarray]


class BlockStats(NamedTuple):
    """What one block holds."""

    extremes: list[np.ndarray]  # each channel's least and greatest value, if it has any
    duplicate_of: list[int]  # for each channel, the first that equals it
    places: np.ndarray | slice  # which of the sample's values follow
    values: np.ndarray
    valid: np.ndarray | None
    sigma: np.ndarray | None
    logs: tuple[float, int]  # the sum of the logarithms of a map's positive σ, and their count


class ArrayStats(NamedTuple):
    """What the whole holds.

    Attributes:
        sources: For each channel that is not constant, the channel whose result it takes. Grey
            stored as RGB is one channel, because its three copies share their noise. A constant
            channel has none. Either would mislead an estimate of the noise.
        extremes: ``(K, 2)``, the least and greatest value of the K channels that are solved.
        sample: ``(K, N, h, w)``, their values at the index.
        valid: Where the sample has data, or None for everywhere.
        sigma: The geometric mean of a map of σ, or else zero.
        sample_sigma: That map at the index, if there is one.
    """

    sources: dict[int, int]
    extremes: np.ndarray
    sample: np.ndarray
    valid: np.ndarray | None
    sigma: float
    sample_sigma: np.ndarray | None


def measure_block(
    values: np.ndarray,
    valid: np.ndarray | None,
    box: Box,
    index: Index,
    sigma: np.ndarray | None = None,
) -> BlockStats:
    """Look at the ``(C, *space)`` values that fill ``box``."""
    values = np.ascontiguousarray(values)
    data = [plane if valid is None else plane[valid[k]] for k, plane in enumerate(values)]
    ends = [(x.min(), x.max()) if x.size else () for x in data]

    def equal(j: int, k: int) -> bool:
        return (
            ends[j] == ends[k]
            and (valid is None or np.array_equal(valid[j], valid[k]))
            and np.array_equal(data[j], data[k])
        )

    duplicate_of = [next((j for j in range(k) if equal(j, k)), k) for k in range(len(values))]
    places, within = _within(index, box)
    # np.ravel_multi_index would broadcast each axis first, and take three times as long.
    flat = np.ravel(sum(x * math.prod(values.shape[2 + axis :]) for axis, x in enumerate(within)))

    def pick(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), -1).take(flat, 1)

    extremes = [np.array(x, values.dtype) for x in ends]
    positive = (
        np.empty(0) if sigma is None else sigma[(sigma > 0) & (True if valid is None else valid)]
    )
    logs = float(np.log(positive).sum(dtype=np.float64)), len(positive)
    return BlockStats(
        extremes=extremes,
        duplicate_of=duplicate_of,
        places=places,
        values=pick(values),
        valid=None if valid is None else pick(valid),
        sigma=None if sigma is None else pick(sigma),
        logs=logs,
    )


def _within(index: Index, box: Box) -> tuple[np.ndarray | slice, Index]:
    """The flat places in the sample that lie within a box, and their positions there."""
    shape = np.broadcast_shapes(*(x.shape for x in index))
    local = [x - span.start for x, span in zip(index, box, strict=True)]
    inside = [(x >= 0) & (x < span.stop - span.start) for x, span in zip(local, box, strict=True)]
    if all(x.all() for x in inside):
        return slice(None), local
    hit = np.flatnonzero(np.all([np.broadcast_to(x.any((1, 2)), shape[0]) for x in inside], 0))
    chosen = np.ones((len(hit), *shape[1:]), bool)
    for x in inside:
        chosen &= x[hit] if len(x) > 1 else x
    pieces, rows, columns = chosen.nonzero()
    places = hit[pieces], rows, columns
    return np.ravel_multi_index(places, shape), [np.broadcast_to(x, shape)[places] for x in local]


def combine(block_stats: Sequence[BlockStats], index: Index) -> ArrayStats:
    """For blocks that cover the array once."""
    channels, dtype = len(block_stats[0].values), block_stats[0].values.dtype
    seen = [np.concatenate([x.extremes[k] for x in block_stats]) for k in range(channels)]
    varying = [k for k, x in enumerate(seen) if x.size and x.min() != x.max()]
    repeated = all(
        x.duplicate_of[k] == x.duplicate_of[varying[0]] for x in block_stats for k in varying
    )
    sources = {k: varying[0] if repeated else k for k in varying}
    solved = sorted(set(sources.values()))

    shape = len(solved), *np.broadcast_shapes(*(x.shape for x in index))
    sample, valid = np.empty(shape, dtype), np.ones(shape, bool)
    mapped = None if block_stats[0].sigma is None else np.empty(shape, block_stats[0].sigma.dtype)
    for block in block_stats:
        for row, channel in enumerate(solved):
            sample[row].reshape(-1)[block.places] = block.values[channel]
            if block.valid is not None:
                valid[row].reshape(-1)[block.places] = block.valid[channel]
            if mapped is not None and block.sigma is not None:
                mapped[row].reshape(-1)[block.places] = block.sigma[channel]
    extremes = np.array([[seen[k].min(), seen[k].max()] for k in solved], dtype)
    total, count = np.sum([x.logs for x in block_stats], 0)
    sigma = math.exp(total / count) if count else 0.0
    return ArrayStats(
        sources=sources,
        extremes=extremes,
        sample=sample,
        valid=None if valid.all() else valid,
        sigma=sigma,
        sample_sigma=mapped,
    )
