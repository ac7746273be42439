"""The keywords ``progress`` and ``return_alpha``."""

import dask.array
import numpy as np
import pytest
import torch

from tests.pictures import discs, gaussian
from tests.pipeline.joint.movies import pan, with_noise
from tv_param import deconvolve, denoise, tv_denoise
from tv_param.denoising import denoiser

NOISY = (discs(48) + 0.1 * gaussian(48, 48)).astype(np.float32)
MOVIE = with_noise(pan(6, (0, 0.5), 32), 0.1)


def shares_of(function, *arguments, **options):
    shares = []
    function(*arguments, progress=shares.append, **options)
    assert shares == sorted(shares)
    assert shares[-1] == 1
    return np.array([0, *shares])


def test_each_image_of_a_stack_is_an_equal_share():
    shares = shares_of(denoise, np.stack([NOISY] * 4), axes="TYX", alpha=0.1)
    assert {0.25, 0.5, 0.75} <= set(shares.round(6))


def test_it_moves_within_one_tile_of_a_movie_or_a_deconvolution():
    assert np.diff(shares_of(denoise, MOVIE, axes="TYX", joint="T")).max() < 0.35
    assert np.diff(shares_of(deconvolve, NOISY, 1, model=None)).max() < 0.35


def test_an_exception_ends_the_call_and_the_next_call_reports_nothing():
    shares = []

    def stop(share):
        shares.append(share)
        if share > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        denoise(np.stack([NOISY] * 4), axes="TYX", alpha=0.1, progress=stop)
    denoise(NOISY, alpha=0.1)
    assert shares[-1] == pytest.approx(0.5)


def test_true_shows_a_bar(capsys):
    denoise(NOISY, alpha=0.1, progress=True)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(TypeError, match="progress must be"):
        denoise(NOISY, progress="yes")


def test_the_weights_are_those_that_give_the_result():
    result, alpha = denoise(NOISY, model="photo", tol=1e-4, return_alpha=True)
    again = tv_denoise(torch.from_numpy(NOISY), torch.from_numpy(alpha), tol=1e-4)
    np.testing.assert_allclose(again, result, atol=5e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_weights_have_the_image_s_axes_without_its_channels(lazy, monkeypatch):
    monkeypatch.setattr(denoiser, "TILE_VALUES", 5000)
    wide = np.tile(NOISY[:24], 6)
    stack = np.stack([np.stack([wide, wide[::-1]]) * scale for scale in (1, 10, 100)], -1)
    given = dask.array.from_array(stack, 20) if lazy else stack
    result, alpha = denoise(given, axes="CYXQ", model="photo", return_alpha=True)
    assert (alpha.shape, alpha.dtype, type(alpha)) == (stack.shape[1:], np.float32, type(given))
    one, weights = denoise(stack[..., 1], channel_axis=0, model="photo", return_alpha=True)
    np.testing.assert_array_equal(np.asarray(result)[..., 1], one)
    np.testing.assert_array_equal(np.asarray(alpha)[..., 1], weights)
