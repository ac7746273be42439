"""A volume under a model that knows only images: the mean of its slices' results."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised, mean_of, side_by_side
from tv_param.rof.operators import Spacing

#: Slices are denoised together up to this many values.
_VALUES_AT_ONCE = 1 << 19


class Slices:
    """The slices of ``(B, C, D, H, W)`` volumes along each of ``axes``, as images."""

    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = axes

    def there(self, tile: Tile) -> Iterator[Tile]:
        space = tile.values.shape[2:]
        for axis in self.axes:
            others = [k for k in range(3) if k != axis]
            steps: Spacing = None if tile.spacing is None else [tile.spacing[k] for k in others]
            steps = ratios(steps, [space[k] for k in others])
            for first, count in _runs(tile.values.shape, axis):
                slices = tile.cut(partial(_cut, axis, first, count), partial(_repeat, count))
                yield slices._replace(spacing=steps, origin=tuple([tile.origin[k] for k in others]))

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        shape, along = tile.values.shape, []
        for axis in self.axes:
            counts = [count for _, count in _runs(shape, axis)]
            parts, results[: len(counts)] = results[: len(counts)], []
            images = [x.image for x in parts]
            alphas = [x.alpha.expand(-1, -1, *x.image.shape[2:]) for x in parts]
            image, alpha = [_stack(axis, shape[0], counts, x) for x in (images, alphas)]
            along.append(side_by_side(image, alpha, parts))
        return mean_of(along)


def _runs(shape: Sequence[int], axis: int) -> list[tuple[int, int]]:
    """The first slice of each run that is solved together, and their count."""
    depth = count = shape[2 + axis]
    if not torch.compiler.is_compiling():  # A loop would tie the graph to one batch size.
        count = max(1, _VALUES_AT_ONCE * depth // max(1, math.prod(shape)))
    return [(first, min(count, depth - first)) for first in range(0, depth, count)]


def _cut(axis: int, first: int, count: int, volumes: Tensor) -> Tensor:
    return volumes.narrow(2 + axis, first, count).movedim(2 + axis, 1).flatten(0, 1).contiguous()


def _repeat(count: int, figures: Tensor) -> Tensor:
    return figures.repeat_interleave(count, 0)


def _stack(axis: int, samples: int, counts: list[int], runs: list[Tensor]) -> Tensor:
    parts = [x.unflatten(0, (samples, count)) for x, count in zip(runs, counts, strict=True)]
    return torch.cat(parts, 1).movedim(1, 2 + axis)
