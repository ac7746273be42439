"""Periodic linear filters for made-up noise, on the last two axes of float32 arrays."""

from collections.abc import Callable

import numpy as np

#: Takes the angular frequencies down and across, and returns the gain at each.
Response = Callable[[np.ndarray, np.ndarray], np.ndarray]


def convolve(values: np.ndarray, response: Response) -> np.ndarray:
    height, width = values.shape[-2:]
    down = (2 * np.pi * np.fft.fftfreq(height)).astype(np.float32)[:, None]
    across = (2 * np.pi * np.fft.rfftfreq(width)).astype(np.float32)
    return np.fft.irfft2(np.fft.rfft2(values) * response(down, across), (height, width))


def blur(values: np.ndarray, width: float, stretch: float = 1.0) -> np.ndarray:
    """A Gaussian of ``width`` pixels down, and ``stretch`` times that across."""
    return convolve(values, lambda y, x: np.exp(-(width**2) / 2 * (y**2 + (stretch * x) ** 2)))


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def rms(values: np.ndarray) -> float:
    """The root mean square, or a tiny number that is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(values)))) or 1e-30
