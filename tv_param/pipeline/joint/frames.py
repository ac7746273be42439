"""The record in which the frames of one scene pass from step to step."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from tv_param.pipeline.memo import Recall
from tv_param.pipeline.records import Survey, SurveyedTile
from tv_param.pipeline.result import Denoised
from tv_param.rof.operators import Spacing


class Frames(NamedTuple):
    """T frames of one sample, or the planes that a change of variables has made of them."""

    values: Tensor  # (T, C, *space)
    gain: Tensor  # in that shape: each pixel's noise, as a multiple of the typical level
    valid: Tensor | None
    ranges: Tensor  # (1,), what ``tol`` is a share of
    survey: Survey  # of the whole
    spacing: Spacing
    origin: tuple[int, ...]  # where a frame starts within a whole one
    recall: Recall | None = None

    @classmethod
    def along(cls, tile: SurveyedTile, axis: int) -> "Frames":
        """The entries along one axis of the space of a tile that has one sample."""
        values = as_frames(tile.values, axis).contiguous()
        gain = tile.gain
        return cls(
            values=values,
            gain=values.new_ones(()).expand_as(values) if gain is None else as_frames(gain, axis),
            valid=None if tile.valid is None else as_frames(tile.valid, axis).contiguous(),
            ranges=tile.spans,
            survey=tile.survey,
            spacing=tile.spacing,
            origin=tile.origin[:axis] + tile.origin[axis + 1 :],
        )


#: Denoises each frame or plane, and returns one record for all of them.
SolveFrames = Callable[[Frames], Denoised]


def as_frames(sample: Tensor, axis: int) -> Tensor:
    """``(1, C, *space)`` with one axis of space in the place of the batch."""
    return sample[0].movedim(1 + axis, 0)


def as_sample(frames: Tensor, axis: int) -> Tensor:
    """The inverse."""
    return frames.movedim(0, 1 + axis)[None]
