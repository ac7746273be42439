"""Small seeded NumPy pictures whose truth is known."""

import numpy as np


def discs(side=96, seed=0):
    """Discs of 1 on a ground of 0."""
    random = np.random.default_rng(seed)
    rows, columns = np.ogrid[:side, :side]
    inside = np.zeros((side, side), bool)
    for y, x in random.uniform(0, side, (6, 2)):
        inside |= (rows - y) ** 2 + (columns - x) ** 2 < 14**2
    return inside.astype(float)


def gaussian(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def rms(values):
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


def left_over(result, noisy, clean):
    """The share of the noise that remains, where ``clean`` is not NaN."""
    return rms(result - clean) / rms(noisy - clean)
