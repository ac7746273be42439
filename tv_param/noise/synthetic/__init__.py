"""Made-up noise with the variety of real instruments."""

import numpy as np

from tv_param.noise.synthetic.camera import camera_noise, compress
from tv_param.noise.synthetic.directed import speckle, streaks
from tv_param.noise.synthetic.filters import blur, convolve, log_uniform, rms

KINDS = ("white", "photon", "camera", "filtered", "streaks", "speckle")
_MIXED = 4  # "mixed" draws from so many of the first.
#: Beyond this many photons a pixel, NumPy's sampler gives up and the noise is Gaussian anyway.
_MOST_PHOTONS = 1e9


def add_noise(
    clean: np.ndarray, sigma: float, kind: str = "mixed", seed: int | np.random.Generator = 0
) -> np.ndarray:
    """Return a noisy float32 copy of a ``(C, H, W)`` image whose white is 1.

    Each call draws a new instrument of the given kind, and then its noise, from ``seed``.

    Args:
        clean: The image.
        sigma: The noise's RMS, before any clipping and compression.
        kind: ``"white"`` is Gaussian. ``"photon"`` grows with brightness, as in a microscope.
            ``"camera"`` passes through a Bayer sensor, noise reduction and usually JPEG.
            ``"filtered"`` is correlated by resampling or a reconstruction filter, and may vary
            across the image and between channels. ``"mixed"`` draws one of those four.
            ``"streaks"`` are smeared in one direction. ``"speckle"`` multiplies the image, as in
            ultrasound and radar, and leaves it neither clipped nor negative; its RMS is at most
            that of one look.
        seed: An integer, or a generator to draw from.

    Example:
        >>> noisy = add_noise(np.full((3, 64, 64), 0.5), 0.05, "filtered", seed=1)
        >>> noisy.shape, round(float((noisy - 0.5).std()), 2)
        ((3, 64, 64), 0.05)
    """
    check_kind(kind)
    clean = np.asarray(clean, np.float32)
    if clean.ndim != 3 or not clean.size:
        raise ValueError(f"clean must be a (C, H, W) image, not of shape {clean.shape}")
    if not 0 <= sigma < np.inf:
        raise ValueError(f"sigma must be finite and not negative, not {sigma}")
    random = np.random.default_rng(seed)
    kind = KINDS[random.integers(_MIXED)] if kind == "mixed" else kind
    if kind == "white" or sigma == 0:
        return clean + np.float32(sigma) * random.standard_normal(clean.shape, np.float32)
    if kind == "speckle":
        noise = speckle(clean, sigma, random)
        return (clean + noise * min(1, sigma / rms(noise))).astype(np.float32)
    if kind == "photon":
        noise = _photon_noise(clean, sigma, random)
    else:
        makers = {"camera": camera_noise, "filtered": _filtered_noise, "streaks": streaks}
        noise = makers[kind](clean, random)
    noisy = (clean + noise * (sigma / rms(noise))).astype(np.float32)
    if clean.min() < 0 or clean.max() > 1:  # No file would have been clipped at 0 and 1.
        return noisy
    if random.random() < (0.8 if kind == "camera" else 0.08):
        return compress(noisy, random)
    return np.rint(noisy.clip(0, 1) * 255) / 255 if random.random() < 0.4 else noisy


def check_kind(kind: str) -> None:
    if kind != "mixed" and kind not in KINDS:
        raise ValueError(f"the noise must be one of {', '.join(KINDS)} or mixed, not {kind!r}")


def _photon_noise(clean: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    # The black level is rarely zero light.
    light = (clean - random.uniform(0, 1) * clean.min((1, 2), keepdims=True)).clip(0)
    light = light + 1e-3 * sigma
    gain = sigma**2 / light.mean() * np.exp(0.3 * random.standard_normal((len(clean), 1, 1)))
    photons = (light / gain).clip(0, _MOST_PHOTONS)
    counts = random.poisson(photons)
    # A photomultiplier's gain varies from photon to photon, and the read-out adds its own.
    variance = random.uniform(0, 1) ** 2 * counts + log_uniform(random, 0.003, 1) * photons.mean()
    noise = counts - photons + np.sqrt(variance) * random.standard_normal(clean.shape, np.float32)
    noise = (gain * noise).astype(np.float32)
    return _correlate(noise, random) if random.random() < 0.5 else noise


def _filtered_noise(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    noise = random.standard_normal(clean.shape, np.float32)
    if random.random() < 0.75:
        noise = _correlate(noise, random)
    if random.random() < 0.5:  # Vignetting that was corrected, or a coil's sensitivity.
        rows, columns = (np.linspace(-1, 1, size, dtype=np.float32) for size in clean.shape[1:])
        y, x = rows[:, None] + random.uniform(-1, 1), columns + random.uniform(-1, 1)
        noise *= np.exp(random.uniform(-0.3, 0.3) * (y**2 + x**2) + random.uniform(-0.4, 0.4) * x)
    if random.random() < 0.25:  # Speckle, or the logarithm of counts.
        noise *= (np.abs(clean) / rms(clean) + 0.2) ** random.uniform(-0.5, 1)
    return noise * np.exp(0.3 * random.standard_normal((len(clean), 1, 1), np.float32))


def _correlate(noise: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Whatever is added after the filter, such as rounding, leaves a floor of white noise."""
    smooth = _filter(noise, random)
    signs = np.sign(random.standard_normal(noise.shape, np.float32))
    return smooth + max(0, random.uniform(-0.1, 0.3)) * signs * noise


def _filter(noise: np.ndarray, random: np.random.Generator) -> np.ndarray:
    choice = random.random()
    if choice < 0.2:  # Linear interpolation at a fraction of a pixel.
        shifts = random.uniform(0, 0.5, 2) if random.random() < 0.6 else (0.5, 0.5)
        a, b = map(float, shifts)
        return convolve(
            noise, lambda y, x: (1 - a + a * np.exp(1j * y)) * (1 - b + b * np.exp(1j * x))
        )
    if choice < 0.32:  # A detector's lag along the scanned line.
        lag, across = random.uniform(0.05, 0.6), random.random() < 0.5
        return convolve(noise, lambda y, x: 1 / (1 - lag * np.exp(1j * (x if across else y))))
    if choice < 0.52:  # Enlargement, by a kernel as soft as a cubic or as sharp as a sinc.
        edge, order = np.pi / random.uniform(1.15, 2.5), 2 * int(random.integers(2, 6))
        return convolve(
            noise, lambda y, x: 1 / (1 + (y / edge) ** order) / (1 + (x / edge) ** order)
        )
    if choice < 0.72:  # A band limit, with the ramp of filtered back-projection or without.
        cutoff, ramp = random.uniform(1.2, 3), random.choice([0, 0, 0.25])
        steepness = random.uniform(3, 9)
        return convolve(
            noise,
            lambda y, x: (
                (y**2 + x**2 + 0.01) ** float(ramp) / (1 + (np.hypot(y, x) / cutoff) ** steepness)
            ),
        )
    return blur(noise, log_uniform(random, 0.4, 1.4), log_uniform(random, 0.8, 1.25))
