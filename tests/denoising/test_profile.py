import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import NoiseProfile, denoise

FIXTURE = Path(__file__).parents[1] / "release/fixtures/noise-profile-v1.json"
FLAT = NoiseProfile.from_flat(0.05 * gaussian(96, 96, seed=7))


def blurred(noise):
    """Neighbours along a row have a correlation of 1/2, and the RMS stays."""
    return (noise + np.roll(noise, 1, -1)) / 2**0.5


def test_a_flat_gives_the_size_and_the_correlation_under_a_trend():
    y, x = np.mgrid[:160, :160] / 160
    profile = NoiseProfile.from_flat(
        500 - 90 * (y - 0.4) ** 2 + 30 * x + 4 * blurred(gaussian(160, 160))
    )
    np.testing.assert_allclose(profile.sigma, 4, rtol=0.03)
    expected = np.zeros((16, 31))
    expected[0, 14:17] = 0.5, 1, 0.5
    np.testing.assert_allclose(profile.autocorrelation[0], expected, atol=0.04)


def test_repeats_give_each_channels_growth_with_brightness():
    scene, gains = np.linspace(20, 400, 128) * np.ones((128, 1)), np.array([1.0, 4.0])
    frames = gains * np.random.default_rng(0).poisson(scene[..., None] / gains, (4, 128, 128, 2))
    shades = np.tile([50.0, 200, 380, 800], (2, 1))
    found = NoiseProfile.from_repeats(frames, channel_axis=-1).sigma_at(shades)
    np.testing.assert_allclose(found, np.sqrt(gains[:, None] * shades), rtol=0.06)


@pytest.mark.filterwarnings("ignore:.*unless that is fine texture")
def test_with_a_profile_fine_texture_is_not_taken_for_noise():
    sand = 0.5 + 0.25 * ndimage.gaussian_filter(gaussian(96, 96, seed=4), 0.7)
    noisy = sand + 0.02 * gaussian(96, 96)
    profile = NoiseProfile.from_flat(0.02 * gaussian(96, 96, seed=2))
    assert left_over(denoise(noisy, noise=profile), noisy, sand) < 1
    assert left_over(denoise(noisy), noisy, sand) > 1.5


def test_a_profile_of_white_noise_does_as_its_sigma_in_colour_too():
    clean = data.astronaut()[60:156, 170:266] / 255
    noisy = clean + 0.05 * gaussian(96, 96, 3)
    profile = NoiseProfile.from_flat(0.05 * gaussian(128, 128, 3, seed=2), channel_axis=-1)
    found, expected = (
        denoise(noisy, channel_axis=-1, **x) for x in ({"noise": profile}, {"sigma": 0.05})
    )
    assert rms(found - expected) < 0.003


def test_a_profile_carries_over_to_a_scene_of_other_brightness_and_to_floats():
    random = np.random.default_rng(0)
    ramp = np.linspace(5, 100, 96) * np.ones((96, 1))
    profile = NoiseProfile.from_repeats(random.poisson(ramp, (4, 96, 96)).astype(np.uint16))
    clean = 20 + 200 * discs()
    counts = random.poisson(clean).astype(np.uint16)
    result = denoise(counts, noise=profile, dtype=np.float32)
    assert left_over(result, counts, clean) < 0.3
    assert rms(denoise(counts.astype(np.float32), noise=profile) - result) < 0.05


def test_a_profile_holds_steady_along_a_stack_and_under_dask():
    stack = np.stack([discs(64), data.gravel()[:64, :64] / 255]) + 0.05 * gaussian(2, 64, 64)
    found = denoise(stack, axes="TYX", noise=FLAT)
    assert rms(found - denoise(stack, axes="TYX", sigma=0.05)) < 0.003
    np.testing.assert_array_equal(
        denoise(da.from_array(stack), axes="TYX", noise=FLAT).compute(), found
    )


def test_an_error_map_gives_each_place_its_own_weight():
    clean, sigma = data.camera()[100:196, 200:296] / 255, np.repeat([0.01, 0.2], 48)
    noisy = clean + sigma * gaussian(96, 96)
    found = denoise(noisy, sigma=sigma)
    for side, level in (np.s_[:, :40], 0.01), (np.s_[:, 56:], 0.2):
        assert rms((found - clean)[side]) < 1.1 * rms((denoise(noisy, sigma=level) - clean)[side])
    with pytest.raises(ValueError, match="does not broadcast"):
        denoise(noisy, sigma=sigma[1:])
    with pytest.raises(ValueError, match="must not be negative"):
        denoise(noisy, sigma=-sigma)


def test_a_file_holds_the_whole_profile(tmp_path):
    FLAT.save(tmp_path / "a.json")
    noisy = discs() + 0.05 * gaussian(96, 96)
    np.testing.assert_array_equal(
        denoise(noisy, noise=tmp_path / "a.json"), denoise(noisy, noise=FLAT)
    )


def test_a_file_of_the_first_version_opens():
    """It is of Poisson counts."""
    profile = NoiseProfile.load(FIXTURE)
    np.testing.assert_allclose(profile.sigma_at(np.array([[25.0, 81]]))[0], [5, 9], rtol=0.05)
    clean = 20 + 60 * discs()
    counts = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    assert left_over(denoise(counts, noise=profile), counts, clean) < 0.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade tv-param"),
        ({"format": "other"}, "not a tv-param noise profile"),
        ({"sigma": [[1, 2]]}, "damaged: sigma must be finite numbers of shape"),
        ({"sigma": [[-1] * 8]}, "damaged: sigma must not be negative"),
        ({"brightness": None}, "damaged"),
        ({"dtype": "nonsense"}, "damaged"),
    ],
)
def test_a_damaged_file_is_named(change, message, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        NoiseProfile.load(tmp_path / "a.json")
    (tmp_path / "a.json").write_bytes(FIXTURE.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        NoiseProfile.load(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (gaussian(32, 32, 3), {"channel_axis": -1}, "has 1 channels, and the image 3"),
        (np.eye(32, dtype=np.uint8), {}, "of uint16 values, and the image of uint8"),
        (gaussian(32, 32), {"mosaic": "RGGB"}, "the image of mosaic RGGB"),
        (0.01 * gaussian(32, 32), {}, "vary by only 0.01"),
        (gaussian(32, 32), {"sigma": 1}, "give only one"),
    ],
)
def test_a_profile_that_does_not_fit_is_refused(image, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, noise=FIXTURE, **options)
