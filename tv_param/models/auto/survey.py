"""What is decided once for a whole image or volume, from a sample of its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.models.auto.geometry import measure_thickness
from tv_param.models.auto.planes import Frame, choose_frame
from tv_param.noise.cells import MOST_CELLS, SIDE, cell_places, cut_cells, describe_cells
from tv_param.noise.description import Noise
from tv_param.noise.meter import NoiseMeter
from tv_param.noise.white import as_levels, estimate_sigma


class Survey(NamedTuple):
    """The planes of B samples, and the noise of all ``B · C`` of them in the frame's unit."""

    frame: Frame
    noise: Noise
    space: tuple[int, ...]  # of the whole
    thickness: Tensor | None = None  # (B,): how many pixels apart a volume's slices look

    def covering(self, batch: Tensor) -> "Survey":
        """The same, in a unit that also covers the values which the cells have missed."""
        frame, values = self.frame, batch.detach().flatten(2)
        low, high = values.amin(2), values.amax(2)  # aminmax takes ten times as long.
        reach = torch.maximum(high - frame.centre, frame.centre - low).amax(1)
        unit = torch.maximum(frame.unit, reach)
        factor = (frame.unit / unit).repeat_interleave(batch.shape[1]).to(self.noise.levels)
        return self._replace(frame=frame._replace(unit=unit), noise=self.noise.scaled(factor))


def survey_batch(
    meter: NoiseMeter,
    batch: Tensor,
    sigma: float | Tensor | None = None,
    valid: Tensor | None = None,
    rotate: bool | None = None,
    most: int = MOST_CELLS,
) -> Survey:
    """Survey ``(B, C, *space)``: with white noise of a given σ, or as found where ``valid``."""
    known = None if valid is None else cut_cells(valid, most)
    return survey_cells(meter, cut_cells(batch, most), batch.shape[2:], sigma, known, rotate, most)


def survey_cells(
    meter: NoiseMeter,
    cells: Tensor,
    space: Sequence[int],
    sigma: float | Tensor | None = None,
    valid: Tensor | None = None,
    rotate: bool | None = None,
    most: int = MOST_CELLS,
) -> Survey:
    """The same from ``(B, C, N, h, w)``, the values at ``cell_index(space, most)``."""
    frame, dtype = choose_frame(cells, rotate), meter.first.weight.dtype
    planes, thin = frame.to_planes(cells).to(dtype), min(cells.shape[3:]) < SIDE
    brightness = frame.brightness(planes).flatten(0, 1)
    if sigma is not None:
        levels = as_levels(sigma, cells) / frame.unit
        noise = Noise.white(levels.repeat_interleave(cells.shape[1]).to(dtype))
    elif thin:
        noise = Noise.white(estimate_sigma(planes.flatten(0, 1)[:, None]))
    else:
        valid = None if valid is None else valid.expand_as(planes).flatten(0, 1)
        places = cell_places(space, most)
        noise = meter(describe_cells(planes.flatten(0, 1), brightness, places, valid))
    if thin or len(space) < 3 or space[0] == 1:
        return Survey(frame, noise, tuple(space))
    shades = brightness.chunk(2, 1)[0].mean((2, 3))[..., None, None]
    powers = (noise.levels[:, 2:3] * noise.gain(shades).flatten(1)).square()
    thickness = measure_thickness(planes.detach(), powers.detach().unflatten(0, planes.shape[:2]))
    return Survey(frame, noise, tuple(space), thickness)
