"""What frames gain from each other, and what they must not lose."""

import numpy as np
import pytest
from scipy import ndimage

from tests.pictures import discs, gaussian, left_over, rms
from tests.pipeline.joint.movies import SIGMA, decibels, pan, unrelated, with_noise
from tv_param import denoise
from tv_param.pipeline.joint import run


def gains(clean, noisy=None, axes="TYX", joint="T", **options):
    noisy = with_noise(clean) if noisy is None else noisy
    together, alone = (denoise(noisy, axes=axes, joint=x, **options) for x in (joint, None))
    return decibels(together, clean) - decibels(alone, clean)


@pytest.mark.parametrize(("step", "least"), [((0, 0), 4), ((0.3, 0.6), 2), ((-1.5, 3.2), 0.8)])
def test_a_scene_gains_whether_it_stands_or_moves(step, least):
    found = gains(pan(10, step))
    assert found.mean() > least
    assert found.min() > 0


@pytest.mark.parametrize("model", ["photo", "auto-1"])
def test_other_models_gain_too(model):
    assert gains(pan(), model=model).mean() > 3


def test_a_fixed_weight_gains_too():
    assert gains(pan(), alpha=0.07).mean() > 2


def test_colour_gains():
    clean = np.stack([pan(6, (0, 0.4)) ** power for power in (0.7, 1, 1.6)], -1)
    assert gains(clean, axes="TYXC").mean() > 1.5


def test_volumes_and_signals_gain_over_time():
    volume = ndimage.gaussian_filter(gaussian(6, 24, 24, seed=3), 1.2)
    assert gains(np.stack([3 * volume] * 6), axes="TZYX").mean() > 2
    assert gains(pan(12, side=160)[:, 40], axes="TX").mean() > 2


def test_bands_of_unequal_noise_gain():
    shares = np.cos(np.linspace(0, 3, 20)[:, None] * np.arange(3))
    clean = np.tensordot(shares, unrelated(3, 64), 1) / 2
    noisy = with_noise(clean, np.geomspace(0.02, 0.2, 20)[:, None, None])
    found = gains(clean, noisy, joint="T")
    assert found.mean() > 2
    assert found.min() > -0.3
    np.testing.assert_array_equal(
        denoise(np.moveaxis(noisy, 0, -1), channel_axis=-1, joint="C"),
        np.moveaxis(denoise(noisy, axes="TYX", joint="T"), 0, -1),
    )


@pytest.mark.parametrize("frames", [2, 5])
def test_unrelated_frames_lose_next_to_nothing(frames):
    assert gains(unrelated(frames)).min() > -0.3


def test_no_frame_loses_at_a_cut():
    clean = np.concatenate([pan(7, (0, 1)), pan(1, corner=(300, 50)), pan(4, corner=(380, 250))])
    assert gains(clean).min() > -0.3


def test_one_frame_is_denoised_as_it_is_alone():
    noisy = with_noise(pan(1))
    with pytest.warns(UserWarning, match="joint has no effect"):
        np.testing.assert_array_equal(denoise(noisy, axes="TYX", joint="T")[0], denoise(noisy[0]))


@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_a_blank_frame_stays_blank_and_the_others_gain():
    clean = pan()
    noisy = with_noise(clean)
    noisy[4] = 0
    result, others = denoise(noisy, axes="TYX", joint="T"), np.arange(10) != 4
    assert not result[4].any()
    alone = denoise(noisy[others], axes="TYX")
    assert (decibels(result[others], clean[others]) > decibels(alone, clean[others]) + 2).all()


def test_copies_of_one_frame_are_denoised_as_that_frame():
    clean = pan(6)
    with pytest.warns(UserWarning, match="share their noise"):
        assert np.abs(gains(clean, with_noise(clean[:1]).repeat(6, 0))).max() < 0.3


def test_a_fixed_pattern_is_no_reason_to_smooth_more():
    """With it, what is smoothed away from the frames' mean must not grow."""
    clean, noise = pan(), SIGMA * gaussian(10, 64, 64)
    removed = []
    for pattern in 0, SIGMA * gaussian(64, 64, seed=2):
        noisy = (clean + noise + pattern).astype(np.float32)
        removed.append(rms((denoise(noisy, axes="TYX", joint="T") - noisy).mean(0)))
    assert removed[1] < 1.2 * removed[0]


