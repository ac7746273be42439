"""Drain a loader into a patch store, checking every batch on the way."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from tv_param.devices import work_factor
from tv_param.models import AlphaPredictor
from tv_param.models.fitted import FittedTo
from tv_param.models.predictors import Problems
from tv_param.rof.arguments import as_spacing
from tv_param.rof.operators import Spacing
from tv_param.training.advice import check_order
from tv_param.training.group import Group
from tv_param.training.kernels import Passes, passes_for
from tv_param.training.pairs import Batch, Captures, noise_level, with_sigma
from tv_param.training.store.chunk import Chunk, PatchLayout, Shapes
from tv_param.training.store.memory import Allocator
from tv_param.training.store.patches import PatchStore

# Features are computed this many pixels at a time, to bound the feature map's temporaries.
FEATURE_PIXELS = 1 << 17
_FORMS = {
    None: "(B, C, H, W) or (B, C, D, H, W); signals (B, C, L) need spatial_dims=1",
    1: "(B, C, L), as spatial_dims=1 says",
    2: "(B, C, H, W), as spatial_dims=2 of the trainer or the predictor says",
    3: "(B, C, D, H, W), as spatial_dims=3 of the trainer or the predictor says",
}


def load_store(
    loader: Iterable[Any],
    predictor: AlphaPredictor,
    extra_fields: Callable[[PatchLayout], Shapes],
    allocator: Allocator,
    group: Group,
    *,
    both_noisy: bool = False,
    spatial_dims: int | None = None,
    isotropic: bool = True,
    spacing: Spacing = None,
) -> tuple[PatchStore, FittedTo]:
    """Read ``loader`` once. The store's dual fields and weights start at zero."""
    batches = _checked_batches(loader, spatial_dims or predictor.spatial_dims)
    own, channels, posed = None, 0, iter(list[Problems]())
    with group.together("read its first batch"):
        if (batch := next(batches, None)) is not None:
            channels, spacing = batch[0].shape[1], as_spacing(spacing, batch[0])
            posed = _posed(chain([batch], batches), predictor, both_noisy)
            first = next(posed)
            own, posed = _layout_of(first, predictor), chain([first], posed)
    layout = _common_layout(own, group)
    channels = max(count for (count,) in group.gather([channels]))
    apart = predictor.grey_only and channels > 1
    fitted = FittedTo(
        channels=channels if apart else layout.channels,
        spatial_dims=len(layout.space),
        coupled=not apart,
        isotropic=bool(isotropic),
        spacing=None if spacing is None else tuple(map(float, spacing)),
    )
    layout = replace(layout, isotropic=fitted.isotropic, spacing=fitted.ratios)
    fields = layout.fields() | extra_fields(layout)
    store = PatchStore(layout, fields, predictor.A.dtype, allocator, group)
    with group.together("load its patches"):
        _fill(store, posed)
    store.total = sum(count for (count,) in group.gather([store.count]))
    return store, fitted


def _checked_batches(loader: Iterable[Any], spatial_dims: int | None) -> Iterator[Batch]:
    shape, remaining = None, _unpadded_count(loader)
    for number, batch in enumerate(loader):
        if not (
            isinstance(batch, tuple | list)
            and (len(batch) == 2 or isinstance(batch, Captures))
            and all(isinstance(part, Tensor) and part.is_floating_point() for part in batch)
        ):
            raise TypeError(
                f"batch {number} is not a pair (noisy, clean) of floating tensors of shape "
                f"(B, C, H, W), but {_described(batch)}"
            )
        noisy, clean = batch[:2]
        if noisy.shape != clean.shape:
            raise ValueError(
                f"batch {number}: noisy has shape {tuple(noisy.shape)} but clean has "
                f"{tuple(clean.shape)}"
            )
        if (
            noisy.ndim - 2 not in ([spatial_dims] if spatial_dims else [2, 3])
            or 0 in noisy.shape[1:]
        ):
            raise ValueError(
                f"batch {number} has shape {tuple(noisy.shape)}, not {_FORMS[spatial_dims]}"
            )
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
            yield batch if isinstance(batch, Captures) else (noisy, clean)


def _described(value: Any) -> str:
    kind = type(value).__name__
    if isinstance(value, Mapping):
        return f"a {kind} with the keys {list(value)}"
    if isinstance(value, tuple | list):
        return f"a {kind} of {len(value)}: ({', '.join(map(_described, value[:3]))})"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return f"a {value.dtype} {kind} of shape {tuple(value.shape)}"
    return f"a {kind}"


