"""The level of white noise: estimated from an image or a signal, or given and checked.

These stand beside the meter because released results depend on them. The models ``photo`` and
``cartoon`` were trained on ``estimate_sigma``, and signals are too thin for its blocks.
"""

import math
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.interop import has_free_size, is_readable, without_autocast
from tv_param.noise.samples import BLOCK, block_stride
from tv_param.opaque import opaque_operator
from tv_param.repeatable import median
from tv_param.rof.arguments import as_batch
from tv_param.rof.operators import root_mean_square, safe_root

#: The share of blocks, lowest in low frequencies, whose high frequencies are taken for noise.
_QUIET_SHARE = 0.1
_FEWEST_QUIET = 8
#: A block with a larger share of its pixels at one extreme value shows no noise.
_BLANK = 0.75
#: Noise has the same power at all frequencies. Structure exceeds this ratio of low to high.
_WHITE = 1.5
#: The median of a standard normal variable's size.
_MEDIAN_SIZE = 0.6745


def estimate_sigma(images: Tensor) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise in each image, in its own units.

    The 8×8 blocks with the least low-frequency energy hold little but noise. Their high
    frequencies give σ, and are independent of that choice. Clipping lowers a block's variance by a
    known factor, which is undone. Blank blocks are left out; where there are many, the image may
    be a clean drawing, and σ is zero unless the quietest other blocks look like white noise.

    Takes the shapes of ``solve_rof`` and returns ``(B,)``. Channels and slices share one σ.

    Example:
        >>> noise = torch.randn(256, 256, generator=torch.Generator().manual_seed(0))
        >>> round(estimate_sigma(torch.linspace(0, 1, 256) + 0.1 * noise).item(), 2)
        0.1
    """
    batch = as_batch(images, "images")
    return _estimate_op(batch) if has_free_size(batch.shape[2:]) else _estimate(batch)


def _estimate(batch: Tensor) -> Tensor:
    height, width = min(BLOCK, batch.shape[-2]), min(BLOCK, batch.shape[-1])
    if height * width < 3 or batch.shape[0] == 0:
        return batch.new_zeros(batch.shape[0])
    with without_autocast(batch):
        blocks = _blocks(batch.flatten(1, -3), height, width)
        clipped, blank = _clipping(blocks.detach())
        blocks = (blocks - blocks[..., :1]).flatten(1, 2)
        # Squares of very small or large values would leave float32's range.
        unit = blocks.detach().abs().amax((1, 2)).clamp_min(torch.finfo(batch.dtype).tiny)
        low, high = _band_powers(blocks / unit[:, None, None], height, width)
    size = int(height * width)
    kept = batch.new_tensor(_KEPT[size])[(clipped * size).round().long()]
    low, high = low / kept, high / kept

    usable = (~blank).sum(1, keepdim=True)
    count = (usable * _QUIET_SHARE).clamp_min(_FEWEST_QUIET).minimum(usable)
    most = min(low.shape[1], max(_FEWEST_QUIET, math.ceil(low.shape[1] * _QUIET_SHARE)))
    order = low.masked_fill(blank, torch.inf).topk(most, largest=False).indices
    share = (torch.arange(most, device=batch.device) < count).to(batch.dtype)
    share = share / share.sum(1, keepdim=True).clamp_min(1)
    low, high = ((power.gather(1, order) * share).sum(1) for power in (low, high))
    clean = (blank.to(batch.dtype).mean(1) > _QUIET_SHARE) & (low > _WHITE * high)
    return safe_root(high.masked_fill(clean, 0)) * unit


# The blocks' stride depends on the size, so a program for any size holds this as one operator.
_estimate_op = opaque_operator("estimate_sigma", _estimate, lambda x: x.new_empty(x.shape[0]))


def typical_sigma(pieces: Tensor, valid: Tensor | None = None) -> Tensor:
    """``(B, C, N, H, W) -> (B,)``. Blank pieces, which often pad a volume, have no say."""
    if valid is not None:
        # Gaps are made to look clipped, or their filling would be taken for a quiet place.
        near = functional.avg_pool2d(valid.to(pieces).flatten(1, 2), 3, 1, 1, False, False)
        pieces = pieces.where(valid | (near.view_as(valid) > 0.5), pieces.amin((3, 4), True))
    levels = torch.stack([estimate_sigma(x) for x in pieces.unbind(2)], 1)
    blank = (levels == 0).sum(1, keepdim=True)
    return levels.sort(1).values.gather(1, (blank + levels.shape[1] - 1) // 2)[:, 0]


def wary_sigma(pieces: Tensor) -> Tensor:
    """``(P, N, h, w) -> (P,)``: a σ that errs on the low side, for images too small to measure.

    It is that of the highest frequencies, lowered by as much as the spectrum falls towards them.
    Where there is structure at all, some of it hides among them.
    """
    height, width = pieces.shape[2:]
    waves = (
        cosine_basis(height, pieces)
        @ (pieces - pieces[..., :1, :1])
        @ cosine_basis(width, pieces).T
    )
    down, across = (torch.arange(size, device=pieces.device) for size in (height, width))
    place, powers = (down[:, None] + across) / max(1, height + width - 2), waves.square().mean(1)
    bands = [(place > start) & (place <= stop) for start, stop in pairwise((0.1, 0.35, 0.62, 1))]
    low, middle, high = ((powers * band).sum((1, 2)) / band.sum().clamp_min(1) for band in bands)
    far, near = (high / torch.maximum(x, high).clamp_min(1e-30) for x in (low, middle))
    return safe_root(high * far) * near * bands[1].any()


def white_sigma(sample: Tensor, valid: Tensor | None, axes: int) -> Tensor:
    """``(B,)`` from any ``(B, C, N, h, w)`` sample of arrays with so many axes of space."""
    if axes == 1:
        known = None if valid is None else valid.flatten(2).flatten(0, 1)
        levels = signal_sigma(sample.flatten(2).flatten(0, 1), known)
        return root_mean_square(levels.view(sample.shape[:2]))
    # One above the other, the pieces make an image. Blocks across a join are not quiet.
    known = None if valid is None else valid.flatten(2, 3)[:, :, None]
    return typical_sigma(sample.flatten(2, 3)[:, :, None], known)


def signal_sigma(signals: Tensor, valid: Tensor | None) -> Tensor:
    """σ of white noise in each row of ``(P, N)``, from the median second difference."""
    if signals.shape[1] < 3:
        return signals.new_zeros(signals.shape[0])
    sizes = signals.diff(2).abs()
    # A stretch that is blank or missing shows no noise.
    blank = ~functional.max_pool1d((signals.diff() != 0).to(sizes)[:, None], 15, 1, 7)[:, 0].bool()
    known = ~(blank[:, 1:] | blank[:, :-1])
    if valid is not None:
        known &= valid[:, 2:] & valid[:, 1:-1] & valid[:, :-2]
    medians = median(sizes.masked_fill(~known, torch.nan), 1).nan_to_num(0)
    return medians / (_MEDIAN_SIZE * math.sqrt(6))


def _blocks(planes: Tensor, height: int, width: int) -> Tensor:
    """``(B, P, H, W) -> (B, P, blocks, height · width)``, spread evenly."""
    stride = block_stride(planes.shape[2], planes.shape[3])
    return planes.unfold(2, height, stride).unfold(3, width, stride).flatten(4).flatten(2, 3)


def _clipping(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The share of each block at its plane's extremes, and whether the block is blank."""
    shares, blank = [], []
    for own, sign in (blocks.amax(3), 1), (blocks.amin(3), -1):
        ties = (blocks == own[..., None]).sum(3, dtype=blocks.dtype)
        extreme = sign * own == (sign * own).amax(2, keepdim=True)
        shares.append(ties * (extreme & (ties > 1)) / blocks.shape[3])
        blank.append(ties > _BLANK * blocks.shape[3])
    return torch.maximum(*shares).flatten(1), (blank[0] | blank[1]).flatten(1)


