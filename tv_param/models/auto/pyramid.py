"""Halving and doubling of images, with a mirrored border.

Doubling is quadratic interpolation, and halving is its adjoint, scaled to keep constants. Neither
raises the RMS of an image, and nor does ``x − double(halve(x))``.
"""

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant

#: The image is solved at its own resolution, at half and at a quarter of it.
LEVELS = 3
_NEAR, _NEXT, _FAR = 30 / 32, 5 / 32, -3 / 32
_TAPS = torch.tensor([_FAR, _NEXT, _NEAR, _NEAR, _NEXT, _FAR], dtype=torch.float64, device="cpu")
_HALVING = torch.outer(_TAPS, _TAPS)[None, None] / 4
_DOUBLING = 4 * _HALVING


def halve(images: Tensor) -> Tensor:
    """``(..., 2h, 2w) -> (..., h, w)``."""
    if images.is_cuda:
        return halve_by_convolution(images)
    for axis in -2, -1:
        even, odd = images.unflatten(axis, (-1, 2)).unbind(axis)
        size = even.shape[axis]
        # What each pair of pixels gives to the pairs before and after it.
        back = torch.add(_NEXT / 2 * even, odd, alpha=_FAR / 2)
        forth = torch.add(_NEXT / 2 * odd, even, alpha=_FAR / 2)
        before = torch.cat([back.narrow(axis, 0, 1), forth.narrow(axis, 0, size - 1)], axis)
        after = torch.cat([back.narrow(axis, 1, size - 1), forth.narrow(axis, size - 1, 1)], axis)
        images = torch.add(before + after, even + odd, alpha=_NEAR / 2)
    return images


def levels_of(images: Tensor, count: int = LEVELS) -> list[Tensor]:
    """From fine to coarse."""
    levels = [images]
    while len(levels) < count:
        levels.append(halve(levels[-1]))
    return levels


def double(images: Tensor) -> Tensor:
    """``(..., h, w) -> (..., 2h, 2w)``."""
    if images.is_cuda:
        return double_by_convolution(images)
    for axis in -1, -2:
        size = images.shape[axis]
        ends = images.narrow(axis, 0, 1), images.narrow(axis, size - 1, 1)
        padded = torch.cat([ends[0], images, ends[1]], axis)
        before, after, centre = padded.narrow(axis, 0, size), padded.narrow(axis, 2, size), images
        centre = _NEAR * centre
        even = centre.add(before, alpha=_NEXT).add(after, alpha=_FAR)
        odd = centre.add(after, alpha=_NEXT).add(before, alpha=_FAR)
        images = torch.stack([even, odd], axis).flatten(axis - 1, axis)
    return images


def halve_by_convolution(images: Tensor) -> Tensor:
    """The same in a few launches. A CPU convolves single channels slowly."""
    padded = images.reshape(-1, 1, *images.shape[-2:])
    for axis in -2, -1:
        size = padded.shape[axis]
        mirrored = [padded.narrow(axis, k, 1) for k in (1, 0, size - 1, size - 2)]
        padded = torch.cat([*mirrored[:2], padded, *mirrored[2:]], axis)
    halved = functional.conv2d(padded, constant(_HALVING, images), stride=2)
    return halved.view(*images.shape[:-2], *halved.shape[-2:])


def double_by_convolution(images: Tensor) -> Tensor:
    padded = functional.pad(images.reshape(-1, 1, *images.shape[-2:]), [1] * 4, "replicate")
    doubled = functional.conv_transpose2d(padded, constant(_DOUBLING, images), stride=2, padding=4)
    return doubled.view(*images.shape[:-2], *doubled.shape[-2:])


def join(changes: list[Tensor], shares: list[Tensor]) -> Tensor:
    """Join what each level's solve changed, from fine to coarse, into one change of the finest.

    ``c ← c_level + share · double(c − halve(c_level))``, with a map of shares from 0 to 1 for
    each c. So errors of RMS ``e_level`` give at most ``e ← e_level + max(share) · e``.
    """
    total = changes[-1]
    for level in reversed(range(len(changes) - 1)):
        own = changes[level]
        total = own + double(shares[level] * (total - halve(own)))
    return total
