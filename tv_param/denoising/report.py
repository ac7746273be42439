"""What was measured in an image, and what denoising did to it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.hints import pattern_hint, rounding_hint
from tv_param.denoising.tiles.layout import Storage
from tv_param.noise.description import local_mean
from tv_param.pipeline import Survey
from tv_param.pipeline.grid import Box
from tv_param.rof.operators import Spacing

#: The report of a denoising call looks at about this many pixels a side.
_SAMPLED_SIDE = 128
#: A change is negligible below this share of the noise, of the image's range, or of one level.
_OF_NOISE, _OF_RANGE, _OF_LEVEL = 0.15, 5e-4, 0.25
_UNCHANGED = "the result is all but the input"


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
    def of(cls, batch: Tensor, survey: Survey) -> Self:
        """For one whole sample at any resolution, with a map of that ``(C, *space)``."""
        frame, noise = survey.frame, survey.noise
        assert frame is not None
        assert noise is not None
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

    def __init__(self, space: Sequence[int], joint: bool) -> None:
        self.is_image = len(space) - joint == 2
        self.pattern: str | None = None  # What the first tile's finest detail suggests.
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
            self.before, self.after = before.new_empty(shape), before.new_empty(shape)
            self.valid = before.new_empty(shape, dtype=torch.bool)
        spans = list(zip(core, self.steps, strict=True))
        picked: Any = ..., *(slice(-span.start % step, None, step) for span, step in spans)
        place: Any = (
            ...,
            *(slice(-(-span.start // step), -(-span.stop // step)) for span, step in spans),
        )
        self.before[place], self.after[place] = before[picked], after[picked]
        self.valid[place] = True if valid is None else valid[picked]


class Outcome(NamedTuple):
    """One image's solve."""

    alpha: tuple[float, float, float]  # The least, the mean and the greatest.
    sigma: float | None  # None if the weight does not depend on it.
    survey: Survey | None  # If the noise was measured.
    sketch: Sketch
    spacing: Spacing  # Set if the data overruled the one that a header gave, or its absence.
    remark: str | None  # Set if the result is not what its user may expect.
    is_warning: bool  # Whether another setting would mend that.

    def noise(self) -> NoiseReport | None:
        """If it was measured by scale and place."""
        if self.survey is None or self.survey.frame is None:
            return None
        return NoiseReport.of(self.sketch.before, self.survey)


def explain(
    sketch: Sketch, noise: float, storage: Storage, setting: str | None, blind: bool
) -> tuple[str | None, bool]:
    """The last two fields of an ``Outcome``. ``setting`` is what ``Settings.suspects`` gives."""
    if setting is None:
        return None, False
    if not sketch.before.numel():
        return f"{_UNCHANGED}: it is blank", False
    step = sketch.before.numel() // _SAMPLED_SIDE**2 | 1
    known = sketch.valid.view(-1)[::step]
    values, results = (x.view(-1)[::step][known].double() for x in (sketch.before, sketch.after))
    if not len(values):
        return None, False
    rounds = storage.result.kind in "iu"
    hint = rounding_hint(values * storage.white, results * storage.white) if rounds else None
    if hint := (blind and sketch.pattern) or hint:
        return hint, True
    # Quantiles, since one bright pixel would set the range.
    low, high = values.quantile(values.new_tensor([0.01, 0.99])).tolist()
    change, level = float((results - values).square().mean().sqrt()), rounds / storage.white
    visible = max(_OF_RANGE * (high - low), _OF_LEVEL * level)
    if change > max(_OF_NOISE * noise, visible):
        return None, False
    if setting and noise > visible and change <= _OF_NOISE * noise:
        return (
            f"{_UNCHANGED}: {setting} is too weak for its noise, which is about {noise:.3g}",
            True,
        )
    if noise == 0:
        return f"{_UNCHANGED}: no noise was found in it", False
    why = "is less than one stored level" if noise < level else "is slight beside its detail"
    return f"{_UNCHANGED}: its noise, about {noise:.2g}, {why}", False
