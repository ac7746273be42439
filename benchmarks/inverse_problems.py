"""Operators and test problems for the benchmarks of ``reconstruct``."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, sparse
from torch import Tensor
from torch.fft import fft2, ifft2, irfft2, rfft2

Linear = Callable[[Tensor], Tensor]
Pair = tuple[Linear, Linear]


class Problem(NamedTuple):
    name: str
    clean: Tensor
    y: Tensor
    operator: Linear
    adjoint: Linear
    sigma: float

    def psnr(self, image: Tensor) -> float:
        """White is 1. Real results are clipped, and complex ones compared as they are."""
        image = image if image.is_complex() else image.clamp(0, 1)
        return -10 * math.log10((image - self.clean).abs().square().mean())


def convolution(kernel: np.ndarray, side: int) -> Pair:
    padded = np.zeros((side, side), np.float32)
    padded[: len(kernel), : len(kernel)] = kernel / kernel.sum()
    transfer = rfft2(torch.from_numpy(np.roll(padded, -(len(kernel) // 2), (0, 1))))
    return lambda x: irfft2(rfft2(x) * transfer), lambda y: irfft2(rfft2(y) * transfer.conj())


def shake(rng: np.random.Generator, size: int = 17) -> np.ndarray:
    """The trace of a point whose velocity drifts."""
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 400)).cumsum(1), 12)
    path -= path.mean(1, keepdims=True)
    path *= (size / 2 - 2) / np.abs(path).max()
    trace = np.histogram2d(*path, size, [[-size / 2, size / 2]] * 2)[0]
    return ndimage.gaussian_filter(trace, 0.5)


def disc(radius: float) -> np.ndarray:
    places = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    return np.clip(radius + 0.5 - np.hypot(*np.meshgrid(places, places)), 0, 1)


def sampling(share: float, side: int, rng: np.random.Generator) -> Pair:
    known = torch.from_numpy(rng.random((side, side)) < share)
    return lambda x: known * x, lambda y: known * y


def reduction(factor: int, side: int) -> Pair:
    """A Gaussian blur of half the factor, and then every so many pixels."""
    bell = np.exp(-((np.arange(-2 * factor, 2 * factor + 1) / (factor / 2)) ** 2) / 2)
    blur, spread = convolution(np.outer(bell, bell), side)

    def adjoint(y: Tensor) -> Tensor:
        x = y.new_zeros(*y.shape[:-2], side, side)
        x[..., ::factor, ::factor] = y
        return spread(x)

    return lambda x: blur(x)[..., ::factor, ::factor], adjoint


def fourier(acceleration: float, side: int, rng: np.random.Generator, lines: bool) -> Pair:
    """One coil. Whole lines or single points are drawn, more densely near the centre."""
    along = np.abs(np.fft.fftfreq(side))
    radius = along[None] if lines else np.hypot(along[None], along[:, None])
    rank = rng.random(radius.shape) * (radius > 0.04) * (0.03 + radius) ** (1 if lines else 2)
    known = torch.from_numpy(rank <= np.quantile(rank, 1 / acceleration))
    return lambda x: known * fft2(x, norm="ortho"), lambda y: ifft2(known * y, norm="ortho")


@cache
def radon(views: int, side: int) -> Pair:
    return projection(np.pi * (np.arange(views) + 0.3) / views, side)


def projection(angles: np.ndarray, side: int) -> Pair:
    """Parallel beams. Each pixel is shared between its two nearest detectors."""
    places, detectors = np.arange(side) - (side - 1) / 2, math.ceil(side * 2**0.5) + 3
    blocks = []
    for angle in angles:
        hit = (
            (places * np.cos(angle) + places[:, None] * np.sin(angle)).ravel() + detectors / 2 - 0.5
        )
        left, share = np.divmod(hit, 1)
        entries = np.r_[left, left + 1].astype(int), np.tile(np.arange(side**2), 2)
        blocks.append(sparse.coo_array((np.r_[1 - share, share], entries), (detectors, side**2)))
    matrix = (sparse.vstack(blocks, "csr") / side).astype(np.float32)

    def product(matrix: sparse.csr_array, shape: tuple[int, int]) -> Linear:
        return lambda x: torch.from_numpy(matrix @ x.numpy().ravel()).view(shape)

    return product(matrix, (len(angles), detectors)), product(matrix.T.tocsr(), (side, side))


def with_phase(image: Tensor, rng: np.random.Generator) -> Tensor:
    phase = ndimage.gaussian_filter(rng.normal(size=image.shape), len(image) / 6)
    return image * torch.from_numpy(np.exp(1j * phase / phase.std())).cfloat()


def pose(name: str, clean: Tensor, pair: Pair, sigma: float, seed: int) -> Problem:
    """Each part of a complex value has noise of σ. What is not measured stays zero."""
    operator, adjoint = pair
    generator = torch.Generator().manual_seed(1000 + seed)
    y = operator(clean)
    noise = torch.randn(y.shape, dtype=y.dtype, generator=generator) * (1 + y.is_complex()) ** 0.5
    is_measured = operator(torch.randn(clean.shape, dtype=clean.dtype, generator=generator)) != 0
    return Problem(name, clean, y + sigma * noise * is_measured, operator, adjoint, sigma)


def make_problems(
    photos: list[Tensor], brains: list[Tensor], slices: list[Tensor]
) -> list[Problem]:
    """Six of each kind, on square images from 0 to 1, which are taken in turn."""
    rng, problems = np.random.default_rng(0), []
    side = len(photos[0])

    def add(name: str, images: list[Tensor], pair: Pair, sigma: float) -> None:
        clean = images[len(problems) % len(images)]
        clean = with_phase(clean, rng) if name.startswith("MRI") else clean
        problems.append(pose(name, clean, pair, sigma, len(problems)))

    levels = 0.003, 0.01, 0.04
    for sigma in levels:
        for size in 13, 23:
            add(f"Shake of {size} pixels", photos, convolution(shake(rng, size), side), sigma)
    for sigma in levels:
        for radius in 2, 4.5:
            add(f"Defocus of radius {radius}", photos, convolution(disc(radius), side), sigma)
    for sigma in 0.005, 0.02, 0.08:
        for share in 0.5, 0.2:
            add(f"Pixels, {share:.0%} known", photos, sampling(share, side, rng), sigma)
    for sigma in levels:
        for factor in 2, 4:
            add(f"Enlargement by {factor}", photos, reduction(factor, side), sigma)
    for sigma in 0.005, 0.02, 0.05:
        add("MRI, a third of the lines", brains, fourier(3, side, rng, lines=True), sigma)
        add("MRI, a sixth of the points", brains, fourier(6, side, rng, lines=False), sigma)
    for sigma in 0.0005, 0.002, 0.006:
        for views in side // 8, side // 4:
            add(f"CT of {views} views", slices, radon(views, side), sigma)
    return problems
