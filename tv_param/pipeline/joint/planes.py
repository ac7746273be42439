"""Hand planes to a model under noise that is known, so that it measures nothing."""

import torch
from torch import Tensor

from tv_param.noise.description import Noise
from tv_param.noise.frame import Frame
from tv_param.noise.samples import take
from tv_param.pipeline.joint.noise import FrameNoise
from tv_param.pipeline.model import white_survey
from tv_param.pipeline.records import Survey, Tile
from tv_param.pipeline.result import Denoised, side_by_side
from tv_param.pipeline.run import Run
from tv_param.rof.operators import per_sample

#: Planes are denoised together up to this many values.
_VALUES_AT_ONCE = 1 << 19


def denoise_planes(run: Run, noise: FrameNoise, tile: Tile) -> Denoised:
    """Denoise each sample under the noise that is known of it. The record is one for all."""
    assert tile.survey is not None
    assert tile.gain is not None
    assert tile.ranges is not None
    size, results = max(1, _VALUES_AT_ONCE // tile.values[0].numel()), []
    for first in range(0, len(tile.values), size):
        values, gain = tile.values[first : first + size], tile.gain[first : first + size]
        valid = None if tile.valid is None else tile.valid[first : first + size]
        survey, share = _survey_of(run, noise, tile.survey, values, gain)
        ranges = tile.ranges.expand(len(values))
        part = Tile(values, survey, tile.spacing, tile.origin, valid, ranges, gain=share)
        results.append(run.denoise_tile(part))
    image, alpha = torch.cat([x.image for x in results]), torch.cat([x.alpha for x in results])
    return side_by_side(image[None], alpha, results)._replace(image=image)


def _survey_of(
    run: Run, noise: FrameNoise, whole: Survey, planes: Tensor, gain: Tensor
) -> tuple[Survey, Tensor | None]:
    """The model's survey if it is told the planes' noise, and the gain that goes with it."""
    count, channels = planes.shape[:2]
    if not run.model.uses_sigma:
        return Survey(whole.space), None
    size = gain.flatten(1).mean(1)
    sigma, gain = noise.sigma * size, gain / per_sample(size.clamp_min(1e-30), gain)
    if whole.frame is None:
        own = Run(run.model, run.options, planes.shape[2:], run.spacing)
        if (index := own.sample_index(blind=False)) is None:
            return white_survey(sigma, channels, whole.space), gain
        return own.survey(take(planes, index), sigma), gain
    assert whole.noise is not None
    unit, basis, rotated = (x.expand(count, *x.shape[1:]) for x in whole.frame[1:])
    levels = (noise.levels * (size / unit)[:, None, None]).flatten(0, 1).to(whole.noise.levels)
    frame = Frame(planes.detach().flatten(2).mean(2), unit, basis, rotated)
    return Survey(
        whole.space, sigma, Noise.white(levels[:, 0])._replace(levels=levels), frame
    ), gain
