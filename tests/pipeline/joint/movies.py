"""Small seeded movies whose truth is known."""

import numpy as np
from scipy import ndimage
from skimage import data

from tests.pictures import gaussian

SIGMA = 0.1
PHOTO = ndimage.gaussian_filter(data.camera() / 255, 0.5)


def pan(frames=10, step=(0.0, 0.0), side=64, corner=(120, 220)):
    y, x = np.mgrid[:side, :side]
    places = ([y + corner[0] + t * step[0], x + corner[1] + t * step[1]] for t in range(frames))
    return np.stack([ndimage.map_coordinates(PHOTO, place) for place in places])


def unrelated(frames, side=96):
    photos = data.camera(), data.coins(), data.gravel(), data.astronaut()[..., 1], data.brick()
    return np.stack([photo[130 : 130 + side, 190 : 190 + side] / 255 for photo in photos[:frames]])


def with_noise(clean, sigma=SIGMA):
    return (clean + sigma * gaussian(*clean.shape)).astype(np.float32)


def decibels(result, clean):
    """Of each frame."""
    return -10 * np.log10(np.nanmean((result - clean).reshape(len(clean), -1) ** 2, 1))
