"""``denoise`` as a Dask graph, with a task for each tile. Only a Dask array imports this."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.graph_manipulation import checkpoint

from tv_param.denoising.arrays import check_values, from_numpy, white_of
from tv_param.denoising.axes import Axes
from tv_param.denoising.census import Index, combine, tally
from tv_param.denoising.denoiser import Denoiser, Layout, Whole, finite
from tv_param.denoising.reread import read_again
from tv_param.pipeline.grid import Grid

#: A larger image is read a second time for its solves. It would otherwise wait in memory, all of
#: it, until its noise had been measured.
_WAITING_BYTES = 256 << 20


def denoise_lazily(
    denoiser: Denoiser, image: Any, axes: Axes, mask: Any, spacing: Sequence[float] | None
) -> Any:
    check_values(image)
    denoiser.check_units(white_of(image.dtype))
    # Only a chunk itself knows whether it is a masked array, so that mask travels within it.
    valid = axes.with_mask(None, mask, da.asarray)
    arrays = [axes.arranged(array) for array in (image, valid) if array is not None]

    lead = len(axes.separate)
    channels, *space = arrays[0].shape[lead:]
    layout = denoiser.lay_out(space, channels, image.dtype, spacing, bool(spacing))
    grid = layout.grid
    cores = [tuple(stop - start for start, stop in pairwise(edges)) for edges in grid.edges]
    chunks = *((1,) * size for size in arrays[0].shape[:lead]), (channels,), *cores
    blocks = [array.rechunk(chunks, method="tasks") for array in arrays]
    # One copy of each for the whole graph, and not one in every task.
    shared, index = (
        dask.delayed(x, traverse=False) for x in (denoiser, denoiser.sample_index(layout))
    )

    single: dict[str, Any] = {"chunks": (1,) * len(chunks), "meta": np.empty(0, object)}
    tallies = da.map_blocks(_tally, *blocks, layout=layout, index=index, dtype=object, **single)
    together = tallies.rechunk(dict.fromkeys(range(lead + 1, len(chunks)), -1), method="tasks")
    wholes = together.map_blocks(
        _survey, shared, layout=layout, index=index, dtype=object, **single
    )
    if channels * math.prod(space) * image.dtype.itemsize > _WAITING_BYTES:
        measured = checkpoint(wholes)
        blocks = [read_again(array, measured).rechunk(chunks, method="tasks") for array in arrays]

    depth = {lead + 1 + k: grid.overlaps[k] for k, sizes in enumerate(cores) if len(sizes) > 1}
    windows = [da.overlap.overlap(array, depth, "none", allow_rechunk=False) for array in blocks]
    meta = meta_from_array(image, len(chunks))
    result = da.map_blocks(_solve, shared, wholes, *windows, chunks=chunks, meta=meta)
    return axes.restored(result).rechunk(image.chunks)


def _one_image(block: np.ndarray, valid: Any, grid: Grid) -> tuple[np.ndarray, Any]:
    """``(C, *space)`` values, and where neither their own mask nor the caller's hides them."""
    if np.ma.is_masked(block):
        valid = ~np.ma.getmaskarray(block) & (True if valid is None else valid)
    shape = block.shape[-1 - len(grid.edges) :]
    return np.asarray(block).reshape(shape), valid if valid is None else valid.reshape(shape)


def _boxed(value: object, axes: int) -> np.ndarray:
    box = np.empty((1,) * axes, object)
    box[(0,) * axes] = value
    return box


def _tally(
    values: np.ndarray, valid: Any = None, *, layout: Layout, index: Index, block_id: Any = None
) -> np.ndarray:
    grid = layout.grid
    tile = grid.window(block_id[-len(grid.edges) :])
    data = finite(*_one_image(values, valid, grid))
    return _boxed(tally(*data, tile.core, index), values.ndim)


def _survey(tallies: np.ndarray, denoiser: Denoiser, *, layout: Layout, index: Index) -> np.ndarray:
    census = combine(list(tallies.flat), index)
    return _boxed(denoiser.survey(census, layout, white_of(census.sample.dtype)), tallies.ndim)


def _solve(
    denoiser: Denoiser,
    boxed: np.ndarray,
    values: np.ndarray,
    valid: Any = None,
    *,
    block_id: Any = None,
) -> np.ndarray:
    whole: Whole = boxed.item()
    grid = whole.layout.grid
    tile = grid.window(block_id[-len(grid.edges) :])
    result, _ = denoiser.solve_tile(*_one_image(values, valid, grid), tile, whole)
    inner: Any = ..., *tile.inner
    return from_numpy(result[(None,) * (values.ndim - result.ndim)], values[inner])
