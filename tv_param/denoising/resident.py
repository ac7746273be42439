"""Denoise a tensor without taking it off its device. Only its sample visits the host.

The run and the tiles are those of ``TileDenoiser``, which reads and writes NumPy blocks instead.
"""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.denoising.denoiser import TileDenoiser
from tv_param.denoising.remarks import remarks_on
from tv_param.denoising.report import Sketch
from tv_param.denoising.tiles.layout import Block, Layout
from tv_param.denoising.tiles.stats import BlockStats, Index
from tv_param.devices import download
from tv_param.noise.samples import take
from tv_param.progress import stage

_SHORT_INTEGERS = torch.uint8, torch.int8, torch.uint16, torch.int16
#: A larger value may stand for missing data, and NaN does.
_LARGEST = 1e6


def can_stay(image: Any, denoiser: TileDenoiser, dtype: Any) -> bool:
    """Gaps, mosaics, maps of σ and rare types are prepared on the host, tile by tile."""
    if not _is_on(image, denoiser.device):
        return False
    if dtype is not None and not getattr(dtype, "is_floating_point", False):
        return False
    if denoiser.mapped or denoiser.mosaic or denoiser.nodata is not None or not image.numel():
        return False
    if image.is_floating_point():
        return bool(torch.linalg.vector_norm(image.detach(), torch.inf).float() < _LARGEST)
    return image.dtype in _SHORT_INTEGERS


def _is_on(image: Any, device: torch.device) -> bool:
    return isinstance(image, Tensor) and image.is_cuda and image.device == device


@torch.no_grad()
@unaffected
def denoise_resident(out: Any, denoiser: TileDenoiser, block: Block, layout: Layout) -> list[str]:
    """Write the result for a block that holds a tensor into ``out``, and return the remarks."""
    stored = cast(Tensor, block.values)
    flat = [1 + k for k in range(stored.ndim - 1) if k not in layout.axes]
    values = stored.to(torch.float64 if stored.dtype == torch.float64 else torch.float32)
    values, out, white = values.squeeze(flat), out.squeeze(flat), layout.storage.white
    index = denoiser.sample_index(layout)
    whole = denoiser.survey([_measure(values, index, layout.storage.dtype)], layout, index)
    sketch, solved = Sketch(layout.space, layout.has_frames), sorted(set(whole.sources.values()))
    is_plain = len(solved) == len(values)  # No channel is blank, or repeats another.
    if not is_plain:
        out.copy_(_in_range_of(out, values))
    windows = list(map(layout.window, layout.grid.windows() if solved else ()))
    for window in windows:
        batch = torch.stack([values[channel][window.outer] for channel in solved])[None] / white
        with stage(1 / len(windows)):
            result = denoiser.solve_batch(batch, None, None, window, whole, sketch).image[0]
        result = _in_range_of(out, result * white)
        if is_plain:
            out[:, *window.core] = result
        else:
            for channel, source in whole.sources.items():
                out[channel][window.core] = result[solved.index(source)]
    return remarks_on(denoiser, whole, sketch)


def _measure(values: Tensor, index: Index, dtype: np.dtype) -> BlockStats:
    """As ``measure_block`` would, but a channel is compared only with the first that varies."""
    planes = values.flatten(1)
    low, high = planes.aminmax(dim=1)
    first = (high > low).int().argmax(0, keepdim=True)
    same = (planes == planes.index_select(0, first)).all(1)
    sample = take(values[None], [torch.from_numpy(positions) for positions in index])
    ends, repeats, taken = download([torch.stack([low, high], 1), same, sample])
    return BlockStats(
        extremes=list(ends.astype(dtype)),
        duplicate_of=[int(repeats.argmax()) if x else k for k, x in enumerate(repeats)],
        places=slice(None),
        values=taken.reshape(len(values), -1).astype(dtype),
        valid=None,
        sigma=None,
        logs=(0.0, 0),
    )


def _in_range_of(out: Tensor, values: Tensor) -> Tensor:
    """Integers are rounded and clipped."""
    if out.is_floating_point():
        return values
    limits = torch.iinfo(out.dtype)
    return values.round().clamp(limits.min, limits.max)
