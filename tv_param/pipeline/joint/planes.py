"""Hand planes to a model under noise that is known, so that it measures nothing."""

import torch
from torch import Tensor

from tv_param.noise.description import Noise
from tv_param.noise.samples import take
from tv_param.pipeline.joint.frames import Frames
from tv_param.pipeline.joint.noise import FrameNoise
from tv_param.pipeline.model import white_survey
from tv_param.pipeline.records import PlaneSurvey, Survey, Tile
from tv_param.pipeline.result import Denoised, side_by_side
from tv_param.pipeline.run import Run
from tv_param.progress import stage
from tv_param.rof.operators import per_sample

#: Planes are denoised together up to this many values.
_VALUES_AT_ONCE = 1 << 19


def denoise_planes(run: Run, noise: FrameNoise, planes: Frames) -> Denoised:
    """Denoise each plane under the noise that is known of it. One record covers all of them."""
    size, results = max(1, _VALUES_AT_ONCE // planes.values[0].numel()), []
    for first in range(0, len(planes.values), size):
        some = slice(first, first + size)
        values = planes.values[some]
        survey, gain = _survey_of(run, noise, planes.survey, values, planes.gain[some])
        tile = Tile(
            values=values,
            survey=survey,
            spacing=planes.spacing,
            origin=planes.origin,
            valid=None if planes.valid is None else planes.valid[some],
            ranges=planes.ranges.expand(len(values)),
            gain=gain,
            recall=planes.recall,
        )
        with stage(values.numel()):
            results.append(run.denoise_tile(tile))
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
    frame = whole.frame.repeated(count)._replace(centre=planes.detach().flatten(2).mean(2))
    levels = (noise.levels * (size / frame.unit)[:, None, None]).flatten(0, 1)
    levels = levels.to(PlaneSurvey.of(whole).noise.levels)
    even = Noise.white(levels[:, 0])._replace(levels=levels)
    return Survey(space=whole.space, sigma=sigma, noise=even, frame=frame), gain
