"""Made-up noise that reaches far, or that differs much within one image."""

import numpy as np

from tv_param.noise.synthetic.filters import blur, convolve, log_uniform, rms


def tailed_noise(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Grain of RMS 1 whose correlation has a long, weak tail, as a camera's smoothing leaves."""
    white = random.standard_normal((2, *clean.shape), np.float32)
    grain = white[0] if random.random() < 0.2 else blur(white[0], random.uniform(0.35, 0.9))
    if random.random() < 0.3:  # The mean of four neighbours, as in demosaicing.
        grain = convolve(white[0], lambda y, x: (1 + np.exp(1j * y)) * (1 + np.exp(1j * x)))
    stretch = 1 if random.random() < 0.35 else log_uniform(random, 1, 5)
    if random.random() < 0.75:
        tail = blur(white[1], log_uniform(random, 1.1, 3.5) / stretch**0.25, stretch)
    else:  # A power law that levels off.
        power, knee = random.uniform(0.3, 0.7), log_uniform(random, 0.1, 0.5)
        tail = convolve(white[1], lambda y, x: (y**2 + (stretch * x) ** 2 + knee**2) ** -power)
    share = log_uniform(random, 0.03, 0.4)
    noise = (1 - share) ** 0.5 * grain / rms(grain) + share**0.5 * tail / rms(tail)
    if random.random() < 0.3:  # Each row has an offset of its own, anew in each frame.
        noise += random.uniform(0, 0.15) * random.standard_normal((*clean.shape[:2], 1), np.float32)
    if random.random() < 0.35:
        noise = noise.swapaxes(1, 2)
    if random.random() < 0.6:
        light = (clean - clean.min()) / (clean.mean() - clean.min() + 1e-3)
        noise = noise * (light + log_uniform(random, 0.1, 5)) ** 0.5
    return noise / rms(noise)


def merged_exposures(light: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Photons that span orders of magnitude: counted once, merged from exposures, or speckled."""
    choice, white = random.random(), random.standard_normal(light.shape, np.float32)
    if choice < 0.2:
        return light * (1 + log_uniform(random, 0.02, 0.3) * white)
    time = np.ones_like(light)
    if choice < 0.6:  # Each pixel comes from the longest exposure that it does not saturate.
        well, ratio = log_uniform(random, 300, 20_000), float(random.choice([4, 8, 16]))
        time = ratio ** -np.ceil(np.log(light / well).clip(0) / np.log(ratio))
    return light + np.sqrt(light * time + log_uniform(random, 1, 100)) / time * white
