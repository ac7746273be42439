"""What was measured in an image, and what denoising did to it."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.models.auto.pyramid import local_mean
from tv_param.models.auto.survey import Survey

#: The report of a denoising call looks at about this many pixels a side.
_SAMPLED_SIDE = 128
#: A change is negligible below this share of the noise, of the image's range, or of one level.
_OF_NOISE, _OF_RANGE, _OF_LEVEL = 0.15, 5e-4, 0.25


class NoiseReport(NamedTuple):
    """The noise of an image with C channels.

    Attributes:
        sigma: ``(C,)``, the standard deviation at a typical pixel.
        scales: ``(C, 4)``, the level in detail of 1, 2, 4 and 8 pixels. White noise has its σ four
            times. Demosaicing, JPEG and resampling leave less at the fine scales.
        map: The standard deviation at each pixel, in the image's shape.
    """

    sigma: np.ndarray
    scales: np.ndarray
    map: np.ndarray

    @classmethod
    def of(cls, batch: Tensor, survey: Survey, sampled: bool = False) -> Self:
        """For one whole sample, with a map of ``(C, *space)`` or of fewer pixels."""
        frame, noise, space = survey
        steps = [max(1, size // _SAMPLED_SIDE) if sampled else 1 for size in space]
        planes = frame.to_planes(batch[..., *(slice(None, None, step) for step in steps)])
        brightness = local_mean(local_mean(frame.brightness(planes)[0])).to(noise.levels.dtype)
        gain = noise.gain(brightness.view(len(brightness), -1, *brightness.shape[-2:]))
        spread = (gain * noise.sigma[:, None, None, None]).view_as(brightness)
        fields = noise.sigma, noise.levels, spread
        # The planes' noise is taken to be independent, so their variances add up in each channel.
        shares = frame.basis[0].T.double().square()
        mixed = (torch.tensordot(shares, x.double().square(), 1).sqrt() for x in fields)
        return cls(*((x * frame.unit).numpy(force=True) for x in mixed))

    def __str__(self) -> str:
        def listed(values: np.ndarray) -> str:
            return ", ".join(f"{value:.2g}" for value in values)

        sample = self.map.flat[:: self.map.size // _SAMPLED_SIDE**2 | 1]
        low, high = np.quantile(sample, [0.02, 0.98])
        scales = np.hypot.reduce(self.scales, 0) / len(self.scales) ** 0.5
        text = f"noise {listed(scales)} at 1, 2, 4, 8 pixels; {low:.2g} to {high:.2g} by place"
        return f"{text}; {listed(self.sigma)} by channel" if len(self.sigma) > 1 else text


class Outcome(NamedTuple):
    """One image's solve."""

    alpha: Tensor  # Broadcasts to the image's space.
    sigma: float | None  # None if the weight does not depend on it.
    noise: NoiseReport | None  # If it was measured.
    why_unchanged: str | None  # Set if the result is all but the input.
    leaves_noise: bool  # Whether that is so although there is noise to remove.


def explain_unchanged(
    before: Tensor,
    after: Tensor,
    valid: Tensor | None,
    noise: float,
    level: float,
    setting: str | None,
) -> tuple[str | None, bool]:
    """Why so little changed, or None; and whether noise was left.

    ``level`` is the step between stored values, and ``setting`` names what chose the weight, if
    the measured noise alone did not.
    """
    step = before.numel() // _SAMPLED_SIDE**2 | 1
    values, results = (x.reshape(-1)[::step].double() for x in (before, after))
    if valid is not None:
        known = valid.expand_as(before).reshape(-1)[::step]
        values, results = values[known], results[known]
    if not len(values):
        return None, False
    # Quantiles, since one bright pixel would set the range.
    low, high = values.quantile(torch.tensor([0.01, 0.99]).to(values)).tolist()
    change = float((results - values).square().mean().sqrt())
    visible = max(_OF_RANGE * (high - low), _OF_LEVEL * level)
    if change > max(_OF_NOISE * noise, visible):
        return None, False
    if setting and noise > visible and change <= _OF_NOISE * noise:
        return f"{setting} is too weak for its noise, which is about {noise:.3g}", True
    if noise == 0:
        return "no noise was found in it", False
    if noise < level:
        return f"its noise, about {noise:.2g}, is less than one stored level", False
    return f"its noise, about {noise:.2g}, is slight beside its detail", False
