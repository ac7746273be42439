"""How a stored array is tiled, and how a block of it is put to a run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tv_param.denoising.tiles.mosaic import Mosaic
from tv_param.pipeline import Run
from tv_param.pipeline.grid import Box, Grid, Window, cut
from tv_param.pipeline.joint.windows import WINDOW
from tv_param.rof.operators import Spacing

#: A tile of a movie has up to so many frames. It gives some up to keep this area.
_MOST_FRAMES, _FEWEST_FRAMES, _AREA = 128, 16, 256**2


class Block(NamedTuple):
    """``(C, *stored axes)`` values, where they hold data, and the σ of each."""

    values: np.ndarray
    valid: np.ndarray | None = None
    sigma: np.ndarray | None = None


class Storage(NamedTuple):
    """What the stored numbers mean."""

    dtype: np.dtype
    result: np.dtype
    white: int  # the value that counts as 1
    bits: int | None = None  # bounds an integer result
    nodata: tuple[float, ...] = ()  # the values that mark missing data

    @property
    def level(self) -> float:
        """The step between the values that the instrument gave, where white is 1."""
        return (self.white > 1 or self.dtype.kind in "iu") / self.white


class ChannelPlace(NamedTuple):
    """Where an image's channels begin among all those of its file."""

    first: int
    total: int


class Layout(NamedTuple):
    """How an array is tiled and solved. It is computed from the shape and type alone."""

    grid: Grid  # over all the stored axes
    axes: list[int]  # those that are solved: one of length 1 has no neighbours
    spacing: Spacing  # along those that are space
    trusted: bool  # whether the caller gave that spacing, so that the data cannot overrule it
    has_frames: bool  # whether the first of the axes lists frames of one scene
    mosaic: Mosaic | None
    storage: Storage
    alone: bool = True  # whether it is the only image of its array or file
    profile_channels: tuple[int, ...] | None = None  # its own, in a profile of a whole file

    @property
    def space(self) -> list[int]:
        """The size that the run sees."""
        whole = tuple(slice(0, edges[-1]) for edges in self.grid.edges)
        return [span.stop for span in self.box(whole)]

    def box(self, stored: Box) -> Box:
        """A box as the run sees it."""
        box = self.mosaic.halved(stored) if self.mosaic else stored
        return tuple(box[axis] for axis in self.axes)

    def window(self, stored: Window) -> Window:
        return Window(*map(self.box, stored))

    def block(self, stored: Block) -> Block:
        """A block as the run sees it."""
        flat = tuple(1 + k for k in range(len(self.grid.edges)) if k not in self.axes)
        packed = (x if x is None or not self.mosaic else self.mosaic.packed(x) for x in stored)
        return Block._make(x if x is None else x.squeeze(flat) for x in packed)

    def stored(self, values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse, for one array."""
        if not self.mosaic:
            return values.reshape(shape)
        return self.mosaic.unpacked(
            values.reshape(len(values), *shape[1:-2], *values.shape[-2:]), shape
        )

    def tiled(self, run: Run, pixels: int) -> "Layout":
        """Cut into tiles of at most so many pixels, that suit the run."""
        sizes, scale = [edges[-1] for edges in self.grid.edges], 2 if self.mosaic else 1
        stride, margin = run.footprint.stride, run.footprint.margins[len(run.space) - 1]
        # Frames together cost ten solves, and tiles' blends differ by more than a margin changes.
        margin, pixels = margin // 4 if self.has_frames else margin, int(pixels / run.memory_factor)
        overlaps = [scale * math.ceil(margin / stride) * stride] * len(sizes)
        if len(run.sliced) == 1:
            overlaps[self.axes[-len(run.space) :][run.sliced[0]]] = 0
        if not self.has_frames:
            return self._replace(grid=Grid(cut(sizes, overlaps, scale * stride, pixels), overlaps))
        overlaps[0] = WINDOW // 2
        frames = min(_MOST_FRAMES, max(_FEWEST_FRAMES, pixels // min(_AREA, math.prod(sizes[1:]))))
        (times,) = cut(sizes[:1], overlaps[:1], 1, frames)
        rest = cut(sizes[1:], overlaps[1:], scale * stride, pixels // min(frames, sizes[0]))
        return self._replace(grid=Grid([times, *rest], overlaps))
