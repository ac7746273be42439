"""Frames together go through the one run, so everything else holds for them too."""

import dask.array as da
import numpy as np
import pytest
import torch

from tests.pictures import gaussian, left_over, rms
from tests.pipeline.joint.movies import SIGMA, decibels, pan, with_noise
from tv_param import NoiseProfile, TVDenoiseLayer, denoise
from tv_param.denoising import denoiser
from tv_param.denoising.tiles import layout
from tv_param.errors import ConvergenceWarning

CLEAN = pan(10, (0.2, 0.5), 48)
NOISY = with_noise(CLEAN)


def together(movie, **options):
    return denoise(movie, axes="TYX", joint="T", **options)


def test_the_layer_takes_a_clip_and_a_cube_as_denoise_does():
    expected, frames = together(NOISY), torch.tensor(NOISY)
    clip = TVDenoiseLayer.pretrained("auto", joint="T").solve(frames[None, None])
    cube = TVDenoiseLayer.pretrained("auto", joint="C").solve(torch.stack([frames.flip(1), frames]))
    np.testing.assert_allclose(clip.image[0, 0], expected, atol=1e-5)
    np.testing.assert_allclose(cube.image[1], expected, atol=1e-5)
    assert (clip.alpha.shape, cube.alpha.shape) == ((1, 1, 10, 48, 48), (2, 10, 48, 48))


def test_the_error_bounds_the_distance_from_a_far_tighter_run():
    frames = torch.tensor(NOISY)[None, None]
    loose, tight = (
        TVDenoiseLayer.pretrained("auto", x, joint="T").solve(frames) for x in (1e-3, 1e-5)
    )
    assert loose.converged.all()
    assert rms((loose.image - tight.image).numpy()) < loose.error.item() < 7e-3 * np.ptp(NOISY)
    with pytest.warns(ConvergenceWarning):
        stopped = TVDenoiseLayer.pretrained("auto", max_iter=2, joint="T").solve(frames)
    assert not stopped.converged.any()


def test_the_gradient_agrees_with_finite_differences():
    layer = TVDenoiseLayer.pretrained("auto", 1e-7, 10**6, joint="T").double()
    frames = torch.tensor(with_noise(pan(4, (0, 0.5), 20))).double()[None, None].requires_grad_()
    weights, step = (torch.tensor(gaussian(*frames.shape, seed=k)) for k in (2, 3))
    (gradient,) = torch.autograd.grad((layer(frames) * weights).sum(), frames)
    with torch.no_grad():
        ahead, behind = ((layer(frames + x * step) * weights).sum() for x in (1e-5, -1e-5))
    assert (gradient * step).sum().item() == pytest.approx((ahead - behind).item() / 2e-5, rel=0.02)


@pytest.mark.parametrize("name", ["auto", "photo"])
@pytest.mark.parametrize("samples", [0, 1])
def test_blank_and_empty_clips_pass_both_ways(name, samples):
    frames = torch.ones(samples, 1, 5, 20, 20, requires_grad=True)
    result = TVDenoiseLayer.pretrained(name, joint="T")(frames)
    result.sum().backward()
    assert torch.equal(result, frames)
    assert frames.grad.isfinite().all()


def test_an_exported_layer_gives_the_same():
    layer, frames = (
        TVDenoiseLayer.pretrained("auto", joint="T"),
        torch.tensor(NOISY[None, None, :3]),
    )
    torch.testing.assert_close(
        torch.export.export(layer, (frames,)).module()(frames), layer(frames)
    )


@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_missing_data_comes_back_and_has_no_effect():
    known = np.ones(NOISY.shape, bool)
    known[3, 10:30, 10:30] = known[:, :, :4] = known[7] = False
    low, high = (together(np.where(known, NOISY, x), mask=known) for x in (-50, 1e4))
    np.testing.assert_array_equal(low[known], high[known])
    assert (low[~known] == -50).all()
    alone = denoise(NOISY, axes="TYX", mask=known)
    assert rms((low - CLEAN)[known]) < 0.85 * rms((alone - CLEAN)[known])


def test_sigma_a_profile_and_strength_hold():
    blind = left_over(together(NOISY), NOISY, CLEAN)
    profile = NoiseProfile.from_flat(SIGMA * gaussian(96, 96, seed=5))
    for given in {"sigma": SIGMA}, {"noise": profile}, {"sigma": np.full((48, 48), SIGMA)}:
        assert left_over(together(NOISY, **given), NOISY, CLEAN) == pytest.approx(blind, rel=0.05)
    assert left_over(together(NOISY, strength=0.3), NOISY, CLEAN) > 1.3 * blind
    np.testing.assert_allclose(together(NOISY, strength=0), NOISY, atol=0.01)
    np.testing.assert_allclose(together(NOISY, sigma=0), NOISY, atol=1e-6)


@pytest.mark.parametrize("shape", [(56, 40, 40), (10, 48, 200)], ids=["time", "space"])
def test_tiles_leave_no_edge_and_dask_agrees(shape, monkeypatch):
    clean = pan(shape[0], (0.1, 0.2), shape[2])[:, : shape[1]]
    noisy = with_noise(clean)
    whole = together(noisy)
    monkeypatch.setattr(denoiser, "TILE_VALUES", 110_000)
    monkeypatch.setattr(layout, "_FEWEST_FRAMES", 36)
    tiled = together(noisy)
    assert not np.array_equal(tiled, whole)
    # One small frame's or column's figure varies by a decibel with the places of the windows.
    for turn in np.asarray, np.transpose:
        # Above 40 dB, a tenth of the noise, no edge could be seen.
        before, after = (decibels(turn(x), turn(clean)).clip(max=40) for x in (whole, tiled))
        assert np.convolve(before - after, np.ones(4) / 4).max() < 1
    np.testing.assert_array_equal(together(da.from_array(noisy, 17)).compute(), tiled)


def test_two_axes_together():
    stack = NOISY.reshape(2, 5, 48, 48).swapaxes(0, 1)
    found = denoise(stack, axes="TAYX", joint="AT")
    np.testing.assert_array_equal(found.swapaxes(0, 1).reshape(NOISY.shape), together(NOISY))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "TYX", "joint": "Q"}, "Q, which is not among the axes, TYX"),
        ({"joint": "T"}, 'name them as in axes="TYX"'),
        ({"axes": "TYX", "joint": "TYX"}, "leaves no axis of space"),
        ({"axes": "TYX", "joint": 0}, "must be letters"),
    ],
)
def test_a_wrong_axis_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(NOISY, **options)
