"""What real files hold beside a picture and its noise, and what could mislead a measurement."""

import numpy as np

from tv_param.noise.synthetic.filters import blur, log_uniform, rms


def add_distractions(noisy: np.ndarray, clean: np.ndarray, random: np.random.Generator) -> None:
    """Change both square ``(C, side, side)`` images alike, in place."""
    side = clean.shape[1]
    if random.random() < 0.08:
        stars = _stars(side, random)
        noisy += stars
        clean += stars
    if random.random() < 0.06:  # Terrain, or uneven light, far above the noise.
        relief = log_uniform(random, 0.1, 10) * _hills(side, random)
        noisy += relief
        clean += relief
    choice = random.random()
    if choice < 0.05:  # Overexposure.
        glare = random.uniform(0.5, 3) * _hills(side, random).clip(0) ** 2
        for image in noisy, clean:
            np.minimum(image + glare, 1, out=image)
    elif choice < 0.22:
        region, shade = any_region(side, random), _shade(side, random)
        for image in noisy, clean:
            np.copyto(image, shade, where=region)


def _stars(side: int, random: np.random.Generator) -> np.ndarray:
    rows, columns = random.integers(side, size=(2, int(log_uniform(random, 1, 200))))
    stars = np.zeros((side, side), np.float32)
    stars[rows, columns] = log_uniform(random, 0.5, 100) * random.exponential(1, len(rows))
    return blur(stars, random.uniform(0.8, 1.6)) if random.random() < 0.6 else stars


def _hills(side: int, random: np.random.Generator) -> np.ndarray:
    white = random.standard_normal((side, side), np.float32)
    hills = blur(white, side * log_uniform(random, 0.05, 0.25))
    return hills / rms(hills)


def any_region(side: int, random: np.random.Generator) -> np.ndarray:
    """A margin, the corner of a turned frame, what a round field of view or a mask leaves out."""
    y, x = np.linspace(-1, 1, side)[:, None], np.linspace(-1, 1, side)
    choice = random.random()
    if choice < 0.55:
        angle = random.integers(4) * np.pi / 2 if choice < 0.35 else random.uniform(0, 2 * np.pi)
        return y * np.cos(angle) + x * np.sin(angle) > random.uniform(-0.5, 0.9)
    if choice < 0.8:
        return np.hypot(y, x * random.uniform(0.7, 1.4)) > random.uniform(0.45, 1.2)
    hills = _hills(side, random)
    return hills > np.quantile(hills, random.uniform(0.25, 0.9))


def _shade(side: int, random: np.random.Generator) -> np.ndarray:
    """Black, white, or a grey wedge that is smooth or has steps."""
    if random.random() < 0.7:
        return np.float32(random.random() < 0.3) * np.ones(1)
    wedge, steps = (
        np.linspace(random.random(), random.random(), side),
        random.choice([10, 255, 1e6]),
    )
    wedge = np.rint(wedge * steps) / steps
    return wedge if random.random() < 0.5 else wedge[:, None]