def _unpadded_count(loader: Iterable[Any]) -> int | None:
    """A ``DistributedSampler`` evens out shares by repeating patches at the end; skip those."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def _posed(
    batches: Iterator[Batch], predictor: AlphaPredictor, both_noisy: bool
) -> Iterator[Problems]:
    """The groups are cut without regard to the batches, so the batch size changes nothing."""
    if (first := next(batches, None)) is None:
        return
    size = max(1, FEATURE_PIXELS * work_factor(predictor.A.device) // first[0][0].numel())
    prepared = (with_sigma(batch, predictor, both_noisy) for batch in chain([first], batches))
    for number, (noisy, clean, sigma) in enumerate(_regroup(prepared, size)):
        _require_finite("noisy patches", noisy)
        _require_finite("clean patches", clean)
        if number == 0 and not both_noisy:
            check_order(noisy, clean)
        problems = predictor.problems(noisy, clean, sigma)
        _require_finite("features", problems.features)
        yield problems


def _layout_of(problems: Problems, predictor: AlphaPredictor) -> PatchLayout:
    shape, size = problems.features[:1].shape, len(predictor.A)
    channels, *space = problems.noisy.shape[1:]
    if shape not in ((1, size), (1, size, *space)):
        raise ValueError(
            f"the features of one patch have shape {tuple(shape)}, not (1, {size}) or "
            f"{(1, size, *space)}"
        )
    return PatchLayout(
        channels=channels,
        space=tuple(space),
        num_features=size,
        per_pixel=len(shape) > 2,
        mixing=problems.mixing.shape[1],
    )


def _common_layout(own: PatchLayout | None, group: Group) -> PatchLayout:
    """A rank with an empty share takes the layout of the others."""
    numbers = [own.num_features, own.per_pixel, own.mixing, *own.image] if own else []
    rows = group.gather(numbers + [0] * (7 - len(numbers)))
    layouts = {
        PatchLayout(
            channels=channels,
            space=tuple(filter(None, space)),
            num_features=size,
            per_pixel=bool(per_pixel),
            mixing=mixing,
        )
        for size, per_pixel, mixing, channels, *space in rows
        if size
    }
    if not layouts:
        raise ValueError("the loader is empty: there are no patches to train on")
    if len(layouts) > 1:
        shapes = sorted(f"{x.image} with {x.num_features} features" for x in layouts)
        raise ValueError(f"the ranks' patches differ: {', '.join(shapes)}")
    return layouts.pop()


def _fill(store: PatchStore, batches: Iterable[Problems]) -> None:
    for parts in _regroup(batches, store.chunk_size):
        chunk = store.add_chunk(len(parts[0]))
        fields = Chunk.noisy, Chunk.clean, Chunk.features, Chunk.mixing
        for field, values in zip(fields, parts, strict=True):
            chunk[field].copy_(values)
        store.visit(
            chunk,
            partial(_describe, passes_for(store.device, store.layout)),
            reads=(Chunk.noisy, Chunk.clean, Chunk.dual),
            writes=(Chunk.sigma, Chunk.target),
        )


def _regroup(batches: Iterable[Sequence[Tensor]], size: int) -> Iterator[list[Tensor]]:
    """Yield the same buffers again and again, with ``size`` rows except the last time."""
    buffers: list[Tensor] = []
    filled = 0
    for parts in batches:
        buffers = buffers or [part.new_empty(size, *part.shape[1:]) for part in parts]
        while len(parts[0]):
            count = min(len(parts[0]), size - filled)
            for buffer, part in zip(buffers, parts, strict=True):
                buffer[filled : filled + count] = part[:count]
            parts, filled = [part[count:] for part in parts], filled + count
            if filled == size:
                yield buffers
                filled = 0
    if filled:
        yield [buffer[:filled] for buffer in buffers]


def _describe(passes: Passes, chunk: Chunk) -> None:
    chunk.sigma.copy_(noise_level(chunk.noisy, chunk.clean))
    # With no dual field and no target, the slope is −|∇clean|.
    zero = torch.zeros_like(chunk.target)
    passes.measure(chunk.clean, chunk.dual, zero, zero, chunk.target)
    chunk.target.neg_()


def _require_finite(name: str, values: Tensor) -> None:
    if not values.sum().isfinite():
        raise ValueError(f"the {name} contain NaN or infinity")
