"""Tiles against one solve of the whole."""

import numpy as np
import pytest
import torch

from tests.pictures import discs, gaussian, rms
from tv_param import AdaptiveAlphaPredictor, TVDenoiseLayer, denoise
from tv_param.denoising import denoiser
from tv_param.models import load_pretrained

CLEAN = 0.3 + 0.4 * np.kron(discs(140), np.ones((2, 2)))[:270, :275]
# The noise grows across the image, so a tile that measured its own would differ.
NOISY = (CLEAN + np.linspace(0.03, 0.1, 275) * gaussian(270, 275)).astype(np.float32)
VOLUME = (CLEAN[::4, ::4][:66, None, :66] + 0.1 * gaussian(66, 20, 66)).astype(np.float32)


@pytest.fixture
def both(monkeypatch):
    def run(image, tiles=4, **options):
        whole, calls, solve = denoise(image, **options), [], denoiser.TileDenoiser.solve_tile
        with monkeypatch.context() as patch:
            patch.setattr(denoiser, "TILE_VALUES", 1000)
            patch.setattr(
                denoiser.TileDenoiser, "solve_tile", lambda *x: calls.append(0) or solve(*x)
            )
            tiled = denoise(image, **options)
        assert len(calls) == tiles
        return whole, tiled

    return run


def assert_agree(whole, tiled, levels=0.25):
    """To 55 dB, and along every row and column to a share of an 8-bit level."""
    np.testing.assert_array_equal(np.isnan(tiled), np.isnan(whole))
    difference = np.nan_to_num(tiled - whole)
    assert rms(difference) < 10 ** (-55 / 20)
    space = set(range(difference.ndim))
    for axis in space:
        assert np.abs(difference.mean(tuple(space - {axis}))).max() < levels / 255


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "photo"}, {"model": "quadratic"}, {"alpha": 0.1, "spacing": (1, 2)}],
    ids=str,
)
def test_an_image(both, options):
    assert_agree(*both(NOISY, **options))


@pytest.mark.parametrize(
    "options", [{}, {"model": "photo"}, {"alpha": 0.1}, {"spacing": (1, 1, 4)}], ids=str
)
def test_a_volume(both, options):
    assert_agree(*both(VOLUME, **options))


@pytest.mark.parametrize("options", [{}, {"alpha": 0.5}], ids=str)
def test_a_signal(both, options):
    signal = np.repeat(gaussian(170, seed=2), 100) / 4 + 0.1 * gaussian(17_000)
    assert_agree(*both(signal, 2, **options))


@pytest.mark.parametrize("options", [{}, {"alpha": 0.1}], ids=str)
def test_a_tile_may_be_missing_blank_or_grey_in_an_image_that_is_not(both, options):
    image = np.dstack([NOISY, NOISY])
    image[-60:, :60, 1] += 0.05 * gaussian(60, 60)
    image[:205, :205] = np.nan
    image[:205, 205:] = 0.5
    whole, tiled = both(image, channel_axis=-1, **options)
    assert_agree(whole, tiled, 0.5)  # Each tile fills the hole from what it sees.
    assert rms(tiled - image) > 0.02


def test_a_calibrated_model_reads_the_noise_of_each_whole_channel(both):
    model = AdaptiveAlphaPredictor(32, calibration=1.3)
    model.load_state_dict(load_pretrained("photo").state_dict())
    image = np.stack([NOISY[:, :40], NOISY[:, -40:]])
    whole, tiled = both(image, 2, channel_axis=0, model=model)
    assert_agree(whole, tiled)
    np.testing.assert_allclose(
        whole, TVDenoiseLayer(model).solve(torch.tensor(image))[0], atol=1e-4
    )
