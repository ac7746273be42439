"""The noise of each frame and pixel: measured within the frames, and checked between them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.noise.cells import SIDE
from tv_param.noise.description import Noise, local_mean
from tv_param.noise.samples import block_index, take
from tv_param.noise.white import white_sigma
from tv_param.pipeline.joint.frames import Frames
from tv_param.pipeline.joint.motion import pool
from tv_param.pipeline.model import white_survey
from tv_param.pipeline.records import Survey, SurveyedTile
from tv_param.pipeline.run import Run
from tv_param.repeatable import median
from tv_param.rof.operators import per_sample, root_mean_square, safe_root

#: The cells in which one frame is measured. A small one gets down to half, as they overlap.
_CELLS = 300
_AT_ONCE = 16  # frames
#: If frames differ by less than this share of their noise, they are copies of one another.
_COPIES = 0.2
#: Frames lose by each other if the next differs by less than this share of what a far one does.
#: That is a correlation of about 0.4. Few frames gain less, so for them it is a little more.
_LINGERING, _FAR = 0.76, 12
#: A volume's slices share their noise if they differ by less than this share of it.
_SHARED = 0.85
_MEDIAN = 0.6745  # of the size of a standard Gaussian


class FrameNoise(NamedTuple):
    """``σ(frame, plane, scale, pixel) = levels[plane, scale] · gain[frame, plane, pixel]``."""

    levels: Tensor  # (C, SCALES)
    gain: Tensor  # (T, C, *space)
    shared: bool = False  # whether the frames share their noise, so that nothing can be gained

    @property
    def sigma(self) -> Tensor:
        """``(1,)``, the RMS where the gain is 1."""
        return root_mean_square(_sigma(self.levels)[None])


def frame_noise(run: Run, frames: Frames) -> FrameNoise:
    """For ``(T, C, *space)`` frames, under the survey of all of them."""
    whole = frames.survey
    if whole.given:
        levels, gain = _described(whole, frames.values, frames.origin, run)
        return FrameNoise(levels[0], gain * frames.gain)
    apart = frames.values[0, 0].numel() // SIDE**2
    options = run.options._replace(cells=min(_CELLS, max(_CELLS // 2, apart)))
    if whole.frame is not None:  # All frames must have the same planes.
        rotated = bool(whole.frame.rotated)
        options = options._replace(decorrelate=rotated, coupled=rotated)
    run = Run(run.model, options, frames.values.shape[2:], frames.spacing)
    levels, gain = _measured(run, frames.values, frames.valid)
    sigmas = _sigma(levels)
    typical = _median(levels, sigmas[..., None] > 0)
    gain = gain * (sigmas / _sigma(typical).clamp_min(1e-30)).view(
        *sigmas.shape, *[1] * (gain.ndim - 2)
    )

    # What stands still is scene, however much it looks like noise, and so is a fixed pattern.
    near = _between(run, frames, gain, sigmas > 0, 1)
    near = near.where(near.isfinite(), typical)
    own, next_ones = (root_mean_square(_sigma(x)[None]) for x in (typical, near))
    levels, shared = typical.minimum(near), bool(next_ones < _COPIES * own)
    # Noise that lingers, as after a running mean, shows only between distant frames.
    least = _LINGERING + 0.25 / len(gain)
    if not shared and len(gain) > 2 and next_ones < least * own:
        far = _between(run, frames, gain, sigmas > 0, min(_FAR, max(2, len(gain) * 2 // 3)))
        far = far.where(far.isfinite(), near).minimum(typical)
        shared = bool(next_ones < least * root_mean_square(_sigma(far)[None]))
    return FrameNoise(levels=typical if shared else levels, gain=gain, shared=shared)


def _between(run: Run, frames: Frames, gain: Tensor, noisy: Tensor, lag: int) -> Tensor:
    """``(C, SCALES)`` levels from differences of frames, or NaN if no pair has ``noisy`` ones."""
    count = len(gain) - lag
    first = torch.linspace(0, count - 1, min(count, _AT_ONCE // 2)).long()
    spread = safe_root(gain[first].square() + gain[first + lag].square())
    steps = (frames.values[first] - frames.values[first + lag]) / spread.clamp_min(1e-3)
    known = None if frames.valid is None else frames.valid[first] & frames.valid[first + lag]
    live = noisy[first] & noisy[first + lag]
    levels = _median(_measured(run, steps, known)[0], live[..., None])
    return levels.masked_fill(~live.any(0)[:, None], torch.nan)


def slice_noise(run: Run, tile: SurveyedTile, depth: int) -> FrameNoise:
    """For the slices of one surveyed volume along an axis."""
    levels, gain = _described(tile.survey, tile.values, tile.origin, run)
    gain = (gain if tile.gain is None else gain * tile.gain)[0].movedim(1 + depth, 0).contiguous()
    frame = tile.survey.frame
    planes = tile.values if frame is None else frame.to_planes(tile.values) * frame.unit
    # Detail of two pixels, since a resampled volume has little noise in the finest.
    slices, shades = (
        pool(x.detach(), 2) for x in (planes[0, :1].movedim(1 + depth, 0), gain[:, :1])
    )
    steps = slices.diff(dim=0).diff(dim=2).diff(dim=3).abs() / shades[1:, :, 1:, 1:]
    steps = steps[steps.isfinite() & (steps > 0)]
    expected = _MEDIAN * 2**0.5 * levels[0, 0, 1]
    return FrameNoise(
        levels=levels[0],
        gain=gain,
        shared=not (len(steps) and steps.median() > _SHARED * expected > 0),
    )


def _measured(run: Run, frames: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each frame's ``(T, C, SCALES)`` levels, and its gain."""
    wanted = run.sample_index(blind=True)
    index, parts = wanted or run.placed(block_index(run.seen)), []
    for first in range(0, len(frames), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        sample, known = (
            take(frames[some], index),
            None if valid is None else take(valid[some], index),
        )
        if wanted:
            survey = run.survey(sample, None, known)
        else:  # The model does not look at the noise, but the blend must.
            sigma = white_sigma(sample, known, len(run.space))
            survey = white_survey(sigma, frames.shape[1], run.space)
        parts.append(_described(survey, frames[some], (0, 0, 0), run))
    levels, gain = map(torch.cat, zip(*parts, strict=True))
    return levels, gain


def _described(
    survey: Survey, frames: Tensor, origin: tuple[int, ...], run: Run
) -> tuple[Tensor, Tensor]:
    """Levels in the frames' units, and the gain. The survey is of each frame, or one for all."""
    noise, frame = survey.noise, survey.frame
    if noise is None:
        raise ValueError("denoising frames together needs a survey that describes the noise")
    levels = noise.felt.unflatten(0, (-1, frames.shape[1])).to(frames)
    if frame is None:
        return levels, torch.ones_like(frames)
    count, order, unit = len(frames), [2 + k for k in run.order], frame.unit
    if len(levels) < count:
        frame = frame.repeated(count)
        noise = Noise(*[x.repeat(count, *[1] * (x.ndim - 1)) for x in noise])
    planes = frame.brightness(frame.to_planes(frames)).permute(0, 1, *order)
    height, width = planes.shape[-2:]
    slices = planes.reshape(count * frames.shape[1], -1, height, width).to(noise.levels)
    down, across = (
        (origin[run.order[k]] / survey.space[k], (origin[run.order[k]] + size) / survey.space[k])
        for k, size in ((-2, height), (-1, width))
    )
    gain = noise.gain(local_mean(pool(slices, 2)), (down, across))
    gain = functional.interpolate(gain, scale_factor=2)[..., :height, :width].reshape(planes.shape)
    gain = gain.movedim(list(range(2, frames.ndim)), order).to(frames)
    return levels * per_sample(unit, levels), gain


def _sigma(levels: Tensor) -> Tensor:
    flat = levels.flatten(0, -2)
    return Noise.white(flat[:, 0])._replace(levels=flat).sigma.view(levels.shape[:-1])


def _median(figures: Tensor, counted: Tensor) -> Tensor:
    """Over the frames. Blank ones are ignored."""
    return median(figures.masked_fill(~counted, torch.nan), 0).nan_to_num(0)
