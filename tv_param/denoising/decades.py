"""Values that span orders of magnitude, with noise that grows along: they are solved as logarithms.

The coarse levels would otherwise spread the noise of a bright area far into a dark one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.devices import constant
from tv_param.pipeline import Survey
from tv_param.repeatable import median

#: The noise must grow so many times from the dark cells to the bright ones, which are these
#: quantiles. A few stars or lamps leave an image as it is.
_GROWTH, _DARK, _BRIGHT = 12.0, 0.1, 0.85
#: Above this share of the brightness, noise would bias a logarithm by more than one per cent.
_LARGEST_SHARE = 0.15
#: Below this share no noise was found, and its growth means nothing.
_LEAST_SHARE = 1e-5
#: The scale is linear within so many σ of the darkest cell.
_KNEE = 4.0


class Compression(NamedTuple):
    """``y = asinh((x − zero) / knee)``."""

    zero: float
    knee: float

    def compress(self, values: Tensor) -> Tensor:
        return ((values - self.zero) / self.knee).asinh()

    def expand(self, noisy: Tensor, compressed: Tensor, valid: Tensor | None) -> Tensor:
        """The result for ``(1, C, *space)`` values, scaled so that each channel keeps its light."""
        result = self.knee * compressed.sinh()
        known = torch.ones_like(result) if valid is None else valid.to(result)
        space, light = list(range(2, noisy.ndim)), result.clamp_min(0)
        lost, total = ((x * known).sum(space, True) for x in (noisy - self.zero - result, light))
        result = self.zero + result + light * (lost / total).nan_to_num(0, 0, 0).clamp(-0.1, 0.1)
        return result.clamp(noisy.amin(space, True), noisy.amax(space, True))

    def slope(self, compressed: Tensor) -> Tensor:
        """``dx / dy``."""
        return self.knee * compressed.cosh()


def choose_compression(sample: Tensor, survey: Survey) -> Compression | None:
    """From the ``(1, C, N, h, w)`` cells in which the noise was measured, if it grows so much."""
    frame, noise = survey.frame, survey.noise
    if frame is None or noise is None or not noise.bend.any():
        return None
    shades = median(frame.brightness(frame.to_planes(sample))[0].flatten(2), 2)
    ends = shades.quantile(constant((_DARK, _BRIGHT), shades), 1).T.to(noise.levels)
    even = noise._replace(field=noise.field.mean((1, 2), keepdim=True).expand_as(noise.field))
    dark, bright = (noise.sigma[:, None] * even.gain(ends[..., None, None]).flatten(1)).unbind(1)
    rise = ends[:, 1] - ends[:, 0]
    is_measured = (bright > _LEAST_SHARE * rise) & (bright < _LARGEST_SHARE * rise) & (dark > 0)
    if not (is_measured & (bright > _GROWTH * dark)).all():
        return None
    darkest = median(sample.flatten(3), 3).min()
    return Compression(float(darkest), float(_KNEE * dark.min() * frame.unit))
