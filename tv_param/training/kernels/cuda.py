"""The passes fused in Triton. A program works on one block of one patch's pixels."""

# Triton reads the annotations of a kernel as part of its language.
# mypy: allow-untyped-defs

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from tv_param.training.kernels.reference import PlainPasses

__all__ = ["advance", "distance", "measure", "run_dual_steps"]

run_dual_steps = PlainPasses().run_dual_steps  # The solver has its own Triton kernel.

BLOCK = 256


def measure(noisy: Tensor, dual: Tensor, alpha: Tensor, target: Tensor, slope: Tensor) -> Tensor:
    per_pixel = alpha[0].numel() > 1
    sums = _block_sums(noisy, 3)
    _launch(_measure, noisy, dual, alpha, target, slope, sums, PER_PIXEL=per_pixel)
    sums = sums.sum(1)
    if not per_pixel:
        slope.copy_(target - sums[:, 2].view_as(target))
        sums[:, 1] += alpha.flatten().double() * target.flatten()
    return sums[:, :2]


def distance(noisy: Tensor, dual: Tensor, alpha: Tensor, through_divergence: bool) -> Tensor:
    sums = _block_sums(noisy, 1)
    change = _towards_vertex(noisy, dual, alpha)
    _launch(_squares, noisy, change, sums, DIVERGENCE=through_divergence)
    return sums.sum((1, 2))


def advance(noisy: Tensor, dual: Tensor, alpha: Tensor, step: float) -> None:
    # Not within the kernel: other programs still read the neighbouring pixels.
    dual.add_(_towards_vertex(noisy, dual, alpha), alpha=step)


def _towards_vertex(noisy: Tensor, dual: Tensor, alpha: Tensor) -> Tensor:
    change = torch.empty_like(dual)
    _launch(_vertex_change, noisy, dual, alpha, change, PER_PIXEL=alpha[0].numel() > 1)
    return change


def _blocks(noisy: Tensor) -> int:
    return triton.cdiv(noisy[0].numel(), BLOCK)


def _block_sums(noisy: Tensor, count: int) -> Tensor:
    """A slot for each program: atomic sums would differ from run to run."""
    return noisy.new_empty(len(noisy), _blocks(noisy), count, dtype=torch.float64)


def _launch(function: Any, noisy: Tensor, *tensors: Tensor, **constants: bool) -> None:
    with torch.cuda.device(noisy.device) if noisy.is_cuda else nullcontext():
        function[(len(noisy) * _blocks(noisy),)](
            noisy, *tensors, PIXELS=noisy[0].numel(), WIDTH=noisy.shape[3], BLOCK=BLOCK, **constants
        )


@triton.jit
def _locate(PIXELS: tl.constexpr, BLOCK: tl.constexpr):
    blocks = (PIXELS + BLOCK - 1) // BLOCK
    program = tl.program_id(0)
    return (program // blocks).to(tl.int64), program % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _divergence(field, at, inside, PIXELS: tl.constexpr, WIDTH: tl.constexpr):
    down = tl.load(field + at, inside, 0.0)
    down -= tl.load(field + at - WIDTH, inside & (at >= WIDTH), 0.0)
    right = tl.load(field + PIXELS + at, inside, 0.0)
    right -= tl.load(field + PIXELS + at - 1, inside, 0.0)
    return down + right


@triton.jit
def _image(noisy, dual, at, inside, PIXELS: tl.constexpr, WIDTH: tl.constexpr):
    return tl.load(noisy + at, inside, 0.0) + _divergence(dual, at, inside, PIXELS, WIDTH)


@triton.jit
def _gradient(noisy, dual, at, PIXELS: tl.constexpr, WIDTH: tl.constexpr):
    has_below, has_right = at + WIDTH < PIXELS, (at < PIXELS) & (at % WIDTH < WIDTH - 1)
    here = _image(noisy, dual, at, at < PIXELS, PIXELS, WIDTH)
    down = _image(noisy, dual, at + WIDTH, has_below, PIXELS, WIDTH) - here
    right = _image(noisy, dual, at + 1, has_right, PIXELS, WIDTH) - here
    return tl.where(has_below, down, 0.0), tl.where(has_right, right, 0.0)


@triton.jit
def _weights(alpha, patch, at, PIXELS: tl.constexpr, PER_PIXEL: tl.constexpr):
    index = patch * PIXELS + at if PER_PIXEL else patch + 0 * at
    return tl.load(alpha + index, at < PIXELS, 0.0)


@triton.jit
def _measure(
    noisy,
    dual,
    alpha,
    target,
    slope,
    sums,
    PIXELS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    PER_PIXEL: tl.constexpr,
):
    patch, at = _locate(PIXELS, BLOCK)
    inside = at < PIXELS
    field = dual + 2 * patch * PIXELS
    down, right = _gradient(noisy + patch * PIXELS, field, at, PIXELS, WIDTH)
    size = tl.sqrt(down * down + right * right)
    alignment = down * tl.load(field + at, inside, 0.0)
    alignment += right * tl.load(field + PIXELS + at, inside, 0.0)
    weight = _weights(alpha, patch, at, PIXELS, PER_PIXEL)
    change = _divergence(field, at, inside, PIXELS, WIDTH)
    energy = -alignment - 0.5 * change * change
    if PER_PIXEL:
        wanted = tl.load(target + patch * PIXELS + at, inside, 0.0)
        tl.store(slope + patch * PIXELS + at, wanted - size, inside)
        energy += weight * wanted
    slot = sums + 3 * tl.program_id(0)
    tl.store(slot, tl.sum((weight * size - alignment).to(tl.float64)))
    tl.store(slot + 1, tl.sum(energy.to(tl.float64)))
    tl.store(slot + 2, tl.sum(size.to(tl.float64)))


@triton.jit
def _vertex_change(
    noisy,
    dual,
    alpha,
    change,
    PIXELS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    PER_PIXEL: tl.constexpr,
):
    patch, at = _locate(PIXELS, BLOCK)
    inside = at < PIXELS
    first = 2 * patch * PIXELS
    down, right = _gradient(noisy + patch * PIXELS, dual + first, at, PIXELS, WIDTH)
    size = tl.sqrt(down * down + right * right)
    scale = _weights(alpha, patch, at, PIXELS, PER_PIXEL) / tl.where(size > 0, size, 1.0)
    place = first + at
    tl.store(change + place, down * scale - tl.load(dual + place, inside, 0.0), inside)
    place += PIXELS
    tl.store(change + place, right * scale - tl.load(dual + place, inside, 0.0), inside)


@triton.jit
def _squares(
    noisy,
    change,
    sums,
    PIXELS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    DIVERGENCE: tl.constexpr,
):
    patch, at = _locate(PIXELS, BLOCK)
    inside = at < PIXELS
    field = change + 2 * patch * PIXELS
    if DIVERGENCE:
        flow = _divergence(field, at, inside, PIXELS, WIDTH)
        squares = flow * flow
    else:
        down, right = tl.load(field + at, inside, 0.0), tl.load(field + PIXELS + at, inside, 0.0)
        squares = down * down + right * right
    tl.store(sums + tl.program_id(0), tl.sum(squares.to(tl.float64)))
