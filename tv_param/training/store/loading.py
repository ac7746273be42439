"""Drain a loader into a patch store, checking every batch on the way."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from tv_param.models import AlphaPredictor
from tv_param.training.group import Group
from tv_param.training.kernels import backend_for
from tv_param.training.store.chunk import Chunk, Layout, Shapes
from tv_param.training.store.memory import Allocator
from tv_param.training.store.patches import PatchStore

# Features are computed this many pixels at a time, to bound the feature map's temporaries.
FEATURE_PIXELS = 1 << 17

Batch = tuple[Tensor, Tensor]


def load_store(
    loader: Iterable[Any],
    predictor: AlphaPredictor,
    extra_fields: Callable[[Layout], Shapes],
    allocator: Allocator,
    group: Group,
) -> PatchStore:
    """Read ``loader`` once. The store's dual fields and weights start at zero."""
    batches = _checked_batches(loader)
    with group.together("read its first batch"):
        first = next(batches, None)
        own = None if first is None else _layout_of(first, predictor)
    layout = _common_layout(own, group)
    fields = layout.fields() | extra_fields(layout)
    store = PatchStore(layout, fields, predictor.A.dtype, allocator, group)
    with group.together("load its patches"):
        if first is not None:
            _fill(store, chain([first], batches), predictor)
    store.total = sum(count for (count,) in group.gather([store.count]))
    return store


def _checked_batches(loader: Iterable[Any]) -> Iterator[Batch]:
    shape, remaining = None, _unpadded_count(loader)
    for number, batch in enumerate(loader):
        if not (
            isinstance(batch, tuple | list)
            and len(batch) == 2
            and all(isinstance(part, Tensor) and part.is_floating_point() for part in batch)
        ):
            raise TypeError(f"batch {number} is not a pair (noisy, clean) of floating tensors")
        noisy, clean = batch
        if noisy.shape != clean.shape:
            raise ValueError(
                f"batch {number}: noisy has shape {tuple(noisy.shape)} but clean has "
                f"{tuple(clean.shape)}"
            )
        if noisy.ndim != 4 or 0 in noisy.shape[1:]:
            raise ValueError(f"batch {number} has shape {tuple(noisy.shape)}, not (B, C, H, W)")
        shape = shape or tuple(noisy.shape[1:])
        if noisy.shape[1:] != shape:
            raise ValueError(
                f"batch {number} has patches of shape {tuple(noisy.shape[1:])}, but earlier "
                f"ones have {shape}"
            )
        if remaining is not None:
            noisy, clean = noisy[:remaining], clean[:remaining]
            remaining -= len(noisy)
        if len(noisy):
            yield noisy, clean


def _unpadded_count(loader: Iterable[Any]) -> int | None:
    """A ``DistributedSampler`` evens out shares by repeating patches at the end; skip those."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def _layout_of(batch: Batch, predictor: AlphaPredictor) -> Layout:
    noisy, clean = (part[:1].to(predictor.A) for part in batch)
    _require_finite("noisy patches", noisy)
    _require_finite("clean patches", clean)
    shape = predictor.features(noisy, noise_level(noisy, clean)).shape
    channels, height, width = noisy.shape[1:]
    size = len(predictor.A)
    if shape not in ((1, size), (1, size, height, width)):
        raise ValueError(
            f"the features of one patch have shape {tuple(shape)}, not (1, {size}) or "
            f"(1, {size}, {height}, {width})"
        )
    return Layout(channels, height, width, size, per_pixel=len(shape) == 4)


def _common_layout(own: Layout | None, group: Group) -> Layout:
    """A rank with an empty share takes the layout of the others."""
    rows = {tuple(row) for row in group.gather(astuple(own) if own else [0] * 5) if any(row)}
    if not rows:
        raise ValueError("the loader is empty: there are no patches to train on")
    if len(rows) > 1:
        shapes = ", ".join(f"{row[:3]} with {row[3]} features" for row in sorted(rows))
        raise ValueError(f"the ranks' patches differ: {shapes}")
    channels, height, width, size, per_pixel = rows.pop()
    return Layout(channels, height, width, size, bool(per_pixel))


def _fill(store: PatchStore, batches: Iterable[Batch], predictor: AlphaPredictor) -> None:
    """Chunks are cut without regard to the batches, so the batch size changes nothing."""
    for noisy, clean in _regroup(batches, store):
        chunk = store.add_chunk(len(noisy))
        chunk.noisy.copy_(noisy)
        chunk.clean.copy_(clean)
        store.visit(
            chunk,
            partial(_describe, predictor=predictor),
            reads=(Chunk.noisy, Chunk.clean, Chunk.dual),
            writes=(Chunk.sigma, Chunk.features, Chunk.target),
        )


def _regroup(batches: Iterable[Batch], store: PatchStore) -> Iterator[Tensor]:
    """Yield one buffer again and again, ``(2, patches, C, H, W)``, full except the last time."""
    buffer = torch.empty(2, store.chunk_size, *store.layout.image, dtype=store.dtype)
    filled = 0
    for noisy, clean in batches:
        while len(noisy):
            count = min(len(noisy), store.chunk_size - filled)
            buffer[0, filled : filled + count] = noisy[:count]
            buffer[1, filled : filled + count] = clean[:count]
            noisy, clean, filled = noisy[count:], clean[count:], filled + count
            if filled == store.chunk_size:
                yield buffer
                filled = 0
    if filled:
        yield buffer[:, :filled]


def _describe(chunk: Chunk, predictor: AlphaPredictor) -> None:
    _require_finite("noisy patches", chunk.noisy)
    _require_finite("clean patches", chunk.clean)
    size = max(1, FEATURE_PIXELS // chunk.noisy[0].numel())
    for start in range(0, len(chunk.noisy), size):
        part = slice(start, start + size)
        chunk.sigma[part] = noise_level(chunk.noisy[part], chunk.clean[part])
        chunk.features[part] = predictor.features(chunk.noisy[part], chunk.sigma[part])
    _require_finite("features", chunk.features)
    # With no dual field and no target, the slope is −|∇clean|.
    kernels = backend_for(chunk.clean.device, chunk.clean.shape[1])
    zero = torch.zeros_like(chunk.target)
    kernels.measure(chunk.clean, chunk.dual, zero, zero, chunk.target)
    chunk.target.neg_()


def noise_level(noisy: Tensor, clean: Tensor) -> Tensor:
    return (noisy - clean).flatten(1).norm(dim=1) / noisy[0].numel() ** 0.5


def _require_finite(name: str, values: Tensor) -> None:
    if not values.sum().isfinite():
        raise ValueError(f"the {name} contain NaN or infinity")
