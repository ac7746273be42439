"""Finding missing values and outliers, and filling them in. Masks are True where there is data."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.denoising.tiles.layout import Block
from tv_param.files.page import equals
from tv_param.noise.description import local_mean

#: An outlier lies beyond its neighbours by so many σ, and so many times their own range.
_SIGMAS, _RANGES = 3.0, 2.0
#: Outliers that touch hide each other, and come out in turn.
_SPIKE_ROUNDS = 2
#: Up to so many different values mark gaps if they exceed this, and all others by this factor.
#: float32 would hold nothing of the image beside them.
_MOST_FILLS, _HUGE, _FILL_GAP = 3, 1e6, 3e4
#: Values come in whole steps if this share of the neighbours are equal.
_STEPPED = 0.3


def with_gaps(block: Block, nodata: tuple[float, ...]) -> Block:
    """Its mask also hides ``nodata`` and what is not finite, or is None if it hides nothing."""
    values, valid, sigma = block
    masks = [] if valid is None else [valid]
    masks += [np.isfinite(x) for x in (values, sigma) if x is not None and x.dtype.kind in "fc"]
    masks += [~equals(values, value) for value in nodata]
    valid = reduce(np.logical_and, masks) if masks else None
    if sigma is not None and (sigma < 0).any(where=True if valid is None else valid):
        raise ValueError("sigma must not be negative, and some of its values are")
    return Block(values=values, valid=None if valid is None or valid.all() else valid, sigma=sigma)


def undeclared_fills(sample: np.ndarray, extremes: np.ndarray) -> tuple[float, ...]:
    """The few huge values, such as 1e20, that can only stand for missing data."""
    if sample.dtype.kind == "c" or np.abs(extremes.astype(np.float64)).max() < _HUGE:
        return ()
    values = np.unique(np.concatenate([sample.ravel(), extremes.ravel()]))
    sizes = np.abs(values.astype(np.float64))
    order = sizes.argsort()
    # A drawing's few shades are no fills, however large.
    for count in range(_MOST_FILLS, 0, -1) if len(values) > 4 * _MOST_FILLS else ():
        if sizes[order[-count]] > max(_HUGE, _FILL_GAP * sizes[order[-count - 1]]):
            return tuple(values[order[-count:]].tolist())
    return ()


def value_step(values: Tensor, level: float) -> float:
    """The step between values that came in whole counts, however stored; or else ``level``."""
    steps = values.diff().abs()
    if not steps.any() or (steps == 0).float().mean() < _STEPPED:
        return level
    return max(level, float(steps[steps > 0].min()))


def step_aside(result: np.ndarray, noisy: np.ndarray, no_data: float) -> None:
    """A result that lands on that value would count as missing, so it steps towards its input."""
    landed = equals(result, no_data) & (result != noisy)
    value, origin = result[landed], noisy[landed]
    if result.dtype.kind == "f":
        result[landed] = np.nextafter(value, origin)
    elif result.dtype.kind != "c":
        result[landed] = value + (origin > value) - (origin < value)


def mend(
    batch: Tensor, valid: Tensor | None, stand_ins: Tensor | None, apart: bool, level: float | None
) -> tuple[Tensor, Tensor | None]:
    """Fill the gaps of ``(1, C, ...)``. With ``apart``, each entry of its next axis by itself.

    Given the ``level`` between stored values, outliers become gaps too.
    """

    def filled(values: Tensor, known: Tensor) -> Tensor:
        if not apart:
            return fill(values, known, stand_ins)
        return fill(values[0], known[0], None if stand_ins is None else stand_ins.T)[None]

    batch = batch if valid is None else filled(batch, valid)
    for _ in range(0 if level is None else _SPIKE_ROUNDS):
        found = spikes(batch[0] if apart else batch, level or 0).view(batch.shape)
        if not found.any():
            break
        valid = ~found if valid is None else valid & ~found
        batch = filled(batch, valid)
    return batch, valid


def fill(batch: Tensor, valid: Tensor, stand_ins: Tensor | None = None) -> Tensor:
    """Replace the missing values of ``(B, C, *space)`` by means of the nearest others.

    A channel that has none takes its stand-in, from what broadcasts to ``(B, C)``, or else zero.
    """
    shape = *batch.shape[:2], *[1] * (5 - batch.ndim), *batch.shape[2:]
    weights = valid.expand_as(batch).to(batch.dtype).reshape(shape)
    means = _spread(batch.masked_fill(~valid, 0).reshape(shape), weights)
    if stand_ins is not None:
        means = torch.where(weights.any((2, 3, 4), True), means, stand_ins[..., None, None, None])
    return torch.where(valid, batch, means.view_as(batch))


def _spread(sums: Tensor, weights: Tensor) -> Tensor:
    kernel = [min(2, size) for size in sums.shape[2:]]
    empty = weights == 0
    means = sums / weights.masked_fill(empty, 1)
    if max(kernel) == 1 or not empty.any():
        return means
    coarse = _spread(*(functional.avg_pool3d(x, kernel, ceil_mode=True) for x in (sums, weights)))
    coarse = functional.interpolate(coarse, scale_factor=tuple(kernel), mode="trilinear")
    depth, height, width = sums.shape[2:]
    return torch.where(empty, coarse[..., :depth, :height, :width], means)


def spikes(batch: Tensor, level: float) -> Tensor:
    """Where ``(B, C, *space)`` has isolated outliers. ``level`` is the step of stored values.

    An outlier lies far beyond all but two of its eight neighbours within its slice, which a
    corner or a sampled peak does not. Five or more in a row are a line, and so content.
    """
    height, width = (1, *batch.shape[2:])[-2:]
    images = batch.reshape(-1, 1, height, width)
    down, across = (1, 1) if height > 1 else (0, 4)
    if width <= across:
        return torch.zeros_like(batch, dtype=torch.bool)
    padded = functional.pad(images, [across, across, down, down], "reflect")
    places = [(y, x) for y in range(2 * down + 1) for x in range(2 * across + 1)]
    around = [
        padded[..., y : y + height, x : x + width] for y, x in places if (y, x) != (down, across)
    ]
    for turn in range(8):  # Sorting by exchanges is far faster than torch's sort, for so few.
        for k in range(turn % 2, 7, 2):
            around[k : k + 2] = around[k].minimum(around[k + 1]), around[k].maximum(around[k + 1])
    low, high = around[2], around[5]
    # That range is about σ where there is only noise.
    sigma = local_mean(local_mean(local_mean(high - low))).clamp_min(level)
    far = torch.maximum(images - high, low - images) > _SIGMAS * sigma + _RANGES * (high - low)
    counts = functional.avg_pool2d(far.to(images), 5, 1, 2, divisor_override=1)
    lines = functional.max_pool2d((far & (counts > 4.5)).to(images), 5, 1, 2)
    return (far & (lines == 0)).view(batch.shape)
