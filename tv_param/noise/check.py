"""Whether what a denoiser removed looks like noise. Nothing here is learned.

Noise may be white with any skew, or correlated and near to Gaussian, or speckle. Its spectrum does
not rise far with the frequency, and it does not repeat itself. Each ``Sign`` is a way in which the
removed part r can fail to be any of these. It is read in every cell of 32×32 pixels, from the 3×3
cells around it.
"""

import math
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant

SIDE = 32
#: The rings and the sectors into which a cell's spectrum is divided.
_RINGS, _SECTORS = (1.4, 2.9, 4.4, 6.1, 8.1, 10.5, 13.5, 17, 24), 8
#: A block counts if r has at least this share of its detail, as an RMS.
_LEAST_REMOVED = 0.03
#: A block whose pixels tie this often is either paper, or else lost in the rounding of its
#: values, if it spans less than this share of the image's range.
_TIED, _FAINT = 0.3, 0.1
#: r is more than white noise if it has this many times the power of the spectrum's floor. Over
#: half of it is then content, so the input is nearer the truth than the result.
_BEYOND_WHITE = 2.0
_PAPER, _PAPER_CORRELATION = 0.6, 0.2
_SKEWED, _SKEWED_CORRELATION, _BEYOND_SPECKLE = 1.2, 0.25, 2.8
#: Gaussian noise has a kurtosis of 3, uniform noise 1.8, a wave 1.5, and two shades 1.
_FLAT, _FLATTER_THAN_UNIFORM = 2.35, 1.62
#: A block of noise that is so correlated holds few values, and their kurtosis comes out lower.
_SMOOTH, _FLAT_IF_SMOOTH = 0.55, 2.15
#: Chance brings white noise up to 2.2 times its ceiling, since that is a running minimum.
_PEAKED = 3.0
#: Noise is correlated by up to 0.17 with a far copy of itself. A few spikes may be so by chance,
#: and they have a high kurtosis.
_ECHO, _SPIKY = 0.25, 12.0


class Sign(IntEnum):
    """What r looks like."""

    NOISE = 0
    PATTERN = 1  # Its spectrum rises away from the lowest frequencies, or it repeats itself.
    POINTS = 2  # It is skewed, and its neighbours are correlated both ways.
    TWO_SHADES = 3  # Its histogram is flatter than a Gaussian's.
    DRAWING = 4  # It lies along strokes between pixels that are exactly alike.


LOOKS = {
    Sign.PATTERN: "a regular pattern",
    Sign.POINTS: "crowded points, such as stars",
    Sign.TWO_SHADES: "a pattern of light and dark, such as a code or ridges",
    Sign.DRAWING: "the strokes of a drawing",
}


class Reading(NamedTuple):
    """``(P, rows, columns)``, with an entry for each cell."""

    signs: Tensor
    floor: Tensor  # the σ of the strongest white noise that the input could hold


class _Moments(NamedTuple):
    """Means over the blocks that count, each in units of its own RMS."""

    counted: Tensor  # their share of the blocks
    own: Tensor  # whether the cell itself has one
    skewness: Tensor
    kurtosis: Tensor
    correlations: Tensor  # of neighbours, down and across, on a new last axis
    ties: Tensor  # the share of the input's pixels that equal their block's darkest or brightest
    contrast: Tensor  # r's RMS over the input's mean, or zero if the input is negative anywhere


