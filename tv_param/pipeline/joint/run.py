"""The runs that take frames, bands or a volume's slices together."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from tv_param.errors import DenoiseWarning
from tv_param.noise.cells import SIDE, scatter
from tv_param.noise.frame import Frame
from tv_param.noise.samples import Index
from tv_param.pipeline.changes import through
from tv_param.pipeline.changes.conserve import Conserve
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.joint.components import Components
from tv_param.pipeline.joint.noise import frame_noise, slice_noise
from tv_param.pipeline.joint.planes import denoise_planes
from tv_param.pipeline.joint.together import together
from tv_param.pipeline.joint.windows import WINDOW
from tv_param.pipeline.model import Model
from tv_param.pipeline.records import Options, Solve, Tile
from tv_param.pipeline.result import Denoised
from tv_param.pipeline.run import Run
from tv_param.rof.operators import Spacing

#: Slices this many pixels apart gain nothing from windows.
_TOO_THICK = 3.0
#: The bounds of a volume's solves add up, so each gets this share of the tolerance.
_SHARE = 0.25
_SHARED = "neighbouring frames share their noise, so joint would lose, and each is denoised alone"


def make_run(model: Model, options: Options, space: Sequence[int], spacing: Spacing) -> Run:
    """With ``options.joint``, ``space`` starts with the number of frames, which has no spacing."""
    if options.joint:
        return JointRun(model, options, space, spacing)
    deep = len(space) == 3 and model.footprint.windows
    return (DepthRun if deep else Run)(model, options, space, spacing)


class JointRun(Run):
    """A run on ``(B, C, T, *space)``, whose T frames show one scene.

    The model denoises the frames one by one, the cosine transform of windows that follow the
    motion, and the frames' principal components. The result is their mean, with weights that
    Stein's estimate chooses in each place. ``error`` adds up the bounds of all those solves, and α
    is that of the frames one by one.
    """

    bulk = 1.55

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

    def _denoise_sample(self, tile: Tile) -> Denoised:
        run, frames = Run(self.model, self.options, self.space, self.spacing), _as_frames(tile, 0)
        noise = frame_noise(run, frames)
        planes = partial(denoise_planes, run, noise)
        solve: Solve = planes
        if noise.shared:
            warnings.warn(_SHARED, DenoiseWarning, stacklevel=2)
        if len(frames.values) > 1 and not noise.shared and noise.sigma > 0:
            # They flatten what is below the noise, which a fixed weight does not ask for.
            components = Components(noise, self.options) if self.model.uses_sigma else None
            solve = partial(together, noise, planes, planes, components=components)
        result = through([Conserve()], solve, frames._replace(gain=noise.gain))
        alpha = result.alpha.expand(-1, -1, *frames.values.shape[2:])
        return Denoised(_as_sample(result.image, 0), _as_sample(alpha, 0), *result[2:])


class DepthRun(Run):
    """A run on volumes that blends the 3-D solve with cosine windows of slices, where that gains.

    TV ties a slice only to the next, and windows reach further.
    """

    bulk = 2.0

    def denoise_tile(self, tile: Tile) -> Denoised:
        depth, *plane = self.order
        steps, sizes = tile.spacing or (1.0, 1.0, 1.0), self.seen
        thick = steps[depth] >= _TOO_THICK * (steps[plane[0]] * steps[plane[1]]) ** 0.5
        if thick or sizes[0] < WINDOW or min(sizes[1:]) < SIDE:
            return super().denoise_tile(tile)
        return through([Conserve()], partial(_each_sample, self._denoise_sample), tile)

    def _denoise_sample(self, tile: Tile) -> Denoised:
        depth, solve = self.order[0], super().denoise_tile
        noise, slices = slice_noise(self, tile, depth), _as_frames(tile, depth)
        if noise.shared:
            return solve(tile)

        def whole(part: Tile) -> Denoised:
            result = solve(tile._replace(values=_as_sample(part.values, depth), ranges=part.ranges))
            return result._replace(image=result.image[0].movedim(1 + depth, 0))

        steps = tile.spacing and ratios([tile.spacing[k] for k in self.order[1:]], self.seen[1:])
        planes = partial(denoise_planes, Run(self.model, self.options, self.seen[1:], steps), noise)
        assert tile.ranges is not None
        slices = slices._replace(spacing=steps, gain=noise.gain, ranges=_SHARE * tile.ranges)
        result = together(noise, whole, planes, slices, depth=tile.origin[depth])
        return result._replace(image=_as_sample(result.image, depth))


def _each_sample(denoise: Callable[[Tile], Denoised], tile: Tile) -> Denoised:
    assert tile.survey is not None
    results, frame = [], tile.survey.frame
    if not len(tile.values):
        none = tile.values.new_zeros(0)
        return Denoised(
            tile.values.clone(), tile.values[:, :1], None, none, none.long(), none.bool()
        )
    with torch.autocast(tile.values.device.type, enabled=False):
        for number in range(len(tile.values)):
            one = partial(torch.narrow, dim=0, start=number, length=1)
            sample = tile.cut(one, one)
            assert sample.survey is not None
            survey = sample.survey._replace(frame=frame and Frame(*map(one, frame)))
            span = (sample.values.max() - sample.values.min()).detach()[None]
            ranges = span if sample.ranges is None else sample.ranges
            results.append(denoise(sample._replace(survey=survey, ranges=ranges)))
    return Denoised._make(
        None if x[0] is None else torch.cat(x) for x in zip(*results, strict=True)
    )


def _as_frames(tile: Tile, axis: int) -> Tile:
    """A tile of one sample, with the entries along an axis of its space as the samples."""
    values, valid, gain = (
        x if x is None else x[0].movedim(1 + axis, 0).contiguous()
        for x in (tile.values, tile.valid, tile.gain)
    )
    assert values is not None
    origin = tile.origin[:axis] + tile.origin[axis + 1 :]
    return tile._replace(values=values, origin=origin, valid=valid, gain=gain)


def _as_sample(frames: Tensor, axis: int) -> Tensor:
    return frames.movedim(0, 1 + axis)[None]
