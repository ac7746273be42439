"""Overlapping windows: the tiles of a large array, and those of a network within one tile."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

from torch import Tensor

Box = tuple[slice, ...]


class Window(NamedTuple):
    """``outer`` is worked on, and of the result ``core`` is kept. Both count within the whole."""

    core: Box
    outer: Box

    @property
    def inner(self) -> Box:
        """The core within the outer box."""
        pairs = zip(self.core, self.outer, strict=True)
        return tuple([slice(a.start - b.start, a.stop - b.start) for a, b in pairs])


class Grid(NamedTuple):
    """Windows whose cores cover an array once.

    Attributes:
        edges: For each axis, where the cores start, and then its length.
        overlaps: For each axis, how far a window reaches beyond its core.
    """

    edges: list[list[int]]
    overlaps: list[int]

    @property
    def is_whole(self) -> bool:
        return all(len(edges) == 2 for edges in self.edges)

    def windows(self) -> Iterator[Window]:
        return map(self.window, product(*[range(len(edges) - 1) for edges in self.edges]))

    def window(self, place: Sequence[int]) -> Window:
        core = [slice(x[at], x[at + 1]) for x, at in zip(self.edges, place, strict=True)]
        outer = [
            slice(max(0, span.start - overlap), min(edges[-1], span.stop + overlap))
            for span, overlap, edges in zip(core, self.overlaps, self.edges, strict=True)
        ]
        return Window(tuple(core), tuple(outer))


def in_windows(
    maps: Callable[[Box], list[Tensor]], space: Sequence[int], side: int, margin: int
) -> list[Tensor]:
    """The ``maps`` of a whole image in bounded memory, if no pixel sees beyond ``margin``.

    A map may have a lower resolution, by a factor that divides ``side`` and ``margin``.
    """
    if space[0] * space[1] <= 2 * side**2:
        return maps((slice(0, space[0]), slice(0, space[1])))
    wholes: list[Tensor] = []
    for window in Grid([[*range(0, size, side), size] for size in space], [margin] * 2).windows():
        for number, part in enumerate(maps(window.outer)):
            step = (window.outer[0].stop - window.outer[0].start) // part.shape[-2]
            if number == len(wholes):
                wholes.append(part.new_empty(*part.shape[:-2], *[size // step for size in space]))
            core, inner = [
                [slice(x.start // step, x.stop // step) for x in box]
                for box in (window.core, window.inner)
            ]
            wholes[number][..., core[0], core[1]] = part[..., inner[0], inner[1]]
    return wholes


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
