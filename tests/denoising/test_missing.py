import numpy as np
import pytest
import torch

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import denoise, tv_denoise

CLEAN = 300 + 3 * discs(64)
NOISY = CLEAN + 0.5 * gaussian(64, 64)
HOLES = np.ones((64, 64), bool)
HOLES[:, -9:] = HOLES[20:30, 10:25] = False
SCATTERED = np.random.default_rng(2).random((64, 64)) > 0.15


@pytest.mark.parametrize("options", [{}, {"model": "photo"}, {"alpha": 0.6}])
@pytest.mark.parametrize("valid", [HOLES, SCATTERED], ids=["holes", "scattered"])
def test_missing_values_come_back_and_have_no_say(valid, options):
    result = denoise(np.where(valid, NOISY, np.nan), **options)
    np.testing.assert_array_equal(np.isnan(result), ~valid)
    assert left_over(result[valid], NOISY[valid], CLEAN[valid]) < 0.42
    for value in -9999, np.inf:
        marked = np.where(valid, NOISY, value)
        expected = np.where(valid, result, value)
        np.testing.assert_array_equal(denoise(marked, mask=valid, **options), expected)
    masked = denoise(np.ma.masked_equal(np.where(valid, NOISY, 0), 0), **options)
    np.testing.assert_array_equal(masked.mask, ~valid)
    np.testing.assert_array_equal(masked.data, np.where(valid, result, 0))


@pytest.mark.parametrize("side", [np.s_[:, 9:], np.s_[:, :-9], np.s_[9:], np.s_[:-9]])
def test_a_missing_strip_is_a_border(side):
    valid = np.zeros((64, 64), bool)
    valid[side] = True
    cropped = tv_denoise(torch.tensor(NOISY[side]), 0.6, tol=1e-5).numpy()
    assert np.abs(denoise(NOISY, mask=valid, alpha=0.6, tol=1e-5)[side] - cropped).max() < 0.05
    assert rms(denoise(NOISY, mask=valid)[side] - denoise(NOISY[side])) < 0.1


def test_a_mask_may_leave_out_the_channels_or_differ_between_them():
    clean = np.dstack([CLEAN, 2 * CLEAN, CLEAN])
    noisy = clean + 0.5 * gaussian(64, 64, 3)
    shared = denoise(noisy, channel_axis=-1, mask=torch.tensor(HOLES))
    np.testing.assert_array_equal(shared[~HOLES], noisy[~HOLES])
    noisy[..., 0][~HOLES] = noisy[..., 2] = np.nan
    result = denoise(noisy, channel_axis=-1)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert left_over(result, noisy, clean) < 0.35
    assert left_over(result[~HOLES], noisy[~HOLES], clean[~HOLES]) < 0.45


def test_signals_and_volumes_have_gaps_too():
    signal, volume = np.repeat([0.0, 5, 2], 200), np.repeat(CLEAN[None, :20, :24], 18, 0)
    for clean, model in (signal, "auto"), (volume, "auto"), (volume, "photo"):
        noisy = clean + 0.5 * gaussian(*clean.shape)
        noisy[5:9] = np.nan
        result = denoise(noisy, model=model)
        np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
        assert left_over(result, noisy, clean) < 0.4


@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_nothing_but_missing_values_comes_back():
    assert np.isnan(denoise(np.full((20, 20), np.nan))).all()
