"""Volumes and spacing in ``denoise``."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.pictures import gaussian, rms
from tv_param import TVDenoiseLayer, denoise, tv_denoise

Z, Y, X = np.ogrid[:18, :20, :22]
CLEAN = 1.0 * ((Z - 9) ** 2 + (Y - 10) ** 2 + (X - 10) ** 2 < 50)
NOISY = (CLEAN + 0.3 * gaussian(*CLEAN.shape)).astype(np.float32)


def test_only_the_ratios_of_a_spacing_count():
    expected = tv_denoise(torch.tensor(NOISY)[None, None], 0.2, 1e-4, spacing=(4, 1, 2))[0, 0]
    for unit in 1e-6, 1, 300:
        result = denoise(NOISY, alpha=0.2, spacing=unit * np.array([4, 1, 2]))
        assert rms(result - expected.numpy()) < 3e-3
    even = denoise(NOISY, alpha=0.2)
    assert rms(result - even) > 0.03
    np.testing.assert_array_equal(denoise(NOISY, alpha=0.2, spacing=(0.3,) * 3), even)


def test_a_spacing_follows_the_arrays_axes_and_ignores_those_of_one_pixel():
    expected = denoise(NOISY, alpha=0.2, spacing=(4, 1, 2))
    result = denoise(NOISY.T[..., None], axes="XYZC", alpha=0.2, spacing=(2, 1, 4))
    np.testing.assert_array_equal(result[..., 0].T, expected)
    page = denoise(NOISY[9:10], alpha=0.2, spacing=(0.01, 1, 2))
    np.testing.assert_array_equal(page[0], denoise(NOISY[9], alpha=0.2, spacing=(1, 2)))


@pytest.mark.parametrize("spacing", [None, (1, 1, 5)])
@pytest.mark.parametrize("model", ["auto", "photo", "quadratic"])
def test_it_is_the_layer(model, spacing):
    expected = TVDenoiseLayer.pretrained(model, spacing=spacing)(torch.tensor(NOISY)[None, None])
    np.testing.assert_allclose(
        denoise(NOISY, model=model, spacing=spacing), expected[0, 0], atol=1e-4
    )


def foam(depth):
    return ndimage.gaussian_filter(
        1.0 * (ndimage.gaussian_filter(gaussian(depth, 48, 48), 3) > 0), 1
    )


def test_the_automatic_model_gains_a_decibel_on_pages():
    clean = foam(16)
    noisy = (clean + 0.1 * gaussian(*clean.shape, seed=2)).astype(np.float32)
    assert rms(denoise(noisy) - clean) < 10 ** (-1 / 20) * rms(denoise(noisy, axes="TYX") - clean)


@pytest.mark.parametrize("spacing", [(8, 1, 1), None])
@pytest.mark.filterwarnings("ignore:its slices do not look like")
def test_thick_slices_lose_nothing_on_pages_even_if_their_spacing_is_unknown(spacing):
    clean = foam(64).reshape(8, 8, 48, 48).mean(1)
    noisy = (clean + 0.1 * gaussian(*clean.shape, seed=2)).astype(np.float32)
    assert rms(denoise(noisy, spacing=spacing) - clean) <= rms(denoise(noisy, axes="TYX") - clean)


def test_the_mean_of_slices_beats_pages_and_thick_slices_are_pages():
    options = {"model": "photo", "sigma": 0.3}
    pages = denoise(NOISY, axes="TYX", **options)
    assert rms(denoise(NOISY, **options) - CLEAN) < 0.9 * rms(pages - CLEAN)
    np.testing.assert_allclose(denoise(NOISY, spacing=(8, 1, 1), **options), pages, atol=1e-4)


@pytest.mark.parametrize("spacing", [2, (1, 1), (1, 0, 1), (1, np.nan, 1), "abc", (1, -1, 1)])
def test_a_bad_spacing_is_named(spacing):
    with pytest.raises(ValueError, match="spacing must"):
        denoise(NOISY, spacing=spacing)