def _kept_variance(clipped: float) -> float:
    """The variance of ``min(X, t)`` for a standard normal X with ``P(X > t) = clipped``."""
    level = -NormalDist().inv_cdf(max(clipped, 1e-9))
    mean = level * clipped - NormalDist().pdf(level)
    return 1 - clipped + level * mean - mean**2


#: By a block's size and its count of clipped pixels. A table, since ONNX has no normal quantile.
_KEPT = {
    size: [_kept_variance(min(count / size, _BLANK)) for count in range(size + 1)]
    for size in {rows * columns for rows in range(1, BLOCK + 1) for columns in range(1, BLOCK + 1)}
}


def _band_powers(blocks: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The mean squared cosine coefficient in the lowest frequencies, and in the rest."""
    pairs = [(row, column) for row in range(height) for column in range(width)]
    by_frequency = sorted([(row + column, row, column) for row, column in pairs])[1:]
    order = [row * width + column for _, row, column in by_frequency]
    basis = torch.kron(cosine_basis(height, blocks), cosine_basis(width, blocks))[order]
    power = (blocks @ basis.T).square()
    split = max(1, height * width * 27 // 64)
    return power[..., :split].mean(2), power[..., split:].mean(2)


def cosine_basis(size: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform, ``(size, size)``, with the constant in its first row."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    waves = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return waves / torch.linalg.vector_norm(waves, dim=1, keepdim=True)


def as_levels(sigma: float | Tensor | None, batch: Tensor) -> Tensor:
    """σ as ``(B,)``: estimated if it is None, and otherwise checked."""
    if sigma is None:
        return estimate_sigma(batch)
    if not isinstance(sigma, Tensor):
        if not 0 <= sigma < math.inf:
            raise ValueError(f"sigma must be finite and not negative, not {sigma}")
        return batch.new_ones(batch.shape[0]) * sigma
    if sigma.numel() != 1 and sigma.shape != batch.shape[:1]:
        raise ValueError(
            f"sigma must be a number or have shape ({batch.shape[0]},), not {tuple(sigma.shape)}"
        )
    if is_readable(sigma) and not ((sigma >= 0) & sigma.isfinite()).all():
        raise ValueError(f"sigma must be finite and not negative, not {sigma.tolist()}")
    return sigma.to(batch).reshape(-1).expand(batch.shape[0])
