"""The noise of a blurred image: white, with a variance that may grow with the brightness."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.reconstruction.blur import smooth

#: The noise is measured in blocks of about so many values.
_BLOCK = 64
_ROUNDS = 8
#: A block with this many times the expected variance holds detail, and is left out.
_OUTLIER = 3.0
#: The variance counts as even unless it grows by this factor from the dark blocks to the bright.
_GROWTH, _DARK, _BRIGHT = 1.5, 0.02, 0.98
#: No variance is taken to be less than that of so many photons, or this share of the mean one.
_LEAST_PHOTONS, _LEAST_SHARE = 0.5, 0.02
#: A pixel's brightness is the mean over this width. Its own noise would bias its weight.
_WIDTH = 2.0
#: A blur leaves nothing of the frequencies of which it passes less than this.
_STOPPED = 0.005


class Variance(NamedTuple):
    """``max(base + gain · brightness, least)``. Each is ``(1, C, 1, ...)``."""

    base: Tensor
    gain: Tensor
    least: Tensor
    typical: Tensor

    @classmethod
    def even(cls, variance: Tensor) -> Self:
        return cls(base=variance, gain=0 * variance, least=variance, typical=variance)

    @classmethod
    def measure(cls, pieces: Tensor, known: Tensor) -> Self:
        """From the finest detail of ``(N, C, *space)``, of which a blur leaves little."""
        detail, middle, whole = pieces.double(), pieces.double(), known.expand_as(pieces)
        for axis in [k for k in range(2, pieces.ndim) if pieces.shape[k] > 2][-2:]:
            detail = detail.diff(2, axis) / 6**0.5
            middle, whole = middle.unfold(axis, 3, 1).mean(-1), whole.unfold(axis, 3, 1).all(-1)
        counts, sums, squares = (
            _block_sums(x * whole) for x in (torch.ones_like(detail), middle, detail.square())
        )
        rounding = (1e-4 * pieces.transpose(0, 1).flatten(1).std(1, correction=0)).square().tolist()
        lines = []
        for count, total, square, least in zip(counts, sums, squares, rounding, strict=True):
            full = count >= max(1, count.max() / 2)
            lines.append(
                _fit(total[full] / count[full], square[full] / count[full], least or 1e-30)
            )
        return cls(*(x.view(1, -1, *[1] * (pieces.ndim - 2)) for x in pieces.new_tensor(lines).T))

    def at(self, values: Tensor) -> Tensor:
        if not self.gain.any():
            return self.base
        return (self.base + self.gain * smooth(values, _WIDTH)).maximum(self.least)


def _block_sums(values: Tensor) -> np.ndarray:
    """``(N, C, *space) -> (C, blocks)``."""
    side = round(_BLOCK ** (1 / (values.ndim - 2)))
    for axis in range(2, values.ndim):
        size = min(side, values.shape[axis])
        values = values.unfold(axis, size, size).sum(-1)
    return values.transpose(0, 1).flatten(1).numpy(force=True)


def _fit(means: np.ndarray, variances: np.ndarray, rounding: float) -> list[float]:
    """The fields of a ``Variance``, by least squares in the relative error."""
    # Clipped and blank blocks have no noise, but those of sparse photons count.
    if (variances > 0).mean() > 0.5 if len(variances) else False:
        means, variances = means[variances > 0], variances[variances > 0]
    if not variances.any():
        return [rounding, 0.0, rounding, rounding]
    even = max(float(np.median(variances)) or float(variances.mean()), rounding)
    dark, bright = np.quantile(means, [_DARK, _BRIGHT])
    expected = np.full_like(variances, variances.mean())
    for turn in range(_ROUNDS if len(means) > 8 and bright > dark else 0):
        kept = (variances < _OUTLIER * expected) | (turn < 2)
        if np.ptp(means[kept]) < 1e-3 * (bright - dark):
            break
        shades = (means[kept] - dark) / (bright - dark)
        rise, lowest = np.polyfit(shades, variances[kept], 1, w=even / expected[kept])
        gain = max(0.0, rise / (bright - dark))
        base, typical = lowest - gain * dark, max(lowest + rise * shades.mean(), rounding)
        least = max(lowest, _LEAST_SHARE * typical, min(_LEAST_PHOTONS * gain**2, typical))
        expected = np.maximum(base + gain * means, least)
        if turn == _ROUNDS - 1 and lowest + rise > _GROWTH * least:
            return [base, gain, least, typical]
    return [even, 0.0, even, even]


def excess_noise(pieces: Tensor, kernel: np.ndarray) -> float:
    """How much stronger the noise is just beyond the blur's reach than at the finest scale.

    A camera's processing leaves noise that is not white. If its finest part were taken for all of
    it, the rest would be sharpened as if it were content.
    """
    space, axes = pieces.shape[2:], tuple(range(2, pieces.ndim))
    tapered = pieces - pieces.mean(axes, True)
    for axis, size in zip(axes, space, strict=True):
        window = torch.hann_window(size + 2, False, device=pieces.device)[1:-1]
        tapered = tapered * window.view(-1, *[1] * (pieces.ndim - 1 - axis))
    power = torch.fft.fftn(tapered, dim=axes).abs().square().mean((0, 1)).numpy(force=True)
    passed = np.abs(np.fft.fftn(kernel, space, range(len(space))))
    radius = np.square(np.meshgrid(*map(np.fft.fftfreq, space), indexing="ij")).sum(0)
    # The narrow gaps in the spectrum of a defocus or a shake would take in their surroundings.
    if (stopped := passed < _STOPPED).mean() < 0.3:
        return 1.0
    ranked = power[stopped][np.argsort(radius[stopped])]
    near, far = ranked[: len(ranked) // 4].mean(), ranked[len(ranked) // 2 :].mean()
    return math.sqrt(near / far) if far > 0 else 1.0
