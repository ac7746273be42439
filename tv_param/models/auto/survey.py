"""The automatic model's survey: its planes, their noise, and how thick a volume's slices look."""

import math

import torch
from torch import Tensor

from tv_param.models.auto.geometry import measure_thickness
from tv_param.noise.cells import MOST_CELLS, SIDE, cell_places, cut_cells, describe_cells
from tv_param.noise.description import Noise
from tv_param.noise.frame import choose_frame
from tv_param.noise.meter import NoiseMeter
from tv_param.noise.white import as_levels, estimate_sigma, wary_sigma
from tv_param.pipeline import Sample
from tv_param.pipeline.records import PlaneSurvey

#: In so few pixels the meter cannot tell texture from correlated noise.
_TOO_SMALL = 32 * 32
#: The statistics of a plane's cells take ten times their memory, so few are measured at once.
_PLANES_AT_ONCE = 16


def survey_batch(
    meter: NoiseMeter,
    batch: Tensor,
    sigma: float | Tensor | None = None,
    *,
    rotate: bool | None = None,
    most: int = MOST_CELLS,
    revised: bool = False,
) -> PlaneSurvey:
    """Survey ``(B, C, *space)``, under white noise of a given σ or else as the meter finds it."""
    levels = None if sigma is None else as_levels(sigma, batch)
    sample = Sample(values=cut_cells(batch, most), space=tuple(batch.shape[2:]), sigma=levels)
    return survey_cells(meter, sample, rotate=rotate, most=most, revised=revised)


def survey_cells(
    meter: NoiseMeter, sample: Sample, *, rotate: bool | None, most: int, revised: bool
) -> PlaneSurvey:
    """The same from the values at ``cell_index(space, most)``.

    A ``revised`` model measures the noise's direction too, and is cautious in small images.
    """
    cells, space, sigma, valid = sample.values, sample.space, sample.sigma, sample.valid
    frame, dtype = choose_frame(cells, rotate), meter.first.weight.dtype
    planes, thin = frame.to_planes(cells).to(dtype), min(cells.shape[3:]) < SIDE
    brightness = frame.brightness(planes).flatten(0, 1)
    if sigma is not None:
        noise = Noise.white((sigma / frame.unit).repeat_interleave(cells.shape[1]).to(dtype))
    elif revised and len(space) == 2 and math.prod(space) <= _TOO_SMALL:
        noise = Noise.white(wary_sigma(planes.flatten(0, 1)))
    elif thin:
        noise = Noise.white(estimate_sigma(planes.flatten(0, 1)[:, None]))
    else:
        valid = None if valid is None else valid.expand_as(planes).flatten(0, 1)
        places = cell_places(space, most)
        each, parts = planes.flatten(0, 1), []
        for first in range(0, len(each), _PLANES_AT_ONCE):
            some = slice(first, first + _PLANES_AT_ONCE)
            known = None if valid is None else valid[some]
            described = describe_cells(each[some], brightness[some], places, known, meter.extended)
            area = math.prod(space) / SIDE**2
            parts.append(meter(described, each[some] if revised else None, area))
        noise = parts[0] if len(parts) == 1 else Noise(*map(torch.cat, zip(*parts, strict=True)))
    if sigma is None:  # The planes have a size of 1, so the squares stay within range.
        total = torch.linalg.vector_norm(noise.sigma.view(cells.shape[:2]), dim=1)
        sigma = frame.unit * total / cells.shape[1] ** 0.5
    else:
        sigma = sigma.to(frame.unit, copy=True)
    survey = PlaneSurvey(space=space, sigma=sigma, noise=noise, frame=frame)
    if thin or len(space) < 3 or space[0] == 1:
        return survey
    shades = brightness.chunk(2, 1)[0].mean((2, 3))[..., None, None]
    powers = (noise.levels[:, 2:3] * noise.gain(shades).flatten(1)).square()
    powers = powers.detach().unflatten(0, planes.shape[:2])
    return survey._replace(thickness=measure_thickness(planes.detach(), powers, space))
