"""Lost objects and softened edges, found in what a denoiser removed. Nothing here is learned.

Planes are ``(P, H, W)``. The detail of width w is ``G_w − G_2w`` for Gaussians G.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

#: In pixels. The widest finds objects up to about 16 pixels across.
_WIDTHS = 0.7, 1.4, 2.8, 5.6
_BLOCK = 16
#: Detail is real if it is so many times what noise gives. Gaussian noise gets there about once
#: in a billion places.
_SIGNIFICANT = 6.0
#: Up to the second figure, it must also exceed so many times the extreme of the other sign.
_BEYOND_BOTH, _CERTAIN = 1.4, 10.0
#: An edge counts where the result's detail is so many times the noise.
_STRONG = 1.5
#: An object is lost if the removed part holds this share of its contrast.
_LOST = 0.5
#: Edges are the steepest so much of the result, and noise is measured in the calmest so much.
_EDGE_SHARE, _CALM_SHARE = 0.1, 0.6
_SHADES, _FEWEST_IN_A_SHADE = 12, 24
_MEDIAN_SIZE, _MEAN_SIZE = 0.6745, 0.7979  # of a standard Gaussian


class Losses(NamedTuple):
    objects: Tensor  # (N, 3): the row and column of each lost one, and its contrast in σ
    #: For each width: the sums over edges of removed · given detail, of given², and of 1, in σ.
    edges: Tensor


def find_losses(noisy: Tensor, removed: Tensor, least_noise: float) -> Losses:
    """``least_noise`` is a σ that is assumed in any case, such as that of rounding."""
    shade = _blur(noisy - removed, 1.0)
    slope = torch.hypot(*torch.gradient(_blur(shade, 1.5), dim=(1, 2)))
    bounds = slope.flatten(1).quantile(torch.tensor([_CALM_SHARE, 1 - _EDGE_SHARE]), 1)
    calm, steep = slope <= bounds[0, :, None, None], slope > bounds[1, :, None, None]
    # A square root gives the dark end finer steps, where photon noise changes fastest.
    low, high = shade.amin((1, 2), keepdim=True), shade.amax((1, 2), keepdim=True)
    shades = (((shade - low) / (high - low + 1e-30)).sqrt() * (_SHADES - 0.01)).long()
    white = _local_size(removed).clamp_min(least_noise)
    # By the finest detail, in which a lost object has the least part.
    finest = functional.pad(removed[None], [1] * 4, "replicate")[0].diff(2, 1).diff(2, 2) / 6
    brighter = _size_by_shade(finest, shades, torch.ones_like(calm))
    brighter = (brighter / _local_size(finest).clamp_min(least_noise)).clamp_min(1)
    pair, skewness = torch.cat([noisy, removed]), _typical_skewness(removed)
    narrow, scores, edges = _blur(pair, _WIDTHS[0]), [], []
    for width in _WIDTHS:
        wide = _blur(narrow, 3**0.5 * width)
        (given, taken), narrow = (narrow - wide).chunk(2), wide
        kernel = _detail_kernel(width)
        norm = float(kernel.norm())
        # The noise is at least white, and a denoiser leaves some of it in the coarse detail.
        local = _local_size(taken, _BLOCK * max(1, round(width / 1.4)))
        noise = torch.maximum(norm * white, local)
        quiet = _size_by_shade(given, shades, calm)
        # In units of the noise, so that a bright and noisy edge does not decide alone.
        unit = torch.maximum(quiet, noise)
        # Chosen by the result, since the input would choose the peaks of its noise.
        strong = steep & ((given - taken).abs() > _STRONG * unit)
        standard, loss = (given / unit)[strong], (taken / unit)[strong]
        edges.append(torch.stack([(loss * standard).sum(), standard.square().sum(), strong.sum()]))

        # Bright objects have more noise than their ground, and few photons have a long tail.
        score = taken / (noise * brighter * _mirror_gain(taken, width))
        tail = skewness * float(kernel.pow(3).sum()) / norm**3 * (_SIGNIFICANT**2 - 1) / 6
        # A camera's noise has long tails too, but on both sides.
        both = float(_BEYOND_BOTH * torch.minimum(score.max(), -score.min()))
        least = max(_SIGNIFICANT + tail, min(both, _CERTAIN))
        lost = (
            (score.abs() > least) & (taken / given > _LOST) & (given.abs() > _SIGNIFICANT * noise)
        )
        scores.append(score.abs().where(lost, 0))
    score = torch.stack(scores).amax((0, 1))
    peaks = (score > 0) & (score == functional.max_pool2d(score[None], 9, 1, 4)[0])
    objects = torch.cat([peaks.nonzero().to(score), score[peaks][:, None]], 1)
    return Losses(objects, torch.stack(edges))


def _mirror_gain(planes: Tensor, width: float) -> Tensor:
    """Near a border, the noise adds to its own mirror image."""
    gains = []
    for size in planes.shape[1:]:
        distance = torch.minimum(places := torch.arange(size) + 0.5, size - places)
        gains.append((1 + (-((distance / width) ** 2)).exp()).sqrt())
    return torch.outer(*gains)


def _bell(width: float, reach: int) -> Tensor:
    bell = (-((torch.arange(-reach, reach + 1) / width) ** 2) / 2).exp()
    return bell / bell.sum()


def _detail_kernel(width: float) -> Tensor:
    narrow, wide = (_bell(w, round(6 * width)) for w in (width, 2 * width))
    return torch.outer(narrow, narrow) - torch.outer(wide, wide)


def _blur(planes: Tensor, width: float) -> Tensor:
    reach = round(3 * width)
    weights = _bell(width, reach).tolist()
    for axis in 1, 2:
        size = planes.shape[axis]
        places = torch.arange(-reach, size + reach) % (2 * size)
        padded = planes.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
        planes = torch.zeros_like(planes)
        for start, weight in enumerate(weights):
            planes.add_(padded.narrow(axis, start, size), alpha=weight)
    return planes


def _blocks(planes: Tensor, side: int) -> Tensor:
    """``(P, rows, columns, pixels)``. What the border leaves over is dropped."""
    tall, wide = (min(side, size) for size in planes.shape[1:])
    return planes.unfold(1, tall, tall).unfold(2, wide, wide).flatten(3)


def _local_size(values: Tensor, side: int = _BLOCK) -> Tensor:
    """A robust σ about each pixel: the greatest among its block and those that touch it."""
    blocks = _blocks(values, side).abs()
    sizes = blocks.median(3).values / _MEDIAN_SIZE
    # Sparse counts are mostly zero, and their median says nothing.
    sparse = (blocks > 6 * sizes[..., None]).float().mean(3).median() > 0.005
    sizes = blocks.square().mean(3).sqrt() if sparse else sizes
    sizes = functional.max_pool2d(sizes, 3, 1, 1)
    return functional.interpolate(sizes[None], values.shape[1:], mode="bilinear")[0]


def _size_by_shade(values: Tensor, shades: Tensor, counted: Tensor) -> Tensor:
    """The σ of the counted pixels of each one's shade, or of the next darker that has some."""
    sums, counts = (
        values.new_zeros(len(values), _SHADES).scatter_add(1, shades.flatten(1), x.flatten(1))
        for x in (values.abs() * counted, counted.to(values))
    )
    enough = counts >= _FEWEST_IN_A_SHADE
    nearest = (enough * torch.arange(_SHADES)).cummax(1).values
    nearest = nearest.maximum(enough.long().argmax(1, keepdim=True))
    sizes = (sums / counts.clamp_min(1) / _MEAN_SIZE).gather(1, nearest)
    return sizes.gather(1, shades.flatten(1)).view_as(values)


def _typical_skewness(removed: Tensor) -> float:
    blocks = _blocks(removed, _BLOCK)
    skewness = blocks.pow(3).mean(3) / blocks.square().mean(3).pow(1.5)
    return float(skewness.nanmedian().nan_to_num(0).abs())
