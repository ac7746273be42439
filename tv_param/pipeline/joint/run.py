"""The runs that take frames, bands or a volume's slices together."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch

from tv_param.errors import DenoiseWarning
from tv_param.noise.cells import SIDE, scatter
from tv_param.noise.frame import ColourFrame
from tv_param.noise.samples import Index
from tv_param.pipeline.changes import through
from tv_param.pipeline.changes.conserve import Conserve, conserve
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.joint.components import Components
from tv_param.pipeline.joint.frames import Frames, SolveFrames, as_frames, as_sample
from tv_param.pipeline.joint.noise import frame_noise, slice_noise
from tv_param.pipeline.joint.planes import denoise_planes
from tv_param.pipeline.joint.together import together
from tv_param.pipeline.joint.windows import WINDOW
from tv_param.pipeline.model import Model
from tv_param.pipeline.records import Options, SurveyedTile, Tile
from tv_param.pipeline.result import Denoised, concatenated
from tv_param.pipeline.run import Run
from tv_param.progress import stage
from tv_param.rof.operators import Spacing

#: Slices this many pixels apart gain nothing from windows.
_TOO_THICK = 3.0
#: The bounds of a volume's solves are joined, so each gets this share of the tolerance.
_SHARE = 0.25
#: A movie's windows and components are solved to this many times the tolerance.
_SLACK = 3.0
#: The planes that are solved hold about this many times the values of the frames.
_PASSES = 7.5
_SHARED = "neighbouring frames share their noise, so joint would lose, and each is denoised alone"


class JointRun(Run):
    """A run on ``(B, C, T, *space)``, whose T frames show one scene.

    Its ``space`` starts with the number of frames, for which ``spacing`` has no entry.

    The model denoises the frames one by one, the cosine transform of windows that follow the
    motion, and the frames' principal components. The result is their mean, with weights that
    Stein's estimate chooses in each place. ``error`` joins the bounds of all those solves, and α
    is that of the frames one by one.
    """

    memory_factor = 1.55

    def __init__(
        self, model: Model, options: Options, space: Sequence[int], spacing: Spacing = None
    ) -> None:
        super().__init__(model, options._replace(joint=False), space[1:], spacing)
        self.frames = space[0]

    def placed(self, index: Index) -> Index:
        """Each piece comes from another frame."""
        pieces = torch.arange(max(len(x) for x in index), device="cpu")[:, None, None]
        return [scatter(pieces + 1, self.frames), *super().placed(index)]

    def denoise_tile(self, tile: Tile) -> Denoised:
        return _each_sample(self._denoise_sample, tile)

    def _denoise_sample(self, tile: SurveyedTile) -> Denoised:
        run = Run(self.model, self.options, self.space, self.spacing)
        frames = Frames.along(tile, axis=0)
        noise = frame_noise(run, frames)
        frames, each = frames._replace(gain=noise.gain), partial(denoise_planes, run, noise)
        if noise.shared:
            warnings.warn(_SHARED, DenoiseWarning, stacklevel=2)
        if len(frames.values) > 1 and not noise.shared and noise.sigma > 0:
            # Components flatten what is below the noise, which a fixed weight does not ask for.
            components = Components(noise, self.options) if self.model.uses_sigma else None
            roughly = partial(_with_slack, each)
            result = together(frames, noise, safe=each, planes=roughly, components=components)
        else:
            result = each(frames)
        image = conserve(frames.values, result.image, frames.valid)
        alpha = result.alpha.expand(-1, -1, *frames.values.shape[2:])
        return result._replace(image=as_sample(image, 0), alpha=as_sample(alpha, 0))


class DepthRun(Run):
    """A run on volumes that blends the 3-D solve with cosine windows of slices, where that gains.

    TV ties a slice only to the next, and windows reach further.
    """

    memory_factor = 2.0

    def denoise_tile(self, tile: Tile) -> Denoised:
        depth, *plane = self.order
        steps, sizes = tile.spacing or (1.0, 1.0, 1.0), self.seen
        thick = steps[depth] >= _TOO_THICK * (steps[plane[0]] * steps[plane[1]]) ** 0.5
        if thick or sizes[0] < WINDOW or min(sizes[1:]) < SIDE:
            return super().denoise_tile(tile)
        return through([Conserve()], partial(_each_sample, self._denoise_sample), tile)

    def _denoise_sample(self, tile: SurveyedTile) -> Denoised:
        depth, denoise_volume = self.order[0], super().denoise_tile
        noise = slice_noise(self, tile, depth)
        if noise.shared:
            return denoise_volume(tile)

        def whole(slices: Frames) -> Denoised:
            volume = tile._replace(values=as_sample(slices.values, depth), ranges=slices.ranges)
            result = denoise_volume(volume)
            return result._replace(image=as_frames(result.image, depth))

        steps = tile.spacing and ratios([tile.spacing[k] for k in self.order[1:]], self.seen[1:])
        planes = partial(denoise_planes, Run(self.model, self.options, self.seen[1:], steps), noise)
        slices = Frames.along(tile, depth)
        slices = slices._replace(spacing=steps, gain=noise.gain, ranges=_SHARE * slices.ranges)
        result = together(slices, noise, safe=whole, planes=planes, depth=tile.origin[depth])
        return result._replace(image=as_sample(result.image, depth))


def _with_slack(solve: SolveFrames, planes: Frames) -> Denoised:
    return solve(planes._replace(ranges=_SLACK * planes.ranges))


def _each_sample(denoise: Callable[[SurveyedTile], Denoised], tile: Tile) -> Denoised:
    tile, results = SurveyedTile.of(tile), []
    if not len(tile.values):
        none = tile.values.new_zeros(0)
        return Denoised(
            image=tile.values.clone(),
            alpha=tile.values[:, :1],
            sigma=None,
            error=none,
            iterations=none.long(),
            converged=none.bool(),
        )
    with torch.autocast(tile.values.device.type, enabled=False):
        for number in range(len(tile.values)):
            one = partial(torch.narrow, dim=0, start=number, length=1)
            sample, frame = tile.cut(one, one), tile.survey.frame
            survey = sample.survey._replace(frame=frame and ColourFrame._make(map(one, frame)))
            with stage(1 / len(tile.values), holds=_PASSES * max(1, sample.values.numel())):
                results.append(denoise(sample._replace(survey=survey)))
    return concatenated(results)