def read_signs(both: Tensor) -> Reading:
    """For ``(2, P, H, W)``: planes with a range of about 1, and what was removed from them.

    Their sides are multiples of ``SIDE``.
    """
    correlations, both = _autocorrelations(both[1]), _cut(both, SIDE)
    moments = _moments(both)
    figures = [*_spectra(both), *correlations]
    own = moments.own[..., None]
    sums = _pool(torch.cat([own, *figures], -1).mul_(own))
    cells = sums[..., :1].clamp_min(1)
    given, taken, far, halfway = sums[..., 1:].div_(cells).split([x.shape[-1] for x in figures], -1)
    shares, present = constant(_SHARES, given).flatten(), cells[..., 0] / 9
    power, given = taken @ shares, given.unflatten(-1, (-1, _SECTORS))
    floor = (given * constant(_RING_SHARES, given)).sum(-1).amin(-1)
    # Noise is part of the input and does not rise, so it lies below this all along each sector.
    ceiling = (given + constant(_EMPTY, given)).cummin(-2).values.nan_to_num(0, 0)
    ceiling = ceiling.flatten(-2) @ shares / present**0.4

    beyond_white, skewness = power > _BEYOND_WHITE * floor, moments.skewness
    # Speckle of any number of looks is twice as skewed as its contrast.
    skewed = (skewness < -_SKEWED) | (
        skewness > (3.5 * moments.contrast).clamp(_SKEWED, _BEYOND_SPECKLE)
    )
    correlation = moments.correlations.amin(-1)
    flat = torch.full_like(power, _FLAT).masked_fill(correlation > _SMOOTH, _FLAT_IF_SMOOTH)
    # A wide or slanted grain is correlated halfway to the copy too, and a pattern is not.
    echo = (far - halfway.relu()).amax(-1)
    repeats = (echo * present**0.25 > _ECHO) & (moments.kurtosis < _SPIKY)
    found = {
        Sign.PATTERN: (power > _PEAKED * ceiling) | (repeats & beyond_white),
        Sign.POINTS: skewed & (correlation > _SKEWED_CORRELATION) & beyond_white,
        Sign.TWO_SHADES: moments.kurtosis < flat.where(beyond_white, _FLATTER_THAN_UNIFORM),
    }
    signs = torch.zeros_like(power, dtype=torch.int64)
    for sign, seen in found.items():
        signs = signs.masked_fill(seen, sign)
    signs = signs * (moments.counted > 0.5)
    # A drawing may have few strokes, so fewer blocks will do.
    strokes = (moments.correlations.abs().amax(-1) - _PAPER_CORRELATION) * moments.counted > 0.01
    signs = signs.masked_fill(strokes & (moments.ties > _PAPER), Sign.DRAWING)
    return Reading(signs * moments.own, floor.sqrt())


