import numpy as np
import pytest

from tests.pictures import discs, rms
from tv_param.data import add_noise
from tv_param.noise.synthetic import KINDS

GREY = np.full((3, 64, 64), 0.5)


def lag_one(noise):
    return np.mean(noise[..., 1:] * noise[..., :-1]) / np.mean(noise**2)


@pytest.mark.parametrize("kind", [*KINDS, "mixed"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 7, 30), (3, 33, 17), (5, 16, 16)])
def test_the_seed_alone_decides(kind, shape):
    clean = np.random.default_rng(0).random(shape)
    for seed in range(6):
        noisy = add_noise(clean, 0.1, kind, seed)
        assert (noisy.shape, noisy.dtype) == (shape, np.float32)
        assert np.isfinite(noisy).all()
        np.testing.assert_array_equal(noisy, add_noise(clean, 0.1, kind, seed))
    np.testing.assert_array_equal(add_noise(clean, 0, kind), clean.astype(np.float32))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("white", [1, 4000])
def test_the_noise_has_the_level_asked_for_and_no_bias(kind, white):
    errors = [add_noise(white * GREY, white / 20, kind, seed) / white - GREY for seed in range(20)]
    assert np.median(list(map(rms, errors))) == pytest.approx(0.05, rel=0.15)
    assert abs(np.mean(errors)) < 0.002
    assert not np.array_equal(errors[0], errors[1])


def test_photon_noise_grows_with_brightness():
    clean = 0.05 + 0.6 * discs()[None]
    errors = np.stack([add_noise(clean, 0.03, "photon", seed) - clean for seed in range(20)])
    assert rms(errors[:, clean > 0.5]) > 2 * rms(errors[:, clean < 0.5])


def test_streaks_have_a_direction_and_speckle_follows_the_light():
    ratios = []
    for seed in range(20):
        noise = add_noise(GREY, 0.05, "streaks", seed)[0]
        steps = [rms(noise - np.roll(noise, x, (0, 1))) for x in ((0, 1), (1, 0), (1, 1), (1, -1))]
        ratios.append(max(steps) / min(steps))
    assert np.median(ratios) > 1.5
    clean = 0.1 + 0.4 * discs()[None]
    speckled = np.stack([add_noise(clean, 5, "speckle", seed) for seed in range(20)])
    assert speckled.min() >= 0
    bright, dark = (rms((speckled - clean)[:, x]) for x in (clean > 0.3, clean < 0.3))
    assert bright / dark == pytest.approx(5, rel=0.1)


def test_camera_noise_is_correlated_and_its_colour_more_so():
    errors = np.stack([add_noise(GREY, 0.03, "camera", seed) - GREY for seed in range(20)])
    assert 0.3 < lag_one(errors.mean(1)) < lag_one(errors[:, 0] - errors[:, 2])
    assert abs(lag_one(add_noise(GREY, 0.03, "white") - GREY)) < 0.03


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((GREY, 0.1, "pink"), "one of white"), ((GREY[0], 0.1), "shape"), ((GREY, -1), "sigma")],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        add_noise(*arguments)
