"""How a signal, an image or a volume is turned for the solver, and cut into overlapping tiles."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

Box = tuple[slice, ...]


class Tile(NamedTuple):
    """``window`` is solved, and of its result ``core`` is kept. Both count within the whole."""

    core: Box
    window: Box

    @property
    def inner(self) -> Box:
        """The core within the window."""
        pairs = zip(self.core, self.window, strict=True)
        return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


class Grid(NamedTuple):
    """The tiles of one shape of space.

    Attributes:
        order: The axes in the order that the solver takes them, without those of length 1.
        spacing: The steps along those axes, of which the finest is 1; or None if they are even.
        edges: For each stored axis, where the cores start, and then its length.
        overlaps: For each stored axis, how far a window reaches beyond its core.
    """

    order: tuple[int, ...]
    spacing: tuple[float, ...] | None
    edges: list[list[int]]
    overlaps: list[int]

    @property
    def stored(self) -> tuple[int, ...]:
        return tuple(edges[-1] for edges in self.edges)

    @property
    def space(self) -> tuple[int, ...]:
        """The lengths as the solver sees them."""
        return tuple(self.stored[axis] for axis in self.order)

    @property
    def is_whole(self) -> bool:
        return all(len(edges) == 2 for edges in self.edges)

    def tiles(self) -> Iterator[Tile]:
        return map(self.tile, product(*(range(len(edges) - 1) for edges in self.edges)))

    def tile(self, place: Sequence[int]) -> Tile:
        core = tuple(slice(x[at], x[at + 1]) for x, at in zip(self.edges, place, strict=True))
        window = tuple(
            slice(max(0, span.start - overlap), min(size, span.stop + overlap))
            for span, overlap, size in zip(core, self.overlaps, self.stored, strict=True)
        )
        return Tile(core, window)

    def turned(self, values: np.ndarray) -> np.ndarray:
        """A view of ``(C, *stored axes)`` as ``(C, *the solver's axes)``."""
        flat = [axis for axis in range(len(self.edges)) if axis not in self.order]
        view = values.transpose(0, *(1 + axis for axis in (*self.order, *flat)))
        return view.squeeze(tuple(range(1 + len(self.order), view.ndim)))


def cut(space: Sequence[int], overlaps: Sequence[int], multiple: int, most: int) -> list[list[int]]:
    """The edges of the fewest even cores whose windows hold at most ``most`` pixels.

    Edges fall on multiples of ``multiple``, as the overlaps must. A core is not cut below about
    twice its overlap, since its window would hardly shrink.
    """
    counts, axes = [1] * len(space), range(len(space))

    def core(axis: int, count: int) -> int:
        return math.ceil(space[axis] // multiple / count) * multiple + space[axis] % multiple

    def window(axis: int) -> int:
        reach = min(2, counts[axis] - 1) * overlaps[axis]
        return min(space[axis], core(axis, counts[axis]) + reach)

    while math.prod(map(window, axes)) > most:
        able = [k for k in axes if space[k] // (counts[k] + 1) >= max(2 * overlaps[k], multiple)]
        if not able:
            break
        counts[max(able, key=lambda k: core(k, counts[k]) / max(1, overlaps[k]))] += 1
    # The last core takes the remainder, and so is no shorter than the first.
    return [
        [multiple * (k * (size // multiple) // count) for k in range(count)] + [size]
        for size, count in zip(space, counts, strict=True)
    ]
