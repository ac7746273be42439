from functools import cache

import dask.array
import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data, restoration

from tests.reconstruction.problems import by_cvxpy, decibels
from tv_param import deconvolve
from tv_param.denoising import denoiser
from tv_param.errors import ConvergenceWarning, DenoiseWarning
from tv_param.reconstruction.psf import Psf, gaussian

PHOTO = data.camera()[60:228:2, 160:328:2] / 255
BELL, PHOTONS = gaussian([1.5, 1.5]), (30, 300, 3000)
#: A streak with no symmetry, so that a flipped kernel would show.
SHAKE = np.zeros((7, 7))
SHAKE[[1, 2, 3, 3, 4, 4], [1, 2, 2, 3, 4, 6]] = np.array([1, 2, 3, 4, 3, 2]) / 15


def observed(scene, kernel, sigma=0.01, seed=0):
    """With real borders: the image, and the part of the scene that it shows."""
    blurred = signal.convolve(scene, kernel, "valid")
    shown = scene[
        *(slice(k // 2, n - k // 2) for n, k in zip(scene.shape, kernel.shape, strict=True))
    ]
    return blurred + np.random.default_rng(seed).normal(0, sigma, blurred.shape), shown


def beads(*space, count=25):
    scene, random = np.zeros(space), np.random.default_rng(1)
    scene[*(random.integers(4, n - 4, count) for n in space)] = random.uniform(0.3, 1, count)
    scene = ndimage.gaussian_filter(scene, 1.3)
    return scene / scene.max() + 0.01


@pytest.fixture(scope="module")
def shaken():
    image, clean = observed(PHOTO, SHAKE)
    return image, clean, deconvolve(image, SHAKE)


def test_a_given_weight_agrees_with_cvxpy_on_a_scene_that_passes_the_borders():
    kernel = np.array([[0, 2, 1], [1, 6, 0], [0, 1, 1]]) / 12
    image = observed(np.kron(np.eye(2), np.ones((6, 6))), kernel, 0.05)[0]
    matrix = np.stack(
        [signal.convolve(x, kernel, "valid").ravel() for x in np.eye(144).reshape(-1, 12, 12)], 1
    )
    expected = by_cvxpy(matrix, image, 0.02, (12, 12), (0, 0.9)).view(12, 12)[1:-1, 1:-1]
    found = deconvolve(image, kernel, alpha=0.02, bounds=(0, 0.9), tol=1e-6, max_iter=5000)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_shake_is_removed_up_to_the_borders(shaken):
    image, clean, found = shaken
    rim = np.pad(np.zeros(np.subtract(clean.shape, 8), bool), 4, constant_values=True)
    assert decibels(found, clean) > decibels(image, clean) + 8
    assert decibels(found[rim], clean[rim]) > decibels(image[rim], clean[rim]) + 3


@cache
def counted(photons):
    clean = photons * beads(72, 72)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(clean, BELL)).astype(np.float32)
    return clean, counts, deconvolve(counts, 1.5)


@pytest.mark.parametrize("photons", PHOTONS)
def test_counts_keep_their_light_and_come_out_sharper(photons):
    clean, counts, found = counted(photons)
    assert decibels(found, clean) > decibels(counts, clean) + 3
    assert found.min() >= 0
    assert found.sum() == pytest.approx(counts.sum(), rel=0.02)


@pytest.mark.xfail(strict=True, reason="isolated beads are a stated limit")
def test_beads_match_richardson_lucy_at_its_best():
    inner = np.s_[8:-8, 8:-8]
    for clean, counts, found in map(counted, PHOTONS):
        peers = (restoration.richardson_lucy(counts, BELL, 2**k, clip=False) for k in range(7))
        best = max(decibels(peer[inner], clean[inner]) for peer in peers)
        assert decibels(found[inner], clean[inner]) > best - 0.2


def test_sharp_edges_are_not_softened():
    clean = np.kron(np.eye(2), np.ones((32, 32)))
    image = ndimage.gaussian_filter(clean, 2) + np.random.default_rng(0).normal(0, 0.01, (64, 64))
    assert decibels(deconvolve(image, 2), clean) > decibels(image, clean) + 12


def test_the_units_do_not_matter(shaken):
    image, _, expected = shaken
    assert decibels(deconvolve(1e4 * image, SHAKE) / 1e4, expected) > 50


def test_a_volume_takes_a_width_for_each_axis():
    clean = beads(16, 28, 28, count=8)
    image = (
        ndimage.gaussian_filter(clean, (1.8, 1, 1))
        + observed(0 * clean, np.ones((1, 1, 1)), 0.005)[0]
    )
    assert decibels(deconvolve(image, (1.8, 1, 1)), clean) > decibels(image, clean) + 4


def in_colour(seeds):
    scene = data.astronaut()[40:140:2, 170:270:2] / 255
    planes = [observed(scene[..., k], SHAKE, seed=seed) for k, seed in enumerate(seeds)]
    return (np.dstack(x) for x in zip(*planes, strict=True))


@pytest.mark.parametrize(("seeds", "gain"), [((0, 1, 2), 0.5), ((0, 0, 0), -0.1)])
def test_colours_are_changed_only_where_that_gains(seeds, gain):
    image, clean = in_colour(seeds)
    found, plain = (deconvolve(image, SHAKE, channel_axis=-1, bounds=x) for x in ("auto", (0, 1)))
    assert decibels(found, clean) > decibels(plain, clean) + gain


def test_colour_keeps_its_type_and_a_stack_is_solved_page_by_page():
    image, clean = in_colour((0, 1, 2))
    stored = np.rint(255 * image.clip(0, 1)).astype(np.uint8)
    found = deconvolve(torch.from_numpy(stored), SHAKE, channel_axis=-1)
    assert (found.dtype, found.shape) == (torch.uint8, stored.shape)
    assert decibels(found.numpy() / 255, clean) > decibels(image, clean) + 5
    pages = deconvolve(image[..., :2], SHAKE, axes="YXT", model=None)
    np.testing.assert_array_equal(pages[..., 1], deconvolve(image[..., 1], SHAKE, model=None))


def test_gaps_stay_and_spoil_nothing(shaken):
    image, clean, whole = shaken
    gap = np.zeros(image.shape, bool)
    gap[30:36, 10:18] = gap[::13, ::11] = True
    found = deconvolve(np.where(gap, np.nan, image), SHAKE)
    np.testing.assert_array_equal(np.isnan(found), gap)
    assert decibels(found[~gap], clean[~gap]) > decibels(whole[~gap], clean[~gap]) - 1


def test_tiles_and_dask_leave_no_seams(monkeypatch):
    image = observed(data.camera()[100:126, :] / 255, SHAKE)[0]
    whole = deconvolve(image, SHAKE, model=None)
    monkeypatch.setattr(denoiser, "TILE_VALUES", 5_000)
    tiled = deconvolve(image, SHAKE, model=None)
    lazy = deconvolve(dask.array.from_array(image, (20, 200)), SHAKE, model=None).compute()
    assert 0 < np.abs(tiled - whole).max() < 0.02
    assert np.abs(lazy - whole).max() < 0.02


def test_negative_values_stay_negative_and_a_blank_image_stays_blank(shaken):
    image, clean, expected = shaken
    assert decibels(deconvolve(image - 0.5, SHAKE) + 0.5, clean) > decibels(expected, clean) - 0.3
    with pytest.warns(DenoiseWarning, match="blank"):
        np.testing.assert_array_equal(deconvolve(np.full((20, 20), 3.0), 1), 3.0)


def test_too_few_steps_draw_a_warning(shaken):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        deconvolve(shaken[0], SHAKE, alpha=1e-3, max_iter=2)


def test_a_psf_off_centre_and_of_another_sum_is_mended(shaken):
    bell = gaussian([1, 1])
    with pytest.warns(DenoiseWarning, match=r"(?s)sums to 40.*centre is at \(4, 9\)"):
        found = deconvolve(shaken[0], 40 * np.pad(bell, [(0, 6), (5, 0)]), alpha=1e-3)
    np.testing.assert_allclose(found, deconvolve(shaken[0], 1, alpha=1e-3), atol=1e-3)


def test_a_width_gives_scipy_s_gaussian():
    impulse = np.pad([[1.0]], [(8, 8), (4, 4)])
    expected = ndimage.gaussian_filter(impulse, (2, 1), mode="constant")
    np.testing.assert_allclose(Psf((2, 1)).kernel_for((50, 50)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (np.zeros((3, 3)), {}, "psf is empty"),
        (np.zeros((0, 3)), {}, "psf is empty"),
        (np.full((3, 3), np.nan), {}, "real and finite"),
        (np.full((21, 5), 1 / 105), {}, "larger than the image"),
        (15, {}, "larger than the image"),
        (np.full((3, 3, 3), 1 / 27), {}, "2 axes of space"),
        ((1, 1, 1), {}, "2 axes of space"),
        (-1, {}, "positive"),
        (1, {"sigma": 0}, "sigma must be positive"),
        (1, {"bounds": (1, 0)}, "lower bound"),
        (1, {"alpha": 0.1, "model": "photo"}, "give only one"),
    ],
)
def test_bad_input_is_named(psf, options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(PHOTO[:20, :20], psf, **options)