def _moments(both: Tensor) -> _Moments:
    """In blocks of half a cell's side, since noise may grow with brightness."""
    values, r = _cut(both, SIDE // 2).clone(memory_format=torch.contiguous_format).flatten(-4, -3)
    values = values.flatten(-2)
    low, high, mean = values.amin(-1), values.amax(-1), values.mean(-1)
    # Signs, since comparisons and their sums are far slower.
    above, below = ((values - end[..., None]).sign_().mean(-1) for end in (low, high))
    ties = 2 - above + below
    size = torch.linalg.vector_norm(r, dim=(-2, -1))
    share = size / torch.linalg.vector_norm(values - mean[..., None], dim=-1)
    # A result may spill into a blank block, where more is then removed than there was.
    counts = (share > _LEAST_REMOVED) & (share < 2**0.5)
    counts &= (ties < _TIED) | (high - low > _FAINT)
    rms = (size / (SIDE // 2)).clamp_min(1e-15**0.5)
    squares = r.div_(rms[..., None, None]).square()
    # One odd block must not decide, so its skewness is bounded and its kurtosis is a logarithm.
    figures = [
        counts,
        (squares * r).mean((-2, -1)).clamp(-4, 4),
        squares.square().mean((-2, -1)).clamp_min(1).log(),
        ties,
        (rms / mean).masked_fill(low < 0, 0),
        (r[..., 1:, :] * r[..., :-1, :]).mean((-2, -1)),
        (r[..., 1:] * r[..., :-1]).mean((-2, -1)),
    ]
    sums = _pool(torch.stack(figures, -1).where(counts[..., None], 0).sum(-2))
    number, means = sums[..., :1], sums[..., 1:] / sums[..., :1].clamp_min(1)
    skewness, log_kurtosis, ties, contrast = means[..., :4].unbind(-1)
    return _Moments(
        counted=(number / _pool(torch.full_like(number, counts.shape[-1])))[..., 0],
        own=counts.any(-1),
        skewness=skewness,
        kurtosis=log_kurtosis.exp(),
        correlations=means[..., 4:],
        ties=ties,
        contrast=contrast,
    )


def _cut(images: Tensor, side: int) -> Tensor:
    """``(..., H, W) -> (..., rows, columns, side, side)``."""
    return images.unflatten(-1, (-1, side)).unflatten(-3, (-1, side)).transpose(-3, -2)


def _pool(figures: Tensor) -> Tensor:
    """The sums over 3×3 cells of ``(P, rows, columns, k)``."""
    return functional.avg_pool2d(figures.movedim(3, 1), 3, 1, 1, divisor_override=1).movedim(1, 3)


def _spectra(cells: Tensor) -> Tensor:
    """``(..., rings · sectors)``. White noise has its variance in each."""
    tapered = (cells - cells.mean((-2, -1), keepdim=True)).mul_(constant(_WINDOW, cells))
    parts = torch.view_as_real(torch.fft.rfft2(tapered))
    return parts.mul_(parts).flatten(-3) @ constant(_BINS, cells)


def _autocorrelations(removed: Tensor) -> Tensor:
    """``(2, P, rows, columns, lags)``, at each of ``_LAGS``, within twice a cell's side.

    They find a pattern that is too coarse for a cell's spectrum, so half the resolution will do.
    """
    halved = functional.pad(functional.avg_pool2d(removed, 2), [SIDE // 4] * 4)
    windows = halved.unfold(1, SIDE, SIDE // 2).unfold(2, SIDE, SIDE // 2)
    spectrum = torch.fft.rfft2(windows - windows.mean((-2, -1), keepdim=True))
    sums = torch.fft.irfft2(spectrum * spectrum.conj()).flatten(-2)
    chosen = sums.index_select(-1, constant(_LAGS, sums).long())
    return (chosen / sums[..., :1].clamp_min(1e-20)).unflatten(-1, (2, -1)).movedim(-2, 0)


def _lags() -> Tensor:
    """Flat places of far lags, and then of their halves. Stripes repeat along the axes."""
    steps = product(range(2, SIDE // 2), range(1 - SIDE // 2, SIDE // 2))
    far = [(y, x) for y, x in steps if abs(x) > 1 and math.hypot(y, x) >= 5]
    places = [y // k * SIDE + int(x / k) % SIDE for k in (1, 2) for y, x in far]
    return torch.tensor(places, device="cpu")


def _tables() -> tuple[Tensor, Tensor, Tensor]:
    """A Hann window, what averages a spectrum over each bin, and each bin's share of it."""
    with torch.device("cpu"):
        taper = (math.pi * (torch.arange(SIDE) + 0.5) / SIDE).sin().square()
        window = torch.outer(taper, taper)
        down, across = torch.fft.fftfreq(SIDE, 1 / SIDE)[:, None], torch.arange(SIDE // 2 + 1.0)
        ring = torch.bucketize(torch.hypot(down, across), torch.tensor(_RINGS)) - 1
        sector = (torch.atan2(down, across) * _SECTORS / math.pi).round() % _SECTORS
        bins = (ring * _SECTORS + sector).view(-1, 1) == torch.arange((len(_RINGS) - 1) * _SECTORS)
        counts = bins.sum(0)
        means = (bins / counts.clamp_min(1)).repeat_interleave(2, 0)
        return window / window.norm(), means, (counts / counts.sum()).view(-1, _SECTORS)


_WINDOW, _BINS, _SHARES = _tables()
_RING_SHARES = _SHARES / _SHARES.sum(1, keepdim=True)
#: Added to a spectrum, it keeps the bins that hold no frequency out of a minimum.
_EMPTY = torch.zeros_like(_SHARES).masked_fill(_SHARES == 0, torch.inf)
_LAGS = _lags()
