"""The default model on noise that is not white, with inputs that its own generator did not make."""

import io

import numpy as np
import pytest
import torch
from matplotlib import cbook
from PIL import Image
from scipy import ndimage

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import denoise, measure_noise, tv_denoise
from tv_param.data import cartoons, load_images

with Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) as _file:
    PHOTO = np.asarray(_file)[100:292, 170:362] / 255


def best_constant(noisy, clean):
    planes, size = torch.tensor(np.atleast_3d(noisy)).float().movedim(2, 0), rms(noisy - clean)
    results = (tv_denoise(planes, size * 0.3 * 1.35**k, 3e-3).movedim(0, 2) for k in range(9))
    return min(rms(result.numpy().reshape(clean.shape) - clean) for result in results)


def test_a_noisy_jpeg_beats_the_best_constant():
    # The photograph has grain of its own, which is no truth to aim for.
    clean = ndimage.gaussian_filter(PHOTO, (0.8, 0.8, 0))
    grain = ndimage.gaussian_filter(gaussian(192, 192, 3), (0.7, 0.7, 0.5))
    stream = io.BytesIO()
    levels = np.rint((clean + 0.04 * grain / grain.std()).clip(0, 1) * 255).astype(np.uint8)
    Image.fromarray(levels).save(stream, "JPEG", quality=85)
    noisy = np.asarray(Image.open(stream))
    assert rms(denoise(noisy, channel_axis=-1) / 255 - clean) < 0.97 * best_constant(
        noisy / 255, clean
    )


def test_photon_counts_beat_the_best_constant():
    clean = 1 + 60 * ndimage.gaussian_filter(PHOTO[..., 1], 1) ** 2
    noisy = np.random.default_rng(0).poisson(clean).astype(float)
    assert rms(denoise(noisy) - clean) < 0.95 * best_constant(noisy, clean)


def test_the_measurement_follows_channel_brightness_and_place():
    light = 20 + 400 * discs(192)
    sigma = np.stack([np.sqrt(light), 3 * np.exp(np.linspace(0, 1, 192)) + 0 * light])
    report = measure_noise(light + sigma * gaussian(2, 192, 192), channel_axis=0)
    inner = ndimage.maximum_filter(light, 7) == ndimage.minimum_filter(light, 7)
    for found, true in zip(report.map, sigma, strict=True):
        assert np.abs(np.log(found / true))[inner].mean() < 0.15
    assert report.map[0][inner & (light > 100)].mean() == pytest.approx(420**0.5, rel=0.15)


def test_the_measurement_sees_correlation():
    grain = ndimage.uniform_filter(gaussian(160, 160), 2) * 20
    report = measure_noise(100 * discs(160) + grain)
    assert report.sigma.item() == pytest.approx(10, rel=0.1)
    assert report.scales[0, 2] > 2 * report.scales[0, 0]
    assert "at 1, 2, 4, 8 pixels" in str(report)


@pytest.mark.parametrize("distraction", ["margin", "wedge", "clipped", "outliers", "missing"])
def test_the_measurement_is_not_misled(distraction):
    image = 60 + 100 * discs(160) + 10 * gaussian(160, 160)
    if distraction == "outliers":
        image.flat[::997] = 60000
    elif distraction == "clipped":
        image = np.minimum(image + np.linspace(0, 1, 160) ** 4 * 900, 255)
    else:
        image[110:] = {"margin": 0, "wedge": np.linspace(0, 255, 160), "missing": np.nan}[
            distraction
        ]
    assert np.median(measure_noise(image).map[:100, :80]) == pytest.approx(10, rel=0.12)


@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_clean_drawings_stay_as_they_are():
    drawings = [
        image[0].numpy() for image in load_images(cartoons("test")).subset(range(0, 280, 20))
    ]
    assert max(rms(denoise(drawing) - drawing) for drawing in drawings) < 10 ** (-50 / 20)


def test_fabric_is_not_taken_for_noise():
    y, x = np.ogrid[:128, :128]
    clean = 0.5 + 0.1 * np.sin(1.9 * x + 0.3 * y) * np.sin(1.4 * y) + 0.1 * PHOTO[:128, :128, 0]
    noisy = clean + 0.01 * gaussian(128, 128)
    assert left_over(denoise(noisy), noisy, clean) < 1


@pytest.mark.parametrize("width", [0, 1.2])
def test_stars_keep_their_brightness(width):
    peaks = np.zeros((96, 96))
    peaks[16::32, 16::32] = np.geomspace(300, 60_000, 9).reshape(3, 3)
    stars = ndimage.gaussian_filter(peaks, width) * max(1, 2 * np.pi * width**2)
    noisy = 1000 + stars + 10 * gaussian(96, 96)
    result = denoise(noisy)
    assert left_over(result, noisy, 1000 + stars) < 0.4
    np.testing.assert_allclose(
        result[peaks > 0] - 1000, stars[peaks > 0], rtol=0.01, atol=45
    )  # 4.5 σ
    flux = [ndimage.uniform_filter(x, 7)[peaks > 0] * 49 for x in (result - 1000, stars)]
    np.testing.assert_allclose(*flux, rtol=0.01, atol=200)


SHORT = pytest.mark.xfail(reason="0.92 is kept; see docs/instruments.md", strict=True)


@pytest.mark.parametrize(
    ("peak", "kept"), [(6, 0.9), pytest.param(6, 0.93, marks=SHORT), (12, 0.96)]
)
def test_faint_stars_keep_their_light(peak, kept):
    distances = np.hypot(*(np.indices((256, 256)) % 32 - 15.7))
    stars, grain, apertures = (
        peak * np.exp(-((distances / 1.3) ** 2) / 2),
        gaussian(256, 256),
        distances <= 4,
    )
    found, given = denoise(stars + grain), stars + grain
    assert (found - np.median(found))[apertures].sum() > kept * given[apertures].sum()
