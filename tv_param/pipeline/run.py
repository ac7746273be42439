"""The run: which changes of variables surround a model, and the solve at their centre."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.errors import DenoiseWarning
from tv_param.interop import is_readable
from tv_param.noise.frame import ColourFrame
from tv_param.noise.samples import Index, take
from tv_param.pipeline.backoff import Doubt, can_check, find_doubt
from tv_param.pipeline.changes import through
from tv_param.pipeline.changes.axes import OneRow, Turn
from tv_param.pipeline.changes.channels import Apart, Rotation
from tv_param.pipeline.changes.conserve import conserve
from tv_param.pipeline.changes.slices import Slices
from tv_param.pipeline.geometry import slicing_axes, upright
from tv_param.pipeline.model import Model, white_survey
from tv_param.pipeline.patches import solve_in_patches
from tv_param.pipeline.problem import PosedProblem, solve_problem
from tv_param.pipeline.records import Options, Sample, Survey, SurveyedTile, Tile
from tv_param.pipeline.result import Denoised, Doubted
from tv_param.pipeline.signals import SignalModel
from tv_param.rof.operators import Spacing

#: It has no figures, so that Python shows it only once in a training loop.
_BACKED_OFF = (
    "some of what the model took for noise looks like content, and is left as it was; "
    "layer.solve(images).findings says why, and check=False removes it anyway"
)


class Run:
    """A model applied to arrays of one size, whole or tile by tile.

    Called with a batch, it is all that ``TVDenoiseLayer`` does. ``denoise`` gathers the values at
    ``sample_index`` itself, has them surveyed once, and then calls ``denoise_tile`` for each tile.

    Args:
        model: Says which TV problems to solve.
        options: The caller's choices.
        space: The size of the whole along its one, two or three axes of space.
        spacing: The distance between neighbours along them.
    """

    #: The memory that a value takes, as a multiple of that in a plain run.
    memory_factor = 1.0
    bulk = memory_factor  # An older name.

    def __init__(
        self, model: Model, options: Options, space: Sequence[int], spacing: Spacing = None
    ) -> None:
        self.model = SignalModel() if len(space) == 1 and not model.footprint.signals else model
        self.options, self.space, self.spacing = options, tuple(space), spacing
        self.footprint = self.model.footprint
        volumes = self.footprint.volumes if len(space) == 3 else "whole"
        #: The order in which the model sees the axes.
        self.order = list(range(len(space)) if volumes == "whole" else upright(space, spacing))
        #: The axes along which a volume is sliced, if it is.
        self.sliced = slicing_axes(space, spacing) if volumes == "slices" else []

    @unaffected
    def __call__(self, batch: Tensor, sigma: Tensor | None = None) -> Denoised:
        """Denoise ``(B, C, *space)`` as one tile, with gradients. ``sigma`` is ``(B,)``."""
        index = self.sample_index(sigma is None)
        if index is None:
            survey = white_survey(sigma, batch.shape[1], self.space)
        else:
            survey = self.survey(take(batch, index), sigma)
        tile = Tile(batch, survey=survey, spacing=self.spacing, origin=(0,) * (batch.ndim - 2))
        result, doubt = self.checked(tile, self.denoise_tile(tile), blind=sigma is None)
        result = result._replace(sigma=survey.sigma if self.model.uses_sigma else None)
        if doubt is None or not is_readable(doubt.share):
            return result
        warnings.warn(_BACKED_OFF, DenoiseWarning, stacklevel=2)
        findings = [f"sample {number}: {x}" for number, x in doubt.findings().items()]
        return Doubted.of(result, findings)

    @property
    def seen(self) -> tuple[int, ...]:
        """The size of the whole as the model sees it."""
        return tuple([self.space[k] for k in self.order])

    def placed(self, index: Index) -> Index:
        """Positions along the model's axes, in the order of the array's."""
        return [index[self.order.index(k)] for k in range(len(index))]

    def sample_index(self, blind: bool) -> Index | None:
        """The positions of the values that the model wants surveyed, if it wants any."""
        index = self.model.sample_index(self.seen, self.options, blind)
        return None if index is None else self.placed(index)

    def survey(
        self,
        values: Tensor,
        sigma: Tensor | None,
        valid: Tensor | None = None,
        gain: Tensor | None = None,
    ) -> Survey:
        """From the ``(B, C, N, h, w)`` values at ``sample_index``, and any ``Tile.gain`` there."""
        sample = Sample(values=values, space=self.seen, sigma=sigma, valid=valid)
        if isinstance(self.model, SignalModel):  # It alone chooses its weight in the survey.
            survey = self.model.survey(sample, self.options, gain)
        else:
            survey = self.model.survey(sample, self.options)
        return survey._replace(given=sigma is not None)

    def denoise_tile(self, tile: Tile) -> Denoised:
        """Change the variables, let the model pose its problems, solve them and change back."""
        tile, changes = SurveyedTile.of(tile), self.model.changes()
        values, survey = tile.values, tile.survey.covering(tile.values)
        if survey.frame is not None:
            # A plane may have far less range than the image, whose range the tolerance means.
            tile = tile._replace(survey=survey, ranges=tile.spans)
            changes += [Rotation(survey.frame, values)]
        elif self.options.decorrelate and values.shape[1] > 1:
            changes += [Rotation(ColourFrame.about(values), values), Apart()]
        if len(self.space) == 1:
            changes += [OneRow()]
        elif self.sliced:
            changes += [Slices(self.sliced)]
        elif self.order != sorted(self.order):
            changes += [Turn(self.order)]
        return through(changes, lambda x: self.model.pose(x, self.options, self._solve), tile)

    def _solve(self, tile: Tile) -> Denoised:
        problem = PosedProblem.of(tile, self.options)
        if self.options.patchwise:
            return solve_in_patches(problem, self.options, self.footprint.patch)
        return solve_problem(problem, self.options)

    def checked(self, tile: Tile, result: Denoised, blind: bool) -> tuple[Denoised, Doubt | None]:
        """A tile's result, but with the input wherever a ``blind`` run has removed content."""
        wanted = blind and self.options.check and self.model.needs_check
        if not wanted or not len(tile.values) or not can_check(self.seen[-2:]):
            return result, None
        frame_axes = tile.values.ndim - 2 - len(self.space)
        doubt = find_doubt(tile, result.image, [frame_axes + axis for axis in self.order[-2:]])
        if doubt is None:
            return result, None
        # A mean with the exact input brings no two results further apart, so the bound holds.
        mixed = result.image.lerp(tile.values, doubt.share)
        return result._replace(image=conserve(tile.values, mixed, tile.valid)), doubt
