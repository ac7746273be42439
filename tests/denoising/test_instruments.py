"""Counts, raw frames, holes and outliers: the right result, or a line that names the remedy."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import NoiseProfile, denoise
from tv_param.data import add_noise

SHAPES, GRAIN = discs(128), gaussian(128, 128)
SITES = np.tile([[0.9, 0.5], [0.5, 0.2]], (64, 64))


@pytest.mark.parametrize(("ground", "allowed"), [(0.3, 0.2), (0.02, 0.15)])
def test_few_photons_keep_their_light_as_floats_and_rounding_is_warned_of(ground, allowed):
    clean = ground * (1 + 2 * SHAPES)
    counts = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    result = denoise(counts, dtype=np.float32)
    assert result.dtype == np.float32
    assert result.mean() == pytest.approx(counts.mean(), rel=1e-4)
    assert left_over(result, counts, clean) < allowed
    with pytest.warns(UserWarning, match=r"changes the light .*--float"):
        denoise(counts)


@pytest.mark.parametrize("seed", range(4))
def test_each_channel_keeps_its_mean_and_stays_within_its_range(seed):
    random = np.random.default_rng(seed)
    shape = [(3, 40, 56), (2, 9, 20, 24), (1, 64, 64), (5, 33, 47)][seed]
    scene = np.exp(8 * ndimage.gaussian_filter(random.standard_normal(shape), 2))
    speckled, axes = scene * random.exponential(size=shape), tuple(range(1, len(shape)))
    result = denoise(speckled, channel_axis=0)
    assert rms(result - speckled) > 0.1 * speckled.std()
    np.testing.assert_allclose(result.mean(axes), speckled.mean(axes), rtol=1e-4)
    assert (result.min(axes) >= speckled.min(axes)).all()
    assert (result.max(axes) <= speckled.max(axes)).all()


@pytest.mark.parametrize("size", [(128, 128), (127, 125)])
def test_a_mosaic_comes_back_as_a_mosaic(size):
    part = np.s_[: size[0], : size[1]]
    clean = (SITES * (0.5 + 0.4 * ndimage.gaussian_filter(SHAPES, 1)))[part]
    noisy = clean + 0.03 * GRAIN[part]
    assert left_over(denoise(noisy, mosaic="RGGB"), noisy, clean) < 0.35
    with pytest.warns(UserWarning, match="--mosaic"):
        denoise(noisy)


def test_streaks_go_or_else_are_warned_of():
    noisy = SHAPES + 0.7 * ndimage.uniform_filter1d(GRAIN, 7)
    profile = NoiseProfile.from_flat(0.7 * ndimage.uniform_filter1d(gaussian(128, 128, seed=2), 7))
    assert left_over(denoise(noisy), noisy, SHAPES) < 0.35
    assert left_over(denoise(noisy, noise=profile), noisy, SHAPES) < 0.35
    with pytest.warns(UserWarning, match="streaked.*--noise"):
        denoise(noisy, model="auto-1")


@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("kernel", [np.ones((1, 5)), np.eye(4)], ids=["straight", "slanted"])
def test_streaks_in_each_direction_lose_more_than_to_the_best_constant(kernel, turns):
    clean = data.camera()[70:262, 140:332] / 255
    grain = ndimage.convolve(gaussian(192, 192), np.rot90(kernel, turns))
    noisy = clean + 0.08 * grain / grain.std()
    best = min(rms(denoise(noisy, alpha=x, tol=4e-3) - clean) for x in 0.04 * 1.3 ** np.arange(7))
    assert rms(denoise(noisy) - clean) < best


@pytest.mark.filterwarnings("ignore:its noise looks streaked")
@pytest.mark.parametrize(("kind", "sigma"), [("streaks", 0.08), ("speckle", 0.25), ("counts", 1)])
def test_on_photographs_it_beats_the_best_constant(kind, sigma):
    gains = []
    for seed, photo in enumerate(
        [data.camera(), data.coins(), data.moon(), data.astronaut()[..., 1]]
    ):
        clean = photo[70:230, 140:300] / 255
        if kind == "counts":
            noisy = np.random.default_rng(seed).poisson(clean / 2) * 2.0
        else:
            noisy = add_noise(clean[None], sigma, kind, seed)[0]
        best = min(
            rms(denoise(noisy, alpha=x * sigma, tol=4e-3) - clean) for x in 1.4 ** np.arange(-2, 6)
        )
        gains.append(20 * np.log10(best / rms(denoise(noisy) - clean)))
    assert np.mean(gains) > 0


def test_nodata_is_a_mask_and_no_result_lands_on_it():
    depth = np.rint(2 + 4 * SHAPES + 2 * GRAIN).astype(np.int16)
    result = denoise(depth, nodata=0, dtype=np.float32)
    np.testing.assert_array_equal(result, denoise(depth, mask=depth != 0, dtype=np.float32))
    np.testing.assert_array_equal(denoise(depth - 2, nodata=0) == 0, depth == 2)


def test_despike_fills_outliers_in_and_leaves_lines_and_corners():
    clean = SHAPES.copy()
    clean[20, 10:60], clean[100:110, 4:14] = 3, 3
    hit = np.random.default_rng(0).random(clean.shape) < 0.01
    noisy = clean + 0.1 * GRAIN + 50 * hit * (np.abs(ndimage.laplace(clean)) == 0)
    assert rms(denoise(noisy, despike=True) - clean) < 0.05
    with pytest.warns(UserWarning, match="outliers.*--despike"):
        assert denoise(noisy).max() > 45


def test_holes_that_were_not_named_are_warned_of():
    depth = (5 + SHAPES + 0.02 * GRAIN) * (gaussian(128, 128, seed=3) < 2)
    with pytest.warns(UserWarning, match="outliers.*--nodata"):
        denoise(depth)
    assert rms((denoise(depth, nodata=0) - 5 - SHAPES)[depth > 0]) < 0.02


@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_small_crops_with_little_noise_gain():
    photos = data.camera(), data.gravel(), data.coins()
    clean = np.stack([x[k : k + 16, k : k + 16] / 255 for x in photos for k in range(0, 280, 20)])
    noisy = clean + 5 / 255 * gaussian(*clean.shape)
    left = [left_over(*x) for x in zip(denoise(noisy, axes="TYX"), noisy, clean, strict=True)]
    assert np.mean(left) < 0.9
    assert max(left) < 1.012  # A tenth of a decibel.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mosaic": "RGB"}, "four letters"),
        ({"mosaic": "RGGB", "channel_axis": 0}, "one 2-D channel"),
        ({"nodata": "none"}, "nodata must be a number"),
        ({"dtype": bool}, "dtype"),
    ],
)
def test_a_wrong_setting_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(GRAIN, **options)
