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

from tv_param.denoising.arrays import from_numpy
from tv_param.denoising.axes import Axes
from tv_param.denoising.denoiser import TileDenoiser
from tv_param.denoising.remarks import remarks_on, warn_of
from tv_param.denoising.report import Sketch
from tv_param.denoising.tiles.layout import Block, Layout
from tv_param.denoising.tiles.reread import read_again
from tv_param.denoising.tiles.stats import Index
from tv_param.denoising.whole import Whole
from tv_param.pipeline.grid import Grid

#: A larger image is read a second time for its solves. It would otherwise wait in memory, all of
#: it, until its noise had been measured.
_WAITING_BYTES = 256 << 20


def denoise_lazily(
    denoiser: TileDenoiser,
    image: Any,
    axes: Axes,
    layout: Layout,
    mask: Any,
    sigma: Any,
    with_alpha: bool,
) -> tuple[Any, Any]:
    # Only a chunk itself knows whether it is a masked array, so that mask travels within it.
    valid = axes.with_mask(None, mask, da.asarray)
    given = Block(
        values=image,
        valid=valid,
        sigma=None if sigma is None else axes.spread(sigma, da.asanyarray),
    )._asdict()
    names = tuple(name for name, array in given.items() if array is not None)
    arrays = [axes.arranged(given[name]) for name in names]

    lead, grid = len(axes.separate), layout.grid
    channels, *space = axes.part
    cores = [tuple(stop - start for start, stop in pairwise(edges)) for edges in grid.edges]
    chunks = *((1,) * size for size in arrays[0].shape[:lead]), (channels,), *cores
    blocks = [array.rechunk(chunks, method="tasks") for array in arrays]
    # One copy of each for the whole graph, and not one in every task.
    shared, index = (
        dask.delayed(x, traverse=False) for x in (denoiser, denoiser.sample_index(layout))
    )

    single: dict[str, Any] = {"chunks": (1,) * len(chunks), "meta": np.empty(0, object)}
    single |= {"layout": layout, "index": index, "dtype": object}
    block_stats = da.map_blocks(_measure_block, shared, *blocks, names=names, **single)
    together = block_stats.rechunk(dict.fromkeys(range(lead + 1, len(chunks)), -1), method="tasks")
    wholes = together.map_blocks(_survey, shared, **single)
    if channels * math.prod(space) * image.dtype.itemsize > _WAITING_BYTES:
        measured = checkpoint(wholes)
        blocks = [read_again(array, measured).rechunk(chunks, method="tasks") for array in arrays]

    depth = {lead + 1 + k: grid.overlaps[k] for k, sizes in enumerate(cores) if len(sizes) > 1}
    windows = [da.overlap.overlap(array, depth, "none", allow_rechunk=False) for array in blocks]
    meta = meta_from_array(image, len(chunks), layout.storage.result)
    boxes = {
        "dtype": object,
        "meta": np.empty(0, object),
        "chunks": tuple((1,) * len(x) for x in chunks),
    }
    solved = da.map_blocks(
        _solve, shared, wholes, *windows, names=names, with_alpha=with_alpha, **boxes
    )
    result = axes.restored(solved.map_blocks(_unboxed, 0, chunks=chunks, meta=meta)).rechunk(
        image.chunks
    )
    if not with_alpha:
        return result, None
    meta, chunks = np.empty((0,) * len(chunks), np.float32), (*chunks[:lead], (1,), *cores)
    return result, axes.without_channels(solved.map_blocks(_unboxed, 1, chunks=chunks, meta=meta))


def _one_image(chunks: Sequence[Any], names: Sequence[str], grid: Grid) -> Block:
    """Neither the values' own mask nor the caller's may hide what is valid."""
    values, valid, sigma = Block(**dict(zip(names, chunks, strict=True)))
    if np.ma.is_masked(values):
        valid = ~np.ma.getmaskarray(values) & (True if valid is None else valid)
    shape = values.shape[-1 - len(grid.edges) :]
    return Block._make(
        x if x is None else np.asarray(x).reshape(shape) for x in (values, valid, sigma)
    )


def _boxed(value: object, axes: int) -> np.ndarray:
    box = np.empty((1,) * axes, object)
    box[(0,) * axes] = value
    return box


def _measure_block(
    denoiser: TileDenoiser,
    *chunks: Any,
    names: Any,
    layout: Layout,
    index: Index,
    block_id: Any = None,
) -> np.ndarray:
    grid = layout.grid
    core = grid.window(block_id[-len(grid.edges) :]).core
    return _boxed(
        denoiser.measure_block(_one_image(chunks, names, grid), core, layout, index), len(block_id)
    )


def _survey(
    block_stats: np.ndarray, denoiser: TileDenoiser, *, layout: Layout, index: Index
) -> np.ndarray:
    return _boxed(denoiser.survey(list(block_stats.flat), layout, index), block_stats.ndim)


def _solve(
    denoiser: TileDenoiser,
    boxed: np.ndarray,
    *chunks: Any,
    names: Any,
    with_alpha: bool,
    block_id: Any = None,
) -> np.ndarray:
    whole: Whole = boxed.item()
    grid = whole.layout.grid
    window = grid.window(block_id[-len(grid.edges) :])
    sketch = Sketch(whole.layout.space, whole.layout.has_frames)
    solved = denoiser.solve_tile(_one_image(chunks, names, grid), window, whole, sketch)
    warn_of([remarks_on(denoiser, whole, sketch, partial=not grid.is_whole)])
    inner: Any = ..., *window.inner
    lead = (None,) * (len(block_id) - solved.image.ndim)
    image = from_numpy(solved.image[lead], chunks[0][inner])
    return _boxed((image, solved.alpha[None][lead] if with_alpha else None), len(block_id))


def _unboxed(boxed: np.ndarray, place: int) -> np.ndarray:
    return boxed.item()[place]
