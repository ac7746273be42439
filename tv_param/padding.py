"""Extending images by their mirror images, and cutting them back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tv_param.interop import has_free_size


def mirror_to(images: Tensor, sides: Sequence[int]) -> Tensor:
    """Extend the last two axes to at least ``sides``, however short they are."""
    for axis, side in zip((-2, -1), sides, strict=True):
        while (size := images.shape[axis]) < side:
            count = min(size, side - size)
            images = torch.cat([images, images.narrow(axis, size - count, count).flip(axis)], axis)
    return images


def crop_to(images: Tensor, height: int, width: int) -> Tensor:
    """Undo an extension of the last two axes."""
    if not has_free_size((height, width)):
        return images[..., :height, :width]
    # A slice would tie the program to whether its example needed the extension.
    rows, columns = (torch.arange(size, device=images.device) for size in (height, width))
    return images.index_select(-2, rows).index_select(-1, columns)


def patch_places(size: int, side: int, device: torch.device) -> Tensor:
    """``(⌈size / side⌉, side)``: the pixels of each patch along an axis.

    The last patch is moved back until it is whole, and an axis that is too short is mirrored. No
    branch depends on ``size``, so an exported program takes any.
    """
    starts = torch.arange((size + side - 1) // side, device=device) * side
    places = starts.clamp_max(size - side).clamp_min(0)[:, None] + torch.arange(side, device=device)
    places = places % (2 * size)
    return torch.minimum(places, 2 * size - 1 - places)
