"""Noise whose samples are in hand: what a flat frame holds, or what repeats do not share.

Captures are ``(N, C, H, W)``, and ``valid`` broadcasts to that.
"""

import torch
from torch import Tensor

from tv_param.noise.cells import SCALES, SIDE, octave_kernels
from tv_param.noise.description import local_mean

#: The noise is measured at so many brightnesses.
KNOTS = 8
#: A flat's trend is a polynomial with a degree for so many pixels, up to a limit.
_PIXELS_A_DEGREE, _HIGHEST_DEGREE = 32, 4
#: Growth with brightness counts if the variances differ by this ratio, on top of what chance gives.
_LEAST_GROWTH = 1.2


def split_flat(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The smooth trend of one capture, and the rest."""
    waves = []
    for size in image.shape[2:]:
        degree = min(_HIGHEST_DEGREE, max(1, size // _PIXELS_A_DEGREE))
        waves.append(torch.linspace(-1, 1, size).to(image)[:, None] ** torch.arange(degree + 1))
    rows, columns = (torch.linalg.qr(x).Q for x in waves)
    weights = valid.to(image).expand_as(image)
    pairs = [(x[:, :, None] * x[:, None]).flatten(1) for x in (rows, columns)]
    normal = (pairs[0].T @ weights @ pairs[1]).unflatten(3, (len(columns.T), -1))
    normal = normal.unflatten(2, (len(rows.T), -1)).transpose(3, 4).flatten(4).flatten(2, 3)
    target = rows.T @ (image * weights) @ columns
    fitted = torch.linalg.pinv(normal, hermitian=True) @ target.flatten(2)[..., None]
    trend = rows @ fitted.view_as(target) @ columns.T
    return trend, (image - trend) * weights


def split_repeats(frames: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The scene, and each capture's noise. A flicker of the whole frame is not noise."""
    weights = valid.to(frames).expand_as(frames)
    scene = (frames * weights).mean(0, keepdim=True)
    rest = (frames - scene) * weights
    rest -= weights * rest.sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)
    shade = local_mean(scene) / local_mean(weights[:1]).clamp_min(1e-9)
    return shade, rest * (len(frames) / (len(frames) - 1)) ** 0.5


def moved_share(frames: Tensor, noise: Tensor, valid: Tensor) -> float:
    """The share of repeats' differences that small shifts of their mean explain, square by square.

    Slopes from another place would explain some by chance, which is taken off.
    """
    side = min(2 * SIDE, *(size - 2 for size in frames.shape[2:]))

    def squares(images: Tensor) -> Tensor:
        cut = images[..., 1:-1, 1:-1].unfold(2, side, side).unfold(3, side, side)
        return cut.flatten(4).flatten(1, 3).transpose(0, 1)

    inside = local_mean(valid.to(frames)) > 0.999
    slopes = torch.cat(torch.gradient(frames.mean(0, keepdim=True), dim=(2, 3))) * inside
    rest, explained = squares(noise), []
    for rows in map(squares, (slopes, slopes.roll((SIDE, SIDE // 2), (2, 3)))):
        pulls = rows @ rest.mT
        explained.append(
            (pulls * (torch.linalg.pinv(rows @ rows.mT, hermitian=True) @ pulls)).sum()
        )
    return float((explained[0] - explained[1]) / rest.square().sum().clamp_min(1e-300))


def growth(scene: Tensor, noise: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """``(C, KNOTS)`` brightnesses, and the noise's RMS at each."""
    curves = []
    for shade, rest, known in zip(
        scene[0], noise.unbind(1), valid.expand_as(scene)[0], strict=True
    ):
        shades, order = shade[known].sort()
        bins = torch.stack([shades, rest.square().mean(0)[known][order]]).tensor_split(KNOTS, 1)
        curve = torch.stack([x.mean(1) for x in bins], 1)
        # Three standard errors, if only one pixel in eight is independent.
        chance = 3 * (32 * KNOTS / (len(rest) * len(shades))) ** 0.5
        if curve[1].max() <= (_LEAST_GROWTH + chance) * curve[1].min():
            curve = curve.mean(1, keepdim=True).expand(-1, KNOTS)
        curves.append(curve)
    brightness, variance = torch.stack(curves, 1)
    return brightness, variance.sqrt()


def autocorrelation(noise: Tensor) -> Tensor:
    """``(C, SIDE, 2 · SIDE − 1)``: lags from 0 down, and from ``1 − SIDE`` across."""
    lags = torch.stack([_covariance(x, x) for x in noise.unbind(1)])
    return lags / lags[:, :1, SIDE - 1 : SIDE].clamp_min(1e-300)


def octave_levels(lags: Tensor) -> Tensor:
    """``(C, SCALES)``, as in ``Noise``, for noise of RMS 1 with that ``autocorrelation``."""
    return (lags.flatten(-2) @ octave_kernels().to(lags).flatten(1).T).clamp_min(1e-12).sqrt()


def channel_correlation(noise: Tensor) -> Tensor:
    """``(SCALES, C, C)``: how alike the channels' noise is in each octave."""
    planes, kernels = noise.unbind(1), octave_kernels().to(noise)
    table = noise.new_zeros(SCALES, len(planes), len(planes))
    for j, first in enumerate(planes):
        for k, second in enumerate(planes[: j + 1]):
            table[:, j, k] = table[:, k, j] = (kernels * _covariance(first, second)).sum((1, 2))
    sizes = table.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt()
    return (table / sizes[:, None] / sizes[..., None]).clamp(-1, 1)


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    """Summed over ``(N, H, W)``, and the same for opposite lags."""
    size = [n + SIDE for n in first.shape[1:]]
    spectra = (
        (torch.fft.rfft2(x, size), torch.fft.rfft2(y, size))
        for x, y in zip(first, second, strict=True)
    )
    lags = torch.fft.irfft2(sum((x * y.conj()).real for x, y in spectra), size)
    return lags[:SIDE].roll(SIDE - 1, 1)[:, : 2 * SIDE - 1]
