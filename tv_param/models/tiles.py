"""Cut images into patches or windows, and put the results together again."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

_WINDOW = 512


def predict_by_patch(predict: Callable[[Tensor], Tensor], grey: Tensor, side: int) -> Tensor:
    """A ``(B, 1, H, W)`` map, constant on each tile, from ``predict(patches) -> (N,)``.

    A tile that the border cuts short is judged by the last whole patch, which contains it. An
    image smaller than a patch is mirrored to fill one.
    """
    height, width = grey.shape[2:]
    rows, columns = (_patch_indices(size, side, grey.device) for size in (height, width))
    tiled = grey.index_select(2, rows).index_select(3, columns)
    alpha = predict(to_tiles(tiled, side, side))
    alpha = alpha.view(grey.shape[0], 1, rows.shape[0] // side, columns.shape[0] // side)
    return alpha.repeat_interleave(side, 2).repeat_interleave(side, 3)[..., :height, :width]


def _patch_indices(size: int, side: int, device: torch.device) -> Tensor:
    within = torch.arange(side, device=device)
    if size < side:
        folded = within % (2 * size)
        return torch.minimum(folded, 2 * size - 1 - folded)
    starts = torch.arange(0, size, side, device=device).clamp_max(size - side)
    return (starts[:, None] + within).flatten()


def to_tiles(batch: Tensor, height: int, width: int) -> Tensor:
    """``(B, C, m·height, n·width) -> (B·m·n, C, height, width)``."""
    samples, channels, rows, columns = batch.shape
    grid = batch.reshape(samples, channels, rows // height, height, columns // width, width)
    return grid.permute(0, 2, 4, 1, 3, 5).flatten(0, 2)


def from_tiles(tiles: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of ``to_tiles``, for a batch of ``shape``."""
    samples, channels, rows, columns = shape
    height, width = tiles.shape[2:]
    grid = tiles.reshape(samples, rows // height, columns // width, channels, height, width)
    return grid.permute(0, 3, 1, 4, 2, 5).reshape(shape)


def tile_spans(size: int, side: int) -> list[tuple[slice, int]]:
    """The stretch of whole tiles and the remainder, each with its tile length."""
    whole = size - size % side
    spans = [(slice(0, whole), side), (slice(whole, size), size - whole)]
    return [(span, length) for span, length in spans if span.stop > span.start]


def map_in_windows(predict: Callable[[Tensor], Tensor], grey: Tensor, margin: int) -> Tensor:
    """``predict(grey)`` in bounded memory, for a map whose pixels see at most ``margin`` away."""
    height, width = grey.shape[2:]
    if height * width <= 2 * _WINDOW**2:
        return predict(grey)
    alpha = torch.empty_like(grey)
    for top, left in product(range(0, height, _WINDOW), range(0, width, _WINDOW)):
        above, before = min(top, margin), min(left, margin)
        band = grey[:, :, top - above : top + _WINDOW + margin]
        part = predict(band[..., left - before : left + _WINDOW + margin])
        inside = part[..., above : above + _WINDOW, before : before + _WINDOW]
        alpha[..., top : top + _WINDOW, left : left + _WINDOW] = inside
    return alpha
