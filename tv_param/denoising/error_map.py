"""Data under a map of σ, made into data whose σ changes slowly, which is what models know."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.denoising.missing import fill
from tv_param.rof.operators import Spacing
from tv_param.rof.weighted import solve_weighted

#: A pixel is evened out only if its σ exceeds what its neighbours give together by this factor.
_SLACK = 1.1
#: The model is told no σ below this share of those within so many pixels, or of the typical one.
_OF_NEIGHBOURS, _REACH, _OF_TYPICAL = 0.1, 12, 0.01
#: The first guess has the weight ``α = 0.7 σ``, and is accurate to a tenth of σ.
_PILOT_ALPHA, _PILOT_TOL = 0.7, 0.1
#: A map's σ counts up to this many times its typical one.
_LARGEST_GAIN = 1e3


class Evened(NamedTuple):
    """The values for the model, their σ over the typical one, and how far each follows it."""

    values: Tensor
    gain: Tensor
    openness: Tensor

    def result(self, noisy: Tensor, denoised: Tensor) -> Tensor:
        """A pixel that is far more exact than the model was told keeps its value."""
        return noisy.lerp(denoised, self.openness)


def even_out(
    batch: Tensor,
    sigma: np.ndarray,
    valid: Tensor | None,
    *,
    typical: float,
    has_frames: bool,
    max_iter: int,
    spacing: Spacing = None,
) -> Evened:
    """Pull each of ``(1, C, ...)`` values that is noisier than its neighbours to a first guess.

    That guess minimises ``½ Σ (u − ξ)² / σ² + Σ β |∇u|``, and so weighs every value by its own σ.
    A value keeps as much of its distance from the guess as leaves it the noise of its neighbours.
    Those lie within its own frame, while the guess also draws on the frames before and after.

    ``sigma`` lacks the first axis, and has one channel for both parts of a complex value.
    """
    shares = np.nan_to_num(sigma / typical, nan=1, posinf=1).clip(0, _LARGEST_GAIN)
    gain = torch.from_numpy(shares.repeat(batch.shape[1] // len(sigma), 0)).to(batch)
    gain = gain.reshape(-1, 1, *batch.shape[2 + has_frames :])
    if valid is not None:  # What fills a gap is trusted as its neighbours are.
        gain = fill(gain, valid.reshape(gain.shape), gain.new_ones(()))
    # Of a mean first, so that a lone pixel with a huge σ does not raise its neighbours' floor.
    around = _each_axis(_precision_mean(gain.clamp_min(_OF_TYPICAL), 1), _widest)
    told = gain.maximum(_OF_NEIGHBOURS * around).clamp_min(_OF_TYPICAL)
    even = told.minimum(_SLACK * _precision_mean(told, 2))
    values = batch
    if (even < told).any():
        planes = batch.transpose(0, 1)
        standard = (planes - planes.mean(list(range(2, planes.ndim)), keepdim=True)) / typical
        beta = _PILOT_ALPHA / _precision_mean(told, 6)
        variance, beta, pull = (x.reshape(planes.shape) for x in (gain**2, beta, 1 - even / told))
        steps = spacing and [1.0] * has_frames + list(spacing)
        guess = solve_weighted(standard, variance, beta, _PILOT_TOL, max_iter, steps)
        values = batch + (pull * typical * (guess - standard)).transpose(0, 1)
    openness = (gain / told).square()
    return Evened(values, gain=even.reshape(batch.shape), openness=openness.reshape(batch.shape))


def _precision_mean(sigma: Tensor, blurs: int) -> Tensor:
    """The σ that the mean of ``1 / σ²`` around each pixel stands for."""
    precision = sigma.pow(-2)
    for _ in range(blurs):
        precision = _each_axis(precision, _mean_of_three)
    return precision.rsqrt()


def _mean_of_three(rows: Tensor) -> Tensor:
    padded = functional.pad(rows, [1, 1], "replicate")
    return (padded[..., :-2] + padded[..., 2:]) / 4 + rows / 2


def _widest(rows: Tensor) -> Tensor:
    return functional.max_pool1d(rows, 2 * _REACH + 1, 1, _REACH)


def _each_axis(maps: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function of ``(N, 1, L)`` rows along each axis of space."""
    for axis in range(2, maps.ndim):
        rows = maps.movedim(axis, -1)
        maps = change(rows.reshape(-1, 1, rows.shape[-1])).view(rows.shape).movedim(-1, axis)
    return maps
