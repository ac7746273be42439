"""The sweeps fused in Numba. A patch is one flat run of pixels, worked on while it is in cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.backends.simd import (
    LANES,
    fma,
    inline,
    kernel,
    load,
    load_some,
    maximum,
    minimum,
    next_lanes,
    over_sqrt,
    previous_lanes,
    splat,
    sqrt,
    store,
    store_some,
    total,
)
from tv_param.rof.backends.threads import run_all, split_evenly

# Rows of a thread's workspace. The first three are constant: the masks of the pixels that have a
# neighbour below and to the right, and the smallest normal number.
ROWS = 11
BELOW, RIGHT, TINY, IMAGE, CHANGE, NOISY, WEIGHT, V0, V1, Y0, Y1 = range(ROWS)
# Just under 4/3 of 1/‖∇‖², the longest step that is stable under any momentum.
STEP = 1.3 / 8
MIN_PIXELS_A_THREAD = 1 << 16


def measure(noisy: Tensor, dual: Tensor, alpha: Tensor, target: Tensor, slope: Tensor) -> Tensor:
    sums = torch.empty(len(noisy), 2, dtype=torch.float64, device="cpu")
    _launch(_measure, [noisy, dual, alpha, target, slope, sums])
    return sums


def distance(noisy: Tensor, dual: Tensor, alpha: Tensor, through_divergence: bool) -> Tensor:
    sums = torch.empty(len(noisy), dtype=torch.float64, device="cpu")
    _launch(_distance, [noisy, dual, alpha, sums], through_divergence)
    return sums


def advance(noisy: Tensor, dual: Tensor, alpha: Tensor, step: float) -> None:
    _launch(_advance, [noisy, dual, alpha], step)


def settle(noisy: Tensor, dual: Tensor, alpha: Tensor, steps: int, out: Tensor) -> None:
    # Momentum that is high from the start and tapers off damps the ripples that make up most of
    # the gap. For a known number of steps it takes about half as many as FISTA's rising one.
    left = np.arange(steps, 0, -1)
    momenta = np.minimum((left - 1) / (left + 1.5), 1 - 5 / (steps + 15))
    _launch(_settle, [noisy, dual, alpha, out], momenta)


def _launch(function: Callable[..., None], tensors: list[Tensor], *settings: Any) -> None:
    count, _, height, width = tensors[0].shape
    arrays = [tensor.view(count, -1).numpy() for tensor in tensors]
    pixels = height * width
    length = (pixels + width) // LANES * LANES + 3 * LANES
    workspace = np.zeros((ROWS, length), arrays[0].dtype)
    workspace[BELOW, : pixels - width] = 1
    workspace[RIGHT, :pixels] = 1
    workspace[RIGHT, width - 1 :: width] = 0
    workspace[TINY] = np.finfo(workspace.dtype).tiny
    threads = min(torch.get_num_threads(), count * pixels // MIN_PIXELS_A_THREAD)
    tasks = []
    for start, stop in split_evenly(count, threads):
        own = torch.tensor(workspace, device="cpu").numpy()  # torch aligns it to cache lines.
        tasks.append(partial(function, own, width, *(a[start:stop] for a in arrays), *settings))
    run_all(tasks)


@inline
def _reconstruct(image: Any, width: int, noisy: Any, dual: Any) -> None:
    """``image = noisy + div dual``. Zeros across the far border make row ends harmless."""
    pixels = len(noisy)
    for at in range(0, pixels, LANES):
        left = pixels - at
        across = load_some(dual, pixels + at, left) - load_some(dual, pixels + at - 1, left)
        store(image, at, load_some(dual, at, left) + across)
    for at in range(0, pixels - width, LANES):
        store(image, at + width, load(image, at + width) - load_some(dual, at, pixels - at))
    for at in range(0, pixels, LANES):
        store(image, at, load(image, at) + load_some(noisy, at, pixels - at))


@inline
def _gradient(workspace: Any, width: int, at: int) -> tuple[Any, Any]:
    image = workspace[IMAGE]
    here = load(image, at)
    down = (load(image, at + width) - here) * load(workspace[BELOW], at)
    return down, (load(image, at + 1) - here) * load(workspace[RIGHT], at)


@inline
def _weights(alpha: Any, at: int) -> Any:
    return splat(alpha, alpha[0]) if len(alpha) == 1 else load_some(alpha, at, len(alpha) - at)


@inline
def _towards_vertex(workspace: Any, width: int, dual: Any, alpha: Any, at: int) -> tuple[Any, Any]:
    """Both components of ``ṽ − v``."""
    pixels = len(dual) // 2
    down, right = _gradient(workspace, width, at)
    squared = maximum(fma(down, down, right * right), load(workspace[TINY], 0))
    inverse, weight = over_sqrt(splat(down, 1), squared), _weights(alpha, at)
    return (
        down * inverse * weight - load_some(dual, at, pixels - at),
        right * inverse * weight - load_some(dual, pixels + at, pixels - at),
    )


@kernel
def _measure(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, target: Any, slope: Any, out: Any
) -> None:
    pixels, per_pixel = noisy.shape[1], alpha.shape[1] > 1
    image = workspace[IMAGE]
    for patch in range(len(noisy)):
        _reconstruct(image, width, noisy[patch], dual[patch])
        gap = energy = variation = splat(image, 0)
        for at in range(0, pixels, LANES):
            left = pixels - at
            down, right = _gradient(workspace, width, at)
            size = sqrt(fma(down, down, right * right))
            alignment = down * load_some(dual[patch], at, left)
            alignment = fma(right, load_some(dual[patch], pixels + at, left), alignment)
            weight = _weights(alpha[patch], at)
            change = load_some(image, at, left) - load_some(noisy[patch], at, left)
            gap += weight * size - alignment
            energy -= fma(splat(image, 0.5) * change, change, alignment)
            if per_pixel:
                wanted = load_some(target[patch], at, left)
                store_some(slope[patch], at, left, wanted - size)
                energy = fma(weight, wanted, energy)
            else:
                variation += size
        out[patch, 0], out[patch, 1] = total(gap), total(energy)
        if not per_pixel:
            slope[patch, 0] = target[patch, 0] - total(variation)
            out[patch, 1] += np.float64(alpha[patch, 0]) * target[patch, 0]


@kernel
def _distance(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, out: Any, divergence: bool
) -> None:
    pixels = noisy.shape[1]
    change = workspace[CHANGE]
    for patch in range(len(noisy)):
        _reconstruct(workspace[IMAGE], width, noisy[patch], dual[patch])
        squares = previous = splat(change, 0)
        for at in range(0, pixels, LANES):
            down, right = _towards_vertex(workspace, width, dual[patch], alpha[patch], at)
            if divergence:
                store(change, at + width, down)  # The first row stays zero.
                flow = down - load(change, at) + right - previous_lanes(previous, right)
                squares, previous = fma(flow, flow, squares), right
            else:
                squares += fma(down, down, right * right)
        out[patch, 0] = total(squares)


@kernel
def _advance(workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, step: float) -> None:
    pixels = noisy.shape[1]
    steps = splat(workspace, step)
    for patch in range(len(noisy)):
        field = dual[patch]
        _reconstruct(workspace[IMAGE], width, noisy[patch], field)
        for at in range(0, pixels, LANES):
            left = pixels - at
            down, right = _towards_vertex(workspace, width, field, alpha[patch], at)
            store_some(field, at, left, fma(steps, down, load_some(field, at, left)))
            moved = fma(steps, right, load_some(field, pixels + at, left))
            store_some(field, pixels + at, left, moved)


@kernel
def _settle(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, out: Any, momenta: Any
) -> None:
    pixels = noisy.shape[1]
    v0, v1, y0, y1 = workspace[V0], workspace[V1], workspace[Y0], workspace[Y1]
    for patch in range(len(noisy)):
        for at in range(0, pixels, LANES):
            left = pixels - at
            store(workspace[NOISY], at, load_some(noisy[patch], at, left))
            store(workspace[WEIGHT], at, _weights(alpha[patch], at))
            down, right = (
                load_some(dual[patch], at, left),
                load_some(dual[patch], pixels + at, left),
            )
            store(v0, at, down)
            store(v1, at, right)
            store(y0, at + width, down)  # A row of zeros comes first.
            store(y1, at, right)
        for index in range(len(momenta)):
            _iterate(workspace, width, pixels, splat(workspace, momenta[index]))
        for at in range(0, pixels, LANES):
            store_some(out[patch], at, pixels - at, load(v0, at))
            store_some(out[patch], pixels + at, pixels - at, load(v1, at))


@inline
def _iterate(workspace: Any, width: int, pixels: int, momentum: Any) -> None:
    """One projected gradient step from ``y`` to ``v``, and the extrapolation to the next ``y``."""
    image, v0, v1 = workspace[IMAGE], workspace[V0], workspace[V1]
    y0, y1, shrinks = workspace[Y0], workspace[Y1], workspace[CHANGE]
    step, one, tiny = splat(image, STEP), splat(image, 1), load(workspace[TINY], 0)
    previous = splat(image, 0)
    for at in range(0, pixels, LANES):
        right = load(y1, at)
        flow = (load(y0, at + width) - load(y0, at)) + (right - previous_lanes(previous, right))
        store(image, at, step * (load(workspace[NOISY], at) + flow))
        previous = right
    here = load(image, 0)
    for at in range(0, pixels, LANES):
        following = load(image, at + LANES)
        down = fma(load(image, at + width) - here, load(workspace[BELOW], at), load(y0, at + width))
        right = fma(next_lanes(here, following) - here, load(workspace[RIGHT], at), load(y1, at))
        store(y0, at + width, down)
        store(y1, at, right)
        store(shrinks, at, fma(down, down, fma(right, right, tiny)))
        here = following
    # Short loops let the processor overlap many packs, which hides the root's latency.
    for at in range(0, pixels, LANES):
        shrink = over_sqrt(load(workspace[WEIGHT], at), load(shrinks, at))
        store(shrinks, at, minimum(shrink, one))
    for at in range(0, pixels, LANES):
        shrink = load(shrinks, at)
        down, right = load(y0, at + width) * shrink, load(y1, at) * shrink
        store(y0, at + width, fma(momentum, down - load(v0, at), down))
        store(y1, at, fma(momentum, right - load(v1, at), right))
        store(v0, at, down)
        store(v1, at, right)