def spot_left(ground, joint):
    """In each frame, for a disc of radius 4 and contrast 3σ in frame 5."""
    spot, lit = np.hypot(*(np.mgrid[:64, :64] - 30)) <= 4, ground.copy()
    lit[5] += 3 * SIGMA * spot
    with_it, without = (denoise(with_noise(x), axes="TYX", joint=joint) for x in (lit, ground))
    return (with_it - without)[:, spot].mean(1) / (3 * SIGMA)


def test_a_spot_in_one_frame_keeps_its_contrast_and_leaves_no_ghost():
    kept = spot_left(np.full((12, 64, 64), 0.4), "T")
    assert kept[5] > 0.8
    assert np.abs(np.delete(kept, 5)).max() < 0.1


def test_among_strong_edges_a_spot_keeps_nearly_what_it_does_alone():
    assert spot_left(pan(12), "T")[5] > 0.9 * spot_left(pan(12), None)[5]


def test_the_traces_of_cells_get_no_worse():
    random = np.random.default_rng(0)
    y, x = np.mgrid[:64, :64]
    cells = np.stack([np.hypot(y - a, x - b) < 5 for a in (14, 46) for b in (12, 32, 52)])
    spikes = (random.random((48, 6)) < 0.08).astype(float)
    glow = np.stack([np.convolve(x, 0.8 ** np.arange(20))[:48] for x in spikes.T], 1)
    clean = 3 + np.tensordot(1 + 6 * glow, cells, 1)
    counts = random.poisson(clean).astype(np.uint16)
    result = denoise(counts, axes="TYX", joint="T", dtype=np.float32)
    assert left_over(result, counts, clean) < 0.15
    assert (
        left_over(*(np.tensordot(x, cells.T.swapaxes(0, 1)) for x in (result, counts, clean))) < 1.1
    )


def test_each_frame_keeps_its_mean_and_range():
    counts = np.random.default_rng(0).poisson(0.5 * pan(8) ** 2).astype(np.float32)
    result = denoise(counts, axes="TYX", joint="T")
    np.testing.assert_allclose(result.mean((1, 2)), counts.mean((1, 2)), rtol=1e-3)
    assert result.min() >= 0


@pytest.fixture
def with_and_without_windows(monkeypatch):
    def both(volume):
        with monkeypatch.context() as patch:
            patch.setattr(run, "_TOO_THICK", 0)
            without = denoise(volume, spacing=(1, 1, 1))
        return denoise(volume, spacing=(1, 1, 1)), without

    return both


def test_a_soft_volume_gains_from_windows_and_a_sharp_one_does_not_lose(with_and_without_windows):
    soft = np.stack([pan(1, corner=(120 + z / 3, 220 + z / 2), side=48)[0] for z in range(20)])
    sharp = np.stack([discs(48, z // 4) for z in range(20)])
    for clean, least in (soft, 0.5), (sharp, -0.1):
        new, old = (rms(x - clean) for x in with_and_without_windows(with_noise(clean)))
        assert 20 * np.log10(old / new) > least


def test_slices_that_share_their_noise_get_the_3d_solve_alone(with_and_without_windows):
    clean = pan(16, (0.3, 0.3), 48)
    noise = ndimage.gaussian_filter1d(gaussian(*clean.shape), 1, axis=0)
    np.testing.assert_allclose(*with_and_without_windows(clean + 0.15 * noise), atol=1e-6)


@pytest.mark.parametrize("frames", [4, 12])
def test_frames_whose_noise_lingers_are_denoised_alone(frames):
    clean, white = pan(frames), gaussian(frames + 3, 64, 64)
    noisy = clean + 0.04 * sum(white[k : k + frames] for k in range(4))
    with pytest.warns(UserWarning, match="share their noise"):
        together = denoise(noisy, axes="TYX", joint="T")
    alone = np.stack([denoise(frame) for frame in noisy])
    assert decibels(together, clean).mean() > decibels(alone, clean).mean() - 0.2


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_unit_makes_no_difference(scale):
    noisy = with_noise(pan(6, side=40))
    scaled = denoise(noisy * np.float32(scale), axes="TYX", joint="T") / np.float32(scale)
    np.testing.assert_allclose(scaled, denoise(noisy, axes="TYX", joint="T"), atol=5e-3)
