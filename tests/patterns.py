"""Clean scenes from 0 to 255 that look like noise, and a model that takes them for it."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from tests.pictures import gaussian, rms

#: The second revision of the automatic model, which erases most of these.
CREDULOUS = Path(__file__).parent / "release/fixtures/f136686/auto.safetensors"


def stars(side=128):
    random = np.random.default_rng(0)
    flux = (random.random((side, side)) < 0.08) * 40 * (1 + random.pareto(1.5, (side, side)))
    return (12 + ndimage.gaussian_filter(flux, 0.9)).clip(0, 255)


def board(side=128):
    return 38 + 178.0 * ((np.indices((side, side)) // 8).sum(0) % 2)


def code(side=128):
    return 25 + 205.0 * np.kron(gaussian(side // 2, side // 2) > 0, np.ones((2, 2)))


def lattice(side=128):
    y, x = np.indices((side, side))
    return 110 + 25 * sum(np.cos(1.3 * (y * np.cos(a) + x * np.sin(a))) for a in (0.2, 1.25, 2.3))


def ridges(side=128):
    field = gaussian(side, side)
    for _ in range(8):
        field = np.tanh(
            5 * (ndimage.gaussian_filter(field, 0.8) - ndimage.gaussian_filter(field, 1.4))
        )
    return 128 + 90 * np.tanh(3 * field)


PATTERNS = [stars, board, code, lattice, ridges]


def is_harmed(result, noisy, clean):
    return rms(result - clean) > 1.4 * rms(noisy - clean) + 0.01 * np.ptp(clean)
