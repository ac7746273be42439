"""Made-up noise that has a direction: streaks, and the speckle of coherent waves."""

import numpy as np

from tv_param.noise.synthetic.filters import Response, convolve, log_uniform, rms

#: Speckle of more looks than this is only made fainter.
_MOST_LOOKS = 6


def streaks(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noise that an amplifier, a scan or a motion has smeared over 2 to 10 pixels."""
    length, choice = log_uniform(random, 2, 10), random.random()
    width = max(0.0, random.uniform(-0.7, 0.7))

    def smear(along: np.ndarray, across: np.ndarray) -> np.ndarray:
        if choice < 0.4:  # A running mean.
            response = np.sinc(length * along / (2 * np.pi)) / np.sinc(
                along.clip(-3, 3) / (2 * np.pi)
            )
        elif choice < 0.7:  # A lag.
            response = 1 / np.sqrt(1 + (0.8 * length * np.sin(along.clip(-3, 3) / 2)) ** 2)
        else:
            response = np.exp(-((0.3 * length * along) ** 2) / 2)
        return response * np.exp(-((width * across) ** 2) / 2)

    white = random.standard_normal((2, *clean.shape), np.float32)
    noise = convolve(white[0], _turned(smear, random))
    noise = noise / rms(noise) + max(0, random.uniform(-0.3, 0.4)) * white[1]
    if random.random() < 0.3:
        noise *= (np.abs(clean) / rms(clean) + 0.2) ** random.uniform(0, 1)
    return noise


def speckle(clean: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    """The light times a factor about 1: a mean of looks, as intensity or amplitude.

    One look's intensity has an RMS of 1. It takes about as many as give the noise an RMS of sigma.
    """
    amplitude = random.random() < 0.5
    looks = round(np.clip(((0.52 if amplitude else 1) * rms(clean) / sigma) ** 2, 1, _MOST_LOOKS))
    waves = random.standard_normal((2 * looks, *clean.shape), np.float32)
    if random.random() < 0.7:
        width = random.uniform(0.4, 1.1)
        length = width * (1 if random.random() < 0.35 else random.uniform(1, 3))
        spread = _turned(lambda a, b: np.exp(-((length * a) ** 2 + (width * b) ** 2) / 2), random)
        waves = convolve(waves, spread)
    factor = np.square(waves).mean(0) ** (0.5 if amplitude else 1)
    return clean * (factor / factor.mean() - 1)


def _turned(response: Response, random: np.random.Generator) -> Response:
    """From frequencies along and across a direction, which is mostly that of rows or columns."""
    angle = random.uniform(0, np.pi) if random.random() < 0.4 else random.integers(2) * np.pi / 2
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return lambda y, x: response(cos * x + sin * y, cos * y - sin * x)
