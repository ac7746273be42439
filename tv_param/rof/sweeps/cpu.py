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
    over_sqrt,
    previous_lanes,
    splat,
    sqrt,
    store,
    store_some,
    total,
)
from tv_param.rof.backends.threads import run_all, split_evenly

# Rows of a thread's workspace: two images, the masks of pixels that have a neighbour below and
# to the right, and the smallest normal number.
IMAGE, CHANGE, BELOW, RIGHT, TINY = range(5)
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


def _launch(function: Callable[..., None], tensors: list[Tensor], *settings: Any) -> None:
    count, _, height, width = tensors[0].shape
    arrays = [tensor.view(count, -1).numpy() for tensor in tensors]
    pixels = height * width
    workspace = np.zeros((5, (pixels + width) // LANES * LANES + 3 * LANES), arrays[0].dtype)
    workspace[BELOW, : pixels - width] = 1
    workspace[RIGHT, :pixels] = 1
    workspace[RIGHT, width - 1 :: width] = 0
    workspace[TINY] = np.finfo(workspace.dtype).tiny
    threads = min(torch.get_num_threads(), count * pixels // MIN_PIXELS_A_THREAD)
    run_all(
        [
            partial(function, workspace.copy(), width, *(a[start:stop] for a in arrays), *settings)
            for start, stop in split_evenly(count, threads)
        ]
    )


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
