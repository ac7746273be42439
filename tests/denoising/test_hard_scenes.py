"""The default model on content that looks like noise, and on noise that looks like content."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.data import get_pkg_data_filename
from scipy import ndimage

from tests.patterns import board, code, is_harmed, lattice, ridges, stars
from tests.pictures import discs, gaussian, left_over, rms
from tv_param import denoise

SIDE = 192
WHITE = gaussian(SIDE, SIDE)
SCENE = 100 + 100 * discs(SIDE)


@pytest.mark.filterwarnings("ignore::tv_param.errors.DenoiseWarning")
@pytest.mark.parametrize("sigma", [0, 2, 10])
@pytest.mark.parametrize("make", [stars, board, code, lattice, ridges])
def test_no_pattern_is_harmed(make, sigma):
    clean = make()
    noisy = clean + sigma * gaussian(*clean.shape, seed=5)
    assert not is_harmed(denoise(noisy), noisy, clean)


def test_the_model_keeps_crowded_stars_without_the_check():
    noisy = stars() + 5 * gaussian(128, 128, seed=5)
    assert left_over(denoise(noisy, check=False), noisy, stars()) < 1


def test_noise_with_a_long_weak_tail_leaves_no_fibres():
    noise = 10 * (WHITE + 3 * ndimage.gaussian_filter(WHITE, 3))
    assert denoise(100 + noise).std() < 0.25 * rms(noise)


def test_noise_in_enlarged_pixels_goes():
    noisy = SCENE + 10 * np.kron(WHITE[:96, :96], np.ones((2, 2)))
    assert left_over(denoise(noisy), noisy, SCENE) < 0.5


def test_a_sharp_patch_of_stronger_noise_goes():
    patch = np.s_[48:128, 64:144]
    noisy = SCENE + 4 * WHITE
    noisy[patch] += 12 * WHITE[patch]
    assert left_over(denoise(noisy)[patch], noisy[patch], SCENE[patch]) < 0.5


def test_photons_over_six_decades_gain_in_each():
    clean = np.tile(np.repeat(10.0 ** np.arange(1, 7), SIDE // 6), (SIDE, 1))
    noisy = np.random.default_rng(0).poisson(clean).astype(float)
    bands = (np.split(x, 6, axis=1) for x in (denoise(noisy), noisy, clean))
    assert max(map(left_over, *bands)) < 0.8


@pytest.mark.filterwarnings("ignore::tv_param.errors.DenoiseWarning")
def test_a_real_cluster_of_stars_is_not_taken_for_noise_over_many_decades():
    cluster = fits.getdata(
        get_pkg_data_filename("data/m13.fits", "astropy.io.fits.hdu.compressed.tests")
    )
    assert rms(denoise(cluster.astype(np.float32)) - cluster) < 1  # Its noise is about 0.4.
