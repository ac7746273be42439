"""Extending images by their mirror images."""

from collections.abc import Sequence

import torch
from torch import Tensor


def mirror_to(images: Tensor, sides: Sequence[int]) -> Tensor:
    """Extend the last two axes to at least ``sides``, however short they are."""
    for axis, side in zip((-2, -1), sides, strict=True):
        if (size := images.shape[axis]) < side:
            places = torch.arange(size, side, device=images.device) % (2 * size)
            mirrored = images.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
            images = torch.cat([images, mirrored], axis)
    return images
