"""What the steps of a run hand to each other."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tv_param.noise.cells import MOST_CELLS
from tv_param.noise.description import Noise
from tv_param.noise.frame import ColourFrame
from tv_param.pipeline.memo import Recall
from tv_param.pipeline.result import Denoised
from tv_param.rof.arguments import Alpha
from tv_param.rof.operators import Spacing
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL


class Options(NamedTuple):
    """The caller's choices, named as in ``TVDenoiseLayer`` and ``denoise``."""

    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    strength: float = 1.0
    coupled: bool = True
    patchwise: bool = False
    decorrelate: bool = False
    paired: bool = False  # The channels are the two parts of complex values in turn.
    isotropic: bool = True
    joint: bool = False  # The axis after the channels lists frames of one scene.
    cells: int = MOST_CELLS  # A model that samples the noise looks in about so many places.
    iterations: int | None = None  # If given, so many in plain torch, without a certificate.
    check: bool = True  # Whether a blind run gives the input back where it removed content.


class Sample(NamedTuple):
    """The values at a model's ``sample_index``: N pieces of each of B whole arrays."""

    values: Tensor  # (B, C, N, h, w)
    space: tuple[int, ...]  # of the whole
    sigma: Tensor | None = None  # (B,), if the caller has given the level of white noise
    valid: Tensor | None = None  # where there was data before the gaps were filled

    def as_solved(self, options: Options) -> "Sample":
        """In the planes of ``decorrelate``, if that is asked for."""
        if not options.decorrelate or self.values.shape[1] == 1:
            return self
        valid = None if self.valid is None else self.valid.any(1, keepdim=True)
        return self._replace(
            values=ColourFrame.about(self.values).to_planes(self.values), valid=valid
        )


class Survey(NamedTuple):
    """What is decided once for a whole array, so that all its tiles agree.

    Attributes:
        space: The size of the whole.
        sigma: ``(B,)``, the noise's RMS, or None if it was neither given nor measured.
        noise: That of all ``B · C`` planes, in the frame's unit if there is one.
        frame: The planes in which the model poses its problems, if they are not the channels.
        thickness: ``(B,)``, how many pixels apart a volume's slices look, for ``revise_spacing``.
        notes: ``(B, C, ...)``, whatever else the model wants to read again in ``pose``.
        given: Whether the caller described the noise, and it was not measured.
    """

    space: tuple[int, ...]
    sigma: Tensor | None = None
    noise: Noise | None = None
    frame: ColourFrame | None = None
    thickness: Tensor | None = None
    notes: Tensor | None = None
    given: bool = False

    def covering(self, batch: Tensor) -> Self:
        """The same, in a unit that also covers the values which the sample has missed."""
        if self.frame is None or self.noise is None:
            return self
        frame, values = self.frame, batch.detach().flatten(2)
        low, high = values.amin(2), values.amax(2)  # aminmax takes ten times as long.
        reach = torch.maximum(high - frame.centre, frame.centre - low).amax(1)
        unit = torch.maximum(frame.unit, reach)
        factor = (
            (frame.unit / unit)[:, None].expand(batch.shape[:2]).flatten().to(self.noise.levels)
        )
        return self._replace(frame=frame._replace(unit=unit), noise=self.noise.scaled(factor))


class PlaneSurvey(Survey):
    """A survey that has chosen planes, and knows the noise in each."""

    __slots__ = ()
    sigma: Tensor
    noise: Noise
    frame: ColourFrame

    @classmethod
    def of(cls, survey: Survey) -> "PlaneSurvey":
        if survey.sigma is None or survey.noise is None or survey.frame is None:
            raise ValueError("this needs a survey with sigma, noise and a frame")
        return cls(*survey)


class Tile(NamedTuple):
    """What a model is given to denoise, and hands to ``solve`` once it has set ``alpha``.

    Attributes:
        values: ``(B, C, *space)``, without gaps.
        survey: That of the whole, or None once the problems are posed.
        spacing: The distance between neighbours along each axis of space.
        origin: Where the tile starts within the whole.
        valid: Where there was data before the gaps were filled, or None for everywhere.
        ranges: ``(B,)``, what ``tol`` is a share of, in place of each sample's max − min.
        alpha: The weight, in any form that ``solve_rof`` takes.
        gain: In the values' shape, the factor by which each pixel's noise exceeds the survey's.
        recall: A model may choose its weights through this, and so get those of an earlier run.
    """

    values: Tensor
    survey: Survey | None = None
    spacing: Spacing = None
    origin: tuple[int, ...] = (0, 0, 0)
    valid: Tensor | None = None
    ranges: Tensor | None = None
    alpha: Alpha | None = None
    gain: Tensor | None = None
    recall: Recall | None = None

    @property
    def levels(self) -> Tensor | None:
        """``(B, C)``: σ of each channel, if its noise is known and taken to be white."""
        return white_levels(self)

    @property
    def spans(self) -> Tensor:
        """``(B,)``: ``ranges``, or else each sample's max − min."""
        if self.ranges is not None:
            return self.ranges
        values = self.values.detach().flatten(1)
        return values.amax(1) - values.amin(1)

    def cut(self, pick: Callable[[Tensor], Tensor], each: Callable[[Tensor], Tensor]) -> Self:
        """A part. ``pick`` takes it from pixels, and ``each`` from figures ``(B, C, ...)``."""
        shape, survey, ranges = self.values.shape, self.survey, self.ranges
        if survey is not None and survey.noise is not None:
            noise = Noise(*[each(x.unflatten(0, shape[:2])).flatten(0, 1) for x in survey.noise])
            notes = None if survey.notes is None else each(survey.notes)
            survey = survey._replace(noise=noise, notes=notes)
        return self._replace(
            values=pick(self.values),
            survey=survey,
            valid=None if self.valid is None else pick(self.valid.expand(shape)),
            gain=None if self.gain is None else pick(self.gain),
            ranges=None if ranges is None else each(ranges[:, None].expand(shape[:2]))[:, 0],
        )


def white_levels(tile: Tile) -> Tensor | None:
    """``tile.levels``, for code that is compiled: torch 2.10 cannot trace a tuple's property."""
    noise = None if tile.survey is None else tile.survey.noise
    return None if noise is None else noise.levels[:, 0].view(tile.values.shape[:2])


class SurveyedTile(Tile):
    """A tile that is to be denoised, and so has the survey of its whole."""

    __slots__ = ()
    survey: Survey

    @classmethod
    def of(cls, tile: Tile) -> "SurveyedTile":
        if tile.survey is None:
            raise ValueError("a tile that is to be denoised needs the survey of its whole array")
        return cls(*tile)


#: Takes a tile to its result.
Solve = Callable[[Tile], Denoised]
