"""Made-up noise that reaches far, or that differs much within one image."""

import numpy as np

from tv_param.noise.synthetic.filters import Response, blur, convolve, log_uniform, rms


def tailed_noise(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Grain of RMS 1 whose correlation has a long, weak tail, as a camera's smoothing leaves."""
    white = random.standard_normal((2, *clean.shape), np.float32)
    grain = convolve(white[0], _grain_response(random))
    stretch = 1 if random.random() < 0.5 else log_uniform(random, 1, 5)
    if random.random() < 0.75:
        tail = blur(white[1], log_uniform(random, 1.0, 3.5) / stretch**0.25, stretch)
    else:  # A power law that levels off.
        power, knee = random.uniform(0.3, 0.7), log_uniform(random, 0.1, 0.5)
        tail = convolve(white[1], lambda y, x: (y**2 + (stretch * x) ** 2 + knee**2) ** -power)
    share = log_uniform(random, 0.03, 0.4)
    noise = (1 - share) ** 0.5 * grain / rms(grain) + share**0.5 * tail / rms(tail)
    if random.random() < 0.4:  # The offset of each row drifts, anew in each frame.
        length = log_uniform(random, 4, 200)
        drift = convolve(white[1, :, ::-1], lambda y, x: np.exp(-((length * x) ** 2) / 2) + 0 * y)
        noise += random.uniform(0, 0.25) * drift / rms(drift)
    if random.random() < 0.35:
        noise = noise.swapaxes(1, 2)
    if random.random() < 0.6:
        light = (clean - clean.min()) / (clean.mean() - clean.min() + 1e-3)
        noise = noise * (light + log_uniform(random, 0.1, 5)) ** 0.5
    return noise / rms(noise)


def _grain_response(random: np.random.Generator) -> Response:
    """Many shapes, or the meter would learn that only some can have a tail."""
    choice, norm = random.random(), random.choice([1, 1.4, 2, 2, 4])
    width, cutoff, steepness = (
        random.uniform(0.3, 0.9),
        random.uniform(1.6, 3.4),
        random.uniform(3, 14),
    )
    boost, floor = max(0, random.uniform(-0.6, 0.6)), log_uniform(random, 0.01, 0.25)
    logs = random.uniform(-1.1, 0.25, 7).cumsum() * random.uniform(0.3, 1)

    def response(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        radius = (np.abs(y) ** norm + np.abs(x) ** norm) ** (1 / norm)
        if choice < 0.1:
            return np.ones_like(radius)
        if choice < 0.25:
            return np.exp(-(width**2) / 2 * (y**2 + x**2))
        if choice < 0.4:  # The mean of four neighbours, as in demosaicing.
            shape = np.cos(y / 2) * np.cos(x / 2)
        elif choice < 0.8:  # A band limit, perhaps with sharpening.
            shape = (1 + boost * radius.clip(0, cutoff)) / (1 + (radius / cutoff) ** steepness)
        else:
            shape = np.exp(np.interp(radius, np.linspace(0.8, 4.4, 7), logs - logs[0]))
        return np.hypot(shape, floor).astype(np.float32)

    return response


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
