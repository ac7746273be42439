"""Noise that the user describes is obeyed, and compared with the data."""

import dask.array as da
import numpy as np
import pytest
import torch
from skimage import data

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import NoiseProfile, denoise
from tv_param.denoising import denoiser
from tv_param.errors import DenoiseWarning
from tv_param.rof.weighted import solve_weighted

PHOTO = data.camera()[100:196, 200:296] / 255
LIGHT = 5 + 200 * PHOTO
Y, X = np.indices(PHOTO.shape)


@pytest.mark.parametrize(
    "noisier",
    [gaussian(96, 96, seed=3) > 0, gaussian(96, 96, seed=3) > 1.3, Y % 2, Y // 8 % 2, X > 50],
    ids=["half", "a tenth", "rows", "bands", "one side"],
)
def test_a_map_that_jumps_does_as_well_as_the_best_weighted_tv(noisier):
    sigma = np.where(noisier, 0.2, 0.03)
    noisy = PHOTO + sigma * gaussian(96, 96)
    values, variance = (torch.tensor(x)[None, None] for x in (noisy, sigma**2))
    best = min(
        rms(solve_weighted(values, variance, 0 * values + x, 0.02, 5000)[0, 0].numpy() - PHOTO)
        for x in (4, 6, 9, 13, 20)
    )
    assert rms(denoise(noisy, sigma=sigma) - PHOTO) < best


@pytest.mark.parametrize("exact", [Y < 28, gaussian(96, 96, seed=3) > 1.5], ids=["band", "points"])
def test_values_without_error_stay_and_spare_their_neighbours(exact):
    sigma = np.where(exact, 0, 0.05)
    noisy = PHOTO + sigma * gaussian(96, 96)
    result = denoise(noisy, sigma=sigma)
    np.testing.assert_array_equal(result[exact], noisy[exact])
    near = ~exact & np.roll(exact, 4, 0)
    assert left_over(result[near], noisy[near], PHOTO[near]) < 0.7


@pytest.mark.parametrize("stretch", [1, 400])
def test_a_signal_is_weighed_by_its_error_bars(stretch):
    clean = np.repeat(3 * gaussian(12, seed=4), 250)
    sigma = np.where(np.arange(3000) // stretch % 2, 2.0, 0.2)
    noisy = clean + sigma * gaussian(3000)
    assert left_over(denoise(noisy, sigma=sigma), noisy, clean) < 0.25


def test_a_map_holds_across_tiles_gaps_and_frames(monkeypatch):
    clean = np.kron(discs(140), np.ones((2, 2)))
    sigma = np.where(gaussian(280, 280, seed=3) > 0, 0.5, 0.05)
    noisy = clean + sigma * gaussian(280, 280)
    sigma[100:110] = np.nan
    whole = denoise(noisy, sigma=sigma)
    np.testing.assert_array_equal(whole[100:110], noisy[100:110])
    frames = (clean + sigma * gaussian(3, 280, 280))[:, :64, :64]
    together = denoise(frames, axes="TYX", joint="T", sigma=sigma[:64, :64])
    alone = np.stack([denoise(frame, sigma=sigma[:64, :64]) for frame in frames])
    assert rms(together - clean[:64, :64]) < rms(alone - clean[:64, :64])
    monkeypatch.setattr(denoiser, "TILE_VALUES", 1000)
    assert rms(denoise(da.from_array(noisy), sigma=sigma).compute() - whole) < 0.005


def test_a_sigma_in_counts_for_integers_is_noticed():
    counts = np.random.default_rng(0).poisson(PHOTO).astype(np.uint16)
    with pytest.warns(DenoiseWarning, match="vary by only.*1 stands for the stored value 65535"):
        denoise(counts, sigma=np.sqrt(PHOTO), dtype=float)


@pytest.mark.parametrize("count", [1, 4])
def test_hot_pixels_do_not_spoil_a_profile(count):
    frames = np.random.default_rng(0).poisson(100, (count, 128, 128)).astype(np.uint16)
    frames[0, 30, 41], frames[-1, 90, 7], frames[0, 60, 60:62] = 65535, 900, 4095
    profile = NoiseProfile.from_repeats(frames) if count > 1 else NoiseProfile.from_flat(frames[0])
    np.testing.assert_allclose(profile.sigma, 10, rtol=0.03)


@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_sparse_photons_are_no_hot_pixels(kind):
    counts = np.random.default_rng(0).poisson(0.01, (4, 128, 128)).astype(kind)
    assert NoiseProfile.from_flat(counts[0]).sigma.mean() == pytest.approx(counts[0].std(), rel=0.1)
    assert denoise(counts[0], despike=True, dtype=float).mean() == pytest.approx(counts[0].mean())


@pytest.mark.parametrize("step", [1, 3])
def test_repeats_that_moved_are_noticed(step):
    moved = np.random.default_rng(0).poisson([np.roll(LIGHT, step * k, 1) for k in range(4)])
    with pytest.warns(DenoiseWarning, match="the scene moved"):
        NoiseProfile.from_repeats(moved)


@pytest.mark.parametrize(("factor", "effect"), [(3, "detail is lost"), (0.3, "noise is left")])
def test_a_profile_of_another_gain_is_noticed(factor, effect):
    profile = NoiseProfile.from_flat(factor * 0.04 * gaussian(96, 96, seed=2))
    with pytest.warns(DenoiseWarning, match=f"the profile's noise is about .* so {effect}"):
        denoise(PHOTO + 0.04 * gaussian(96, 96), noise=profile)


def test_a_dark_frame_is_left_alone_and_the_others_are_denoised():
    stack = np.random.default_rng(0).poisson(LIGHT, (3, 96, 96)).astype(np.uint16)
    profile = NoiseProfile.from_repeats(stack)
    stack[1] = gaussian(96, 96) > 2.5
    with pytest.warns(DenoiseWarning, match=r"does not fit.*\(in 1 of the 3 images\)"):
        result = denoise(stack, axes="TYX", noise=profile)
    np.testing.assert_array_equal(result[1], stack[1])
    np.testing.assert_array_equal(result[2], denoise(stack[2], noise=profile))


@pytest.mark.parametrize("fills", [[1e20], [9.96921e36], [-3.4028235e38], [1e20, -1e30]])
@pytest.mark.parametrize("where", [np.s_[3, 3:5], np.s_[:70]], ids=["pixels", "most"])
def test_an_undeclared_fill_value_counts_as_missing(fills, where):
    noisy = (PHOTO + 0.05 * gaussian(96, 96)).astype(np.float32)
    noisy[where] = np.resize(fills, noisy[where].shape)
    with pytest.warns(DenoiseWarning, match="far beyond all others.*--nodata"):
        result = denoise(noisy)
    np.testing.assert_allclose(result, denoise(noisy, mask=np.abs(noisy) < 9), atol=1e-4)
