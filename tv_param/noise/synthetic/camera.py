"""The noise of a consumer camera: a Bayer sensor, and the processing that follows it."""

import io

import numpy as np
from PIL import Image

from tv_param.noise.synthetic.filters import blur, convolve, log_uniform, rms

_GAMMA = 2.2
_LUMA = np.array([0.3, 0.59, 0.11], np.float32)[:, None, None]


def camera_noise(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noise of any level for a ``(C, H, W)`` picture from 0 to 1, before it is compressed."""
    shape = clean.shape
    picture = (clean if len(clean) == 3 else clean.mean(0, keepdims=True).repeat(3, 0)).clip(0, 1)
    balance = np.array([random.uniform(1, 2.4), 1, random.uniform(1, 2.4)], np.float32)
    balance = balance[:, None, None]
    variance = picture**_GAMMA * balance + log_uniform(random, 0.003, 0.3) * balance**2
    sensor = np.sqrt(variance) * random.standard_normal(picture.shape[1:], np.float32)
    noise = _demosaic(sensor, random)
    # The tone curve is steep in the shadows, and flattens again in the highlights.
    noise *= (picture + random.uniform(0.08, 0.4)) ** (1 - _GAMMA)
    noise *= 1 - random.uniform(0, 0.7) * picture**3
    noise = _process(noise, picture, random)
    return noise if shape[0] == 3 else (noise * _LUMA).sum(0, keepdims=True).repeat(shape[0], 0)


def _demosaic(sensor: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Keep one colour at each pixel, and interpolate green and then the differences from it."""
    rows, columns = np.indices(sensor.shape[1:]) + random.integers(2, size=(2, 1, 1))
    sites = np.stack([(rows | columns) % 2 == 0, (rows + columns) % 2 == 1, rows & columns & 1 > 0])
    green = convolve(sensor[1] * sites[1], lambda y, x: 1 + (np.cos(y) + np.cos(x)) / 2)
    # Good demosaicing lets every colour follow the fine detail of the one that was measured.
    follow = random.uniform(0, 1)
    green += follow / 2 * (sensor[::2] * sites[::2]).sum(0)
    differences = (sensor[::2] - follow * green) * sites[::2]
    red, blue = convolve(differences, lambda y, x: (1 + np.cos(y)) * (1 + np.cos(x)))
    return np.stack([red + follow * green, green, blue + follow * green])


def _process(noise: np.ndarray, picture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The camera's own noise reduction and sharpening, which leave grain and blotches."""
    light = (noise * _LUMA).sum(0)
    colour = noise - light
    if random.random() < 0.8:
        colour = blur(colour, log_uniform(random, 0.7, 5))
    if random.random() < 0.7:
        kept = random.uniform(0.1, 0.8)
        if random.random() < 0.4:  # It spares edges, so more noise stays beside them.
            edges = np.abs(picture[1] - blur(picture[1], 1.5))
            kept += (1 - kept) * np.tanh(blur(edges, 1.5) / 0.02)
        light = kept * light + (1 - kept) * blur(light, log_uniform(random, 0.6, 2.5))
    if random.random() < 0.5:
        light = blur(light, random.uniform(0.3, 0.9))
    if random.random() < 0.5:
        light += random.uniform(0.3, 1.5) * (light - blur(light, random.uniform(0.8, 1.6)))
    return light + colour * (log_uniform(random, 0.25, 1.3) * rms(light) / rms(colour))


def compress(picture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A round trip through JPEG, with its grid at any offset."""
    if len(picture) not in (1, 3):
        return np.concatenate([compress(plane[None], random) for plane in picture])
    top, left = random.integers(16, size=2)
    levels = np.rint(picture.clip(0, 1) * 255).astype(np.uint8)
    levels = np.pad(np.moveaxis(levels, 0, 2), [(top, 0), (left, 0), (0, 0)], "edge")
    stream = io.BytesIO()
    Image.fromarray(levels if len(picture) == 3 else levels[..., 0]).save(
        stream,
        "JPEG",
        quality=int(random.integers(65, 99)),
        subsampling=int(random.choice(3, p=[0.15, 0.15, 0.7])),
    )
    with Image.open(stream) as image:
        return np.moveaxis(np.atleast_3d(np.asarray(image))[top:, left:], 2, 0) / np.float32(255)
