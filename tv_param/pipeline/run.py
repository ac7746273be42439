"""The run: which changes of variables surround a model, and the solve at their centre."""

import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.errors import DenoiseWarning
from tv_param.interop import is_readable
from tv_param.noise.frame import Frame
from tv_param.noise.samples import Index, take
from tv_param.pipeline.backoff import Doubt, can_check, find_doubt
from tv_param.pipeline.changes import Change, through
from tv_param.pipeline.changes.axes import Row, Turn
from tv_param.pipeline.changes.channels import Apart, Rotation
from tv_param.pipeline.changes.conserve import Conserve
from tv_param.pipeline.changes.patches import Patches
from tv_param.pipeline.changes.slices import Slices
from tv_param.pipeline.geometry import slicing_axes, upright
from tv_param.pipeline.model import Model, white_survey
from tv_param.pipeline.records import Options, Sample, Survey, Tile
from tv_param.pipeline.result import Denoised, Doubted
from tv_param.pipeline.signals import SignalModel
from tv_param.rof.arguments import as_spacing, as_weights
from tv_param.rof.functional import solve
from tv_param.rof.operators import Spacing, root_mean_square
from tv_param.rof.plain.unrolled import unroll

#: Each round leaves at most half of a gap's pull, and usually a tenth.
_ROUNDS = 4
#: Without figures, so that a training loop is told only once.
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

    #: The memory that a value takes, beside that in a plain run.
    bulk = 1.0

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
        tile = Tile(batch, survey, self.spacing, (0,) * (batch.ndim - 2))
        result, doubt = self.denoise_and_check(tile, blind=sigma is None)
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

    def denoise_and_check(self, tile: Tile, blind: bool) -> tuple[Denoised, Doubt | None]:
        """``denoise_tile``, but with the input wherever a ``blind`` run removed content."""
        result = self.denoise_tile(tile)
        wanted = blind and self.options.check and self.model.needs_check
        if not wanted or not len(tile.values) or not can_check(self.seen[-2:]):
            return result, None
        frames = tile.values.ndim - 2 - len(self.space)
        doubt = find_doubt(tile, result.image, [frames + axis for axis in self.order[-2:]])
        if doubt is None:
            return result, None
        # A mean with the exact input brings no two results further apart, so the bound holds.
        mixed = result._replace(image=result.image.lerp(tile.values, doubt.share))
        return Conserve().back(tile, [mixed]) if self.footprint.conserves else mixed, doubt

    def denoise_tile(self, tile: Tile) -> Denoised:
        """Change the variables, let the model pose its problems, solve them and change back."""
        assert tile.survey is not None
        values = tile.values
        changes: list[Change] = [Conserve()] if self.footprint.conserves else []
        if tile.survey.frame is not None:
            survey, ranges = tile.survey.covering(values), tile.ranges
            if ranges is None:  # A plane may have far less range than the image.
                ranges = values.detach().flatten(1).amax(1) - values.detach().flatten(1).amin(1)
            tile = tile._replace(survey=survey, ranges=ranges)
            assert survey.frame is not None
            changes += [Rotation(survey.frame, values)]
        elif self.options.decorrelate and values.shape[1] > 1:
            changes += [Rotation(Frame.about(values), values), Apart()]
        if len(self.space) == 1:
            changes += [Row()]
        elif self.sliced:
            changes += [Slices(self.sliced)]
        elif self.order != sorted(self.order):
            changes += [Turn(self.order)]
        return through(changes, self._pose, tile)

    def _pose(self, tile: Tile) -> Denoised:
        changes = [Patches(self.footprint.patch)] if self.options.patchwise else []

        def solve_posed(posed: Tile) -> Denoised:
            assert posed.alpha is not None
            kind = self.options.coupled, self.options.isotropic
            alpha = as_weights(posed.alpha, posed.values, *kind)
            if posed.gain is not None:
                alpha = alpha * root_mean_square(posed.gain)[:, None]
            return through(changes, self._solve, posed._replace(alpha=alpha))

        return self.model.pose(tile, self.options, solve_posed)

    def _solve(self, tile: Tile) -> Denoised:
        """One TV solve, in which whatever fills the gaps does not pull on the data.

        A missing pixel gets α = 0, which cuts it from the pixels after it. The one before it has
        one weight for all its differences, so that link stays. It carries no force once the
        filling equals its own result, which a few warm-started solves bring about.
        """
        assert isinstance(tile.alpha, Tensor)
        options, values, valid = self.options, tile.values, tile.valid
        alpha = tile.alpha if options.strength == 1 else options.strength * tile.alpha
        if options.iterations is not None:
            steps = as_spacing(tile.spacing, values)
            image = unroll(values, alpha, options.iterations, options.coupled, steps)
            error = values.new_full(values.shape[:1], torch.nan)
            count = torch.full_like(error, options.iterations, dtype=torch.int64)
            return Denoised(image, alpha, None, error, count, count < 0)
        settings = options.tol, options.max_iter, options.coupled
        run = partial(solve, ranges=tile.ranges, spacing=tile.spacing, isotropic=options.isotropic)
        if valid is None:
            result = run(values, values, alpha, *settings)
        else:
            cut, dual = alpha * valid.any(1, keepdim=True), None
            for _ in range(_ROUNDS):
                result = run(values, values, cut, *settings, dual=dual, keep_dual=True)
                values, dual = torch.where(valid, values, result.image), result.dual
        return Denoised(result.image, alpha, None, *result[2:])
