"""What was measured in an image, and what denoising did to it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.hints import pattern_hint
from tv_param.noise.description import local_mean
from tv_param.pipeline import Survey
from tv_param.pipeline.backoff import Finding
from tv_param.pipeline.grid import Box
from tv_param.pipeline.records import PlaneSurvey

#: The report of a denoising call looks at about this many pixels a side.
_SAMPLED_SIDE = 128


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
    def of(cls, batch: Tensor, survey: PlaneSurvey) -> Self:
        """For one whole sample at any resolution, with a map of that ``(C, *space)``."""
        frame, noise = survey.frame, survey.noise
        planes = frame.to_planes(batch)
        shades = frame.brightness(planes)[0]
        brightness = local_mean(local_mean(shades)).to(noise.levels.dtype)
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


class Sketch:
    """An even lattice of an array's pixels before and after, which its tiles fill in."""

    def __init__(self, space: Sequence[int], has_frames: bool) -> None:
        self.is_image = len(space) == (3 if has_frames else 2)
        self.pattern: str | None = None  # What the first tile's finest detail suggests.
        self.finding: Finding | None = None  # What the check gave back.
        self.space, self.steps = space, [1] * len(space)
        while math.prod(self.shape) > 4 * _SAMPLED_SIDE**2:
            # An odd step does not fall in with a pattern of pixels.
            self.steps[self.shape.index(max(self.shape))] += 2 * (1 + max(self.steps) // 64)
        self.before = self.after = self.valid = torch.empty(0)

    @property
    def shape(self) -> list[int]:
        return [math.ceil(n / step) for n, step in zip(self.space, self.steps, strict=True)]

    def add(self, core: Box, before: Tensor, after: Tensor, valid: Tensor | None) -> None:
        """Take the ``(1, C, *space)`` core of a tile."""
        if not self.before.numel():
            if self.is_image:
                first = (x[0].reshape(len(x[0]), -1, *x.shape[-2:])[:, 0] for x in (before, after))
                self.pattern = pattern_hint(*first)
            shape = *before.shape[:2], *self.shape
            self.before, self.after = before.new_zeros(shape), before.new_zeros(shape)
            self.valid = before.new_zeros(shape, dtype=torch.bool)
        spans = list(zip(core, self.steps, strict=True))
        picked: Any = ..., *(slice(-span.start % step, None, step) for span, step in spans)
        place: Any = (
            ...,
            *(slice(-(-span.start // step), -(-span.stop // step)) for span, step in spans),
        )
        self.before[place], self.after[place] = before[picked], after[picked]
        self.valid[place] = True if valid is None else valid[picked]

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Some of the values that are not missing, before and after, on the host in float64."""
        step = self.before.numel() // _SAMPLED_SIDE**2 | 1
        fields = self.before, self.after, self.valid
        before, after, known = torch.stack([x.view(-1)[::step] for x in fields]).cpu().double()
        return before[known > 0], after[known > 0]


class Outcome(NamedTuple):
    """One image's solve."""

    alpha: tuple[float, float, float]  # The least, the mean and the greatest.
    sigma: float | None  # None if the weight does not depend on it.
    survey: Survey | None  # If the noise was measured.
    sketch: Sketch
    nodata: tuple[float, ...]  # The stored values that marked missing data.
    remarks: list[str]  # Where the result is not what its user may expect.

    def noise(self) -> NoiseReport | None:
        """If it was measured by scale and place."""
        if self.survey is None or self.survey.frame is None:
            return None
        return NoiseReport.of(self.sketch.before, PlaneSurvey.of(self.survey))
