"""Warn of images that would teach a model something else than their owner means."""

import warnings
from collections.abc import Iterable
from statistics import median

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.data import ImageSet
from tv_param.models import estimate_sigma
from tv_param.noise.white import signal_sigma

# A median needs no more images than this.
SAMPLED_IMAGES = 30
# Clean photographs show a few levels of grain, and a mean of four captures shows half of one's
# noise. A second capture shows all of it.
NOISY_SHARE = 0.6
# Pairs are compared on a central square of at most this side, which bounds the time.
LARGEST_SIDE = 256
# Gain and offset are read from means of blocks this wide, in which the noise is small.
BLOCK = 8
# A shift counts if undoing it removes this share of the squared difference, which chance does not.
SHIFT_GAIN = 0.2
# A gain or offset counts from this share of the difference's RMS, and this many standard errors.
LEVEL_SHARE, STANDARD_ERRORS = 0.25, 3
# A block with more of its pixels at an extreme is clipped, which moves its mean.
CLIPPED_SHARE = 0.05
# More lines would bury the other messages.
MOST_NAMED = 10


def check_clean(images: ImageSet, added: float) -> None:
    """``added`` is the RMS of the noise that training will add."""
    own = median(own_sigma(images[index]) for index in _sampled(images))
    if own > NOISY_SHARE * added:
        _warn(
            f"the images given as clean look noisy: σ is about {own:.2g}, beside the {added:.2g} "
            "that is added, so the model will learn to keep noise"
        )


def own_sigma(image: Tensor) -> float:
    """The level of white noise in a ``(C, *space)`` signal, image or volume."""
    if image.ndim == 2:
        return signal_sigma(image, None).square().mean().sqrt().item()
    return estimate_sigma(image[None]).item()


def check_noise(clean: ImageSet, noisy: ImageSet, both_noisy: bool) -> None:
    share = median(noise_share(clean[index], noisy[index]) for index in _sampled(clean))
    levels = f"the references have about {share:.2g} times the noise of their partners"
    if not both_noisy and share > NOISY_SHARE:
        _warn(
            f"the images given as clean look noisy: {levels}. If both are single captures, pass "
            "both_noisy (--both-noisy), or the model and its figures will be wrong"
        )
    elif both_noisy and not NOISY_SHARE < share < 1 / NOISY_SHARE:
        _warn(f"the estimated error assumes two captures of like noise, but {levels}")


def noise_share(clean: Tensor, noisy: Tensor) -> float:
    """The RMS of the first image's noise over that of the second, for noise of any kind.

    Their difference holds both noises and no scene, so its product with either is that one's
    power. Steps between pixels stand in for the values, since the scene has little there.
    """
    pair = _central_pair(clean, noisy)
    first, second = torch.cat([pair.diff(dim=axis).flatten(1) for axis in (2, 3)], 1).double()
    own, other = (first - second) @ first, (second - first) @ second
    return (own.clamp_min(0) / other.clamp_min(1e-300)).sqrt().item()


def check_pairs(sets: Iterable[tuple[ImageSet, ImageSet]]) -> None:
    """Each entry holds references and their noisy partners, lined up."""
    faults = [
        f"{name}: {fault}"
        for clean, noisy in sets
        for name, first, second in zip(clean.names, clean, noisy, strict=True)
        if (fault := mismatch(first, second))
    ]
    for fault in faults[:MOST_NAMED]:
        _warn(f"{fault}; the model would take that difference for noise")
    if len(faults) > MOST_NAMED:
        _warn(f"{len(faults) - MOST_NAMED} more pairs are shifted, or differ in gain or offset")


def mismatch(clean: Tensor, noisy: Tensor) -> str | None:
    """How two ``(C, H, W)`` images differ other than by noise, if they do."""
    pair = _central_pair(clean, noisy)
    if min(pair.shape[2:]) < 4 * BLOCK:
        return None
    pair = pair.double().mean(1)
    return _shift(functional.avg_pool2d(pair, 3, 1)) or _levels(pair)


def _central_pair(clean: Tensor, noisy: Tensor) -> Tensor:
    if clean.ndim == 2:
        clean, noisy = clean[:, None], noisy[:, None]
    elif clean.ndim == 4:
        clean, noisy = clean[:, clean.shape[1] // 2], noisy[:, clean.shape[1] // 2]
    top, left = (max(0, side - LARGEST_SIDE) // 2 for side in clean.shape[1:])
    rows, columns = slice(top, top + LARGEST_SIDE), slice(left, left + LARGEST_SIDE)
    return torch.stack([clean[:, rows, columns], noisy[:, rows, columns]])


def _shift(pair: Tensor) -> str | None:
    """Phase correlation suggests a shift, and the squared difference must confirm it."""
    height, width = pair.shape[1:]
    window = torch.hann_window(height)[:, None] * torch.hann_window(width)
    first, second = torch.fft.rfft2((pair - pair.mean((1, 2), keepdim=True)) * window)
    cross = first.conj() * second
    # Whitening by half sharpens the peak, and still trusts the scene more than the noise.
    peaks = torch.fft.irfft2(cross.sgn() * cross.abs().sqrt(), (height, width))
    row, column = divmod(int(peaks.argmax()), width)
    down, across = ((k + n // 2) % n - n // 2 for k, n in ((row, height), (column, width)))
    if (down, across) == (0, 0) or 4 * abs(down) > height or 4 * abs(across) > width:
        return None
    inside = slice(abs(down), height - abs(down)), slice(abs(across), width - abs(across))
    before, after = (
        (moved - pair[0])[inside].var()
        for moved in (pair[1], pair[1].roll((-down, -across), (0, 1)))
    )
    if after >= (1 - SHIFT_GAIN) * before:
        return None
    return f"the noisy image is shifted by about {down} rows and {across} columns"


def _levels(pair: Tensor) -> str | None:
    """Regress the blocks' difference on their mean, which noise in either hardly biases."""
    extreme = (pair[1] == pair[1].min()) | (pair[1] == pair[1].max())
    blocks = functional.avg_pool2d(torch.cat([pair, extreme[None]]), BLOCK).flatten(1)
    first, second, _ = blocks[:, blocks[2] <= CLIPPED_SHARE]
    if len(first) < BLOCK:
        return None
    difference, level = second - first, (second + first) / 2
    offset, level = difference.mean(), level - level.mean()
    slope = (difference * level).sum() / level.square().sum().clamp_min(1e-300)
    # Stripes make a whole row of blocks err together, so only the rows count as samples.
    chance = (difference - offset - slope * level).std() / len(first) ** 0.25
    least = max(LEVEL_SHARE * (pair[1] - pair[0]).std(), STANDARD_ERRORS * chance)
    # Without a scene that both show, the slope is only that of the noisier one's noise.
    if slope.abs() * level.std() > least and level.std() > difference.std():
        return f"the noisy image has {(2 + slope) / (2 - slope):.2f} times the gain of its partner"
    if offset.abs() > least:
        return f"the noisy image is offset by {offset:+.2g} from its partner"
    return None


def _sampled(images: ImageSet) -> range:
    return range(0, len(images), len(images) // SAMPLED_IMAGES + 1)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
