"""Python says what the command says, and each remark names something that helps."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.pictures import discs, gaussian, rms
from tests.pipeline.joint.movies import pan, unrelated, with_noise
from tv_param import denoise
from tv_param.errors import DenoiseWarning


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize(("image", "why"), [(discs(), "no noise"), (np.ones((40, 40)), "blank")])
def test_a_run_that_removed_nothing_says_so(image, why, wrap):
    with pytest.warns(DenoiseWarning, match=f"all but the input.*{why}"):
        np.asarray(denoise(wrap(image)))


@pytest.mark.parametrize("sigma", [0.05, 0.5, 1.5])
def test_a_movie_is_told_of_joint_however_noisy(sigma):
    with pytest.warns(DenoiseWarning, match='frames look alike, and joint="T"'):
        denoise(with_noise(pan(9, (0.3, 0.3), 96), sigma), axes="TYX", model="photo")


def test_bands_are_told_of_joint_too():
    cube = np.moveaxis(with_noise(pan(6)), 0, -1)
    with pytest.warns(DenoiseWarning, match='bands look alike, and joint="C"'):
        denoise(cube, channel_axis=-1, model="photo")


@pytest.mark.parametrize("sigma", [0.05, 1.5])
@pytest.mark.parametrize("clean", [unrelated(5), np.zeros((9, 96, 96))], ids=["photos", "blank"])
def test_unrelated_frames_are_not(clean, sigma):
    with warnings.catch_warnings(record=True, action="always") as caught:
        denoise(with_noise(clean, sigma), axes="TYX", model="photo")
    assert not caught


def test_fixed_stripes_are_not_sent_to_a_profile():
    noisy = discs(128) + 0.1 * gaussian(128, seed=2) + 0.03 * gaussian(128, 128)
    with pytest.warns(DenoiseWarning, match="stripes from edge to edge.*flat frame") as caught:
        denoise(noisy)
    assert "give a profile" not in str(caught[0].message)


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_wrapped_angles_are_told_the_way_that_works(turn):
    field = ndimage.gaussian_filter(gaussian(96, 96), 12, mode="wrap")
    clean = 3 * field / field.std()
    noisy = np.exp(1j * (clean + 0.5 * gaussian(96, 96, seed=2)))
    with pytest.warns(DenoiseWarning, match=r"angles that wrap.*exp\(i"):
        denoise(np.angle(noisy) * turn / (2 * np.pi))
    assert rms(np.angle(denoise(noisy) * np.exp(-1j * clean))) < 0.25
    photo = data.camera()[100:196, 200:296] + 10 * gaussian(96, 96)
    assert denoise(photo * turn / np.ptp(photo)).shape == (96, 96)  # No warning.
