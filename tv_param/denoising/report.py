"""What was measured in an image, and what denoising did to it."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.models.auto.planes import Planes
from tv_param.noise.description import Noise

#: The report of a denoising call looks at about this many pixels a side.
_SAMPLED_SIDE = 256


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
    def of(cls, planes: Planes, noise: Noise, sampled: bool = False) -> Self:
        """For the channels of one sample, with a map of ``(C, H, W)`` or of fewer pixels."""
        step = max(1, max(planes.values.shape[2:]) // _SAMPLED_SIDE) if sampled else 1
        brightness = planes._replace(values=planes.values[..., ::step, ::step]).brightness[0]
        brightness = functional.avg_pool2d(brightness, 5, 1, 2, count_include_pad=False)
        gain = noise.gain(brightness.to(noise.levels.dtype))
        fields = noise.sigma, noise.levels, gain * noise.sigma[:, None, None]
        # The planes' noise is taken to be independent, so their variances add up in each channel.
        shares = planes.basis[0].T.double().square()
        mixed = (torch.tensordot(shares, x.double().square(), 1).sqrt() for x in fields)
        return cls(*((x * planes.unit).numpy(force=True) for x in mixed))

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
