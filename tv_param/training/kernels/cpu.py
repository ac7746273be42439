"""The passes fused in Numba. A patch is one flat run of pixels, worked on while it is in cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.problem import coefficients
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import (
    LANES,
    fma,
    load,
    load_some,
    minimum,
    next_lanes,
    over_sqrt,
    prefetch,
    previous_lanes,
    splat,
    sqrt,
    store,
    store_some,
    total,
)
from tv_param.simd.threads import run_all, split_evenly

# Rows of a thread's workspace. The first three are constant: the masks of the pixels that have a
# neighbour below and to the right, and the smallest normal number.
ROWS = 9
BELOW, RIGHT, TINY, IMAGE, SPARE, NOISY, WEIGHT, V0, V1 = range(ROWS)
# Less work than this does not repay waking a thread.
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


def run_dual_steps(noisy: Tensor, dual: Tensor, alpha: Tensor, steps: int, out: Tensor) -> None:
    """The solver's iteration, for a few steps on many small patches.

    On 16×16 patches the solver's own kernel takes twice as long. ``benchmarks/settling.py``
    measures what that would cost a fit.
    """
    schedule = np.array([coefficients(count, 0, steps, 2.0) for count in range(steps)])
    _launch(_settle, [noisy, dual, alpha, out], schedule)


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
def _prefetch_next(noisy: Any, dual: Any, patch: int, at: int) -> None:
    at += (patch + 1) * noisy.shape[1]
    prefetch(noisy, at)
    prefetch(dual, 2 * at)
    prefetch(dual, 2 * at + LANES)


@inline
def _read(workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any) -> None:
    """Copy a patch into the padded rows, so that the other loops need no checks."""
    pixels = len(noisy)
    _copy(noisy, 0, workspace[NOISY], 0, pixels)
    _copy(dual, 0, workspace[V0], width, pixels)  # A row of zeros comes first.
    _copy(dual, pixels, workspace[V1], 0, pixels)
    if len(alpha) > 1:
        _copy(alpha, 0, workspace[WEIGHT], 0, pixels)
    else:
        weight = splat(alpha, alpha[0])
        for at in range(0, pixels, LANES):
            store(workspace[WEIGHT], at, weight)


@inline
def _write(workspace: Any, width: int, dual: Any) -> None:
    pixels = len(dual) // 2
    _copy(workspace[V0], width, dual, 0, pixels)
    _copy(workspace[V1], 0, dual, pixels, pixels)


@inline
def _copy(source: Any, first: int, destination: Any, place: int, count: int) -> None:
    whole = count - count % LANES
    for at in range(0, whole, LANES):
        store(destination, place + at, load(source, first + at))
    for at in range(whole, count):
        destination[place + at] = source[first + at]


@inline
def _reconstruct(workspace: Any, width: int, pixels: int, friction: Any) -> None:
    """Set the image to ``noisy + div v``, or move it the share ``friction`` of the way there."""
    # Zeros across the far border make row ends harmless.
    v0, previous = workspace[V0], splat(workspace, 0)
    for at in range(0, pixels, LANES):
        right = load(workspace[V1], at)
        flow = (load(v0, at + width) - load(v0, at)) + (right - previous_lanes(previous, right))
        image = load(workspace[NOISY], at) + flow
        if friction is not None:
            image = fma(friction, image - load(workspace[IMAGE], at), load(workspace[IMAGE], at))
        store(workspace[IMAGE], at, image)
        previous = right


@inline
def _gradient(workspace: Any, width: int, at: int) -> tuple[Any, Any]:
    image = workspace[IMAGE]
    here = load(image, at)
    down = (load(image, at + width) - here) * load(workspace[BELOW], at)
    return down, (next_lanes(here, load(image, at + LANES)) - here) * load(workspace[RIGHT], at)


@inline
def _towards_vertex(workspace: Any, width: int, at: int) -> tuple[Any, Any]:
    """Both components of ``ṽ − v``."""
    down, right = _gradient(workspace, width, at)
    squared = fma(down, down, fma(right, right, load(workspace[TINY], 0)))
    inverse, weight = over_sqrt(splat(down, 1), squared), load(workspace[WEIGHT], at)
    return (
        down * inverse * weight - load(workspace[V0], at + width),
        right * inverse * weight - load(workspace[V1], at),
    )


@kernel
def _measure(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, target: Any, slope: Any, out: Any
) -> None:
    pixels, sizes, half = noisy.shape[1], workspace[SPARE], splat(workspace, 0.5)
    for patch in range(len(noisy)):
        _read(workspace, width, noisy[patch], dual[patch], alpha[patch])
        _reconstruct(workspace, width, pixels, None)
        gap = energy = variation = splat(workspace, 0)
        for at in range(0, pixels, LANES):
            _prefetch_next(noisy, dual, patch, at)
            down, right = _gradient(workspace, width, at)
            size = sqrt(fma(down, down, right * right))
            alignment = fma(down, load(workspace[V0], at + width), right * load(workspace[V1], at))
            change = load(workspace[IMAGE], at) - load(workspace[NOISY], at)
            gap += load(workspace[WEIGHT], at) * size - alignment
            energy -= fma(half * change, change, alignment)
            variation += size
            store(sizes, at, size)
        fit = 0.0
        if alpha.shape[1] == 1:
            slope[patch, 0] = target[patch, 0] - total(variation)
            fit = np.float64(alpha[patch, 0]) * target[patch, 0]
        else:
            for at in range(0, pixels, LANES):
                wanted = load_some(target[patch], at, pixels - at)
                store_some(slope[patch], at, pixels - at, wanted - load(sizes, at))
                energy = fma(load(workspace[WEIGHT], at), wanted, energy)
        out[patch, 0], out[patch, 1] = total(gap), total(energy) + fit


@kernel
def _distance(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, out: Any, divergence: bool
) -> None:
    pixels, above = noisy.shape[1], workspace[SPARE]
    for patch in range(len(noisy)):
        _read(workspace, width, noisy[patch], dual[patch], alpha[patch])
        _reconstruct(workspace, width, pixels, None)
        squares = previous = splat(workspace, 0)
        for at in range(0, pixels, LANES):
            _prefetch_next(noisy, dual, patch, at)
            down, right = _towards_vertex(workspace, width, at)
            if divergence:
                store(above, at + width, down)  # The first row stays zero.
                flow = down - load(above, at) + right - previous_lanes(previous, right)
                squares, previous = fma(flow, flow, squares), right
            else:
                squares += fma(down, down, right * right)
        out[patch, 0] = total(squares)


@kernel
def _advance(workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, step: float) -> None:
    pixels, steps = noisy.shape[1], splat(workspace, step)
    for patch in range(len(noisy)):
        _read(workspace, width, noisy[patch], dual[patch], alpha[patch])
        _reconstruct(workspace, width, pixels, None)
        for at in range(0, pixels, LANES):
            _prefetch_next(noisy, dual, patch, at)
            down, right = _towards_vertex(workspace, width, at)
            store(workspace[V0], at + width, fma(steps, down, load(workspace[V0], at + width)))
            store(workspace[V1], at, fma(steps, right, load(workspace[V1], at)))
        _write(workspace, width, dual[patch])


@kernel
def _settle(
    workspace: Any, width: int, noisy: Any, dual: Any, alpha: Any, out: Any, schedule: Any
) -> None:
    pixels = noisy.shape[1]
    for patch in range(len(noisy)):
        _read(workspace, width, noisy[patch], dual[patch], alpha[patch])
        _copy(workspace[NOISY], 0, workspace[IMAGE], 0, pixels)
        for index in range(len(schedule)):
            _prefetch_next(noisy, dual, patch, min(index * LANES, pixels))
            _reconstruct(workspace, width, pixels, splat(workspace, schedule[index, 0]))
            _ascend(workspace, width, pixels, splat(workspace, schedule[index, 1]))
        _write(workspace, width, out[patch])


@inline
def _ascend(workspace: Any, width: int, pixels: int, step: Any) -> None:
    """``v ← P(v + σ∇u)``."""
    v0, v1 = workspace[V0], workspace[V1]
    squares, one, tiny = workspace[SPARE], splat(workspace, 1), load(workspace[TINY], 0)
    for at in range(0, pixels, LANES):
        down, right = _gradient(workspace, width, at)
        down, right = fma(step, down, load(v0, at + width)), fma(step, right, load(v1, at))
        store(v0, at + width, down)
        store(v1, at, right)
        store(squares, at, fma(down, down, fma(right, right, tiny)))
    # Short loops let the processor overlap many packs, which hides the root's latency.
    for at in range(0, pixels, LANES):
        shrink = minimum(over_sqrt(load(workspace[WEIGHT], at), load(squares, at)), one)
        store(v0, at + width, shrink * load(v0, at + width))
        store(v1, at, shrink * load(v1, at))
