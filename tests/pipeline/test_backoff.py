"""The check on a blind run, under a model that is known to erase patterns."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from tests.patterns import CREDULOUS, board, code, is_harmed, lattice, ridges, stars
from tests.pictures import discs, gaussian, left_over, rms
from tv_param import TVDenoiseLayer, denoise, load_predictor
from tv_param.cli import main
from tv_param.denoising import denoiser
from tv_param.errors import DenoiseWarning
from tv_param.pipeline import Tile
from tv_param.pipeline.backoff import find_doubt

MODEL = load_predictor(CREDULOUS).requires_grad_(False)
GIVEN_BACK = "left as it was"


def with_noise(clean, sigma=2):
    return (clean + sigma * gaussian(*clean.shape, seed=5)).astype(np.float32)


@pytest.mark.parametrize(
    ("make", "sigma", "looks"),
    [
        (stars, 2, "crowded points"),
        (board, 0, "drawing"),
        (code, 10, "light and dark"),
        (lattice, 0, "pattern"),
        (ridges, 10, "light and dark"),
    ],
)
def test_content_that_was_taken_for_noise_comes_back(make, sigma, looks):
    clean = make()
    noisy = with_noise(clean, sigma)
    assert is_harmed(denoise(noisy, model=MODEL, check=False), noisy, clean)
    with pytest.warns(DenoiseWarning, match=f"{looks}.*{GIVEN_BACK}.*sigma.*check=False"):
        assert not is_harmed(denoise(noisy, model=MODEL), noisy, clean)


def test_a_coarse_pattern_of_a_grainy_motif_is_seen_to_repeat():
    grain = torch.from_numpy(ndimage.gaussian_filter(gaussian(160, 160), 1))[None]
    repeated = grain[:, :19, :17].repeat(1, 9, 10)[:, :160, :160]
    erased, noise = (
        find_doubt(Tile(x[None], origin=(0, 0)), 0 * x[None], [0, 1]) for x in (repeated, grain)
    )
    assert erased.share.mean() > 0.8
    assert "regular pattern" in str(erased.findings()[0])
    assert noise is None


def test_the_sigma_that_it_names_denoises_the_stars():
    noisy = with_noise(stars(), 3)
    with pytest.warns(DenoiseWarning) as caught:
        denoise(noisy, model=MODEL)
    sigma = float(str(caught[0].message).split("at most ")[1].split()[0])
    assert sigma == pytest.approx(3, rel=0.3)
    assert left_over(denoise(noisy, model=MODEL, sigma=sigma), noisy, stars()) < 1


NOISES = {
    "white": lambda random, light: random.normal(light, 10),
    "uniform": lambda random, light: light + random.uniform(-20, 20, light.shape),
    "smooth": lambda random, light: light + 40 * ndimage.gaussian_filter(gaussian(160, 160), 1.2),
    "streaks": lambda random, light: light + 25 * ndimage.uniform_filter1d(gaussian(160, 160), 5),
    "sparse photons": lambda random, light: random.poisson(light / 3000),
    "clipped": lambda random, light: random.normal(light - 50, 15).clip(0),
    "speckle": lambda random, light: (
        light * np.square(ndimage.gaussian_filter(gaussian(2, 160, 160), (0, 0.8, 0.8))).sum(0)
    ),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_passes_even_beside_a_blank_margin(kind):
    noisy = NOISES[kind](np.random.default_rng(0), 50 + 80 * discs(160)).astype(np.float32)
    noisy[:, :37] = 0
    np.testing.assert_array_equal(
        denoise(noisy, model=MODEL), denoise(noisy, model=MODEL, check=False)
    )


def test_only_the_channel_with_the_pattern_comes_back_and_each_keeps_its_mean():
    clean = np.stack([ridges(), 100 + 50 * discs(128)])
    noisy = with_noise(clean, 10)
    with pytest.warns(DenoiseWarning, match="in 50% of it"):
        result = denoise(noisy, model=MODEL, channel_axis=0)
    assert rms(result[0] - noisy[0]) < 1e-3
    assert left_over(result[1], noisy[1], clean[1]) < 0.4
    np.testing.assert_allclose(result.mean((1, 2)), noisy.mean((1, 2)), rtol=1e-5)


def test_tiles_dask_and_the_command_agree(monkeypatch, tmp_path, capsys):
    noisy = with_noise(stars(280))
    with pytest.warns(DenoiseWarning, match=GIVEN_BACK):
        whole = denoise(noisy, model=MODEL)
    monkeypatch.setattr(denoiser, "TILE_VALUES", 1000)
    with pytest.warns(DenoiseWarning, match="in all of it"):
        tiled = denoise(noisy, model=MODEL)
    assert rms(tiled - whole) < 0.1
    with pytest.warns(DenoiseWarning, match=GIVEN_BACK):
        lazy = denoise(da.from_array(noisy, 100), model=MODEL).compute(scheduler="synchronous")
    np.testing.assert_array_equal(lazy, tiled)

    tifffile.imwrite(tmp_path / "in.tif", noisy)
    words = ["denoise", str(tmp_path / "in.tif"), "--model", str(CREDULOUS), "-o"]
    assert main([*words, str(tmp_path / "out.tif")]) == 0
    assert GIVEN_BACK in capsys.readouterr().err
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), tiled)
    assert main([*words, str(tmp_path / "erased.tif"), "--no-check"]) == 0
    assert is_harmed(tifffile.imread(tmp_path / "erased.tif"), noisy, stars(280))


@pytest.mark.parametrize("options", [{"axes": "TYX", "joint": "T"}, {"spacing": (1, 1, 1)}])
def test_frames_together_and_volumes_are_checked(options):
    clean = code(192).reshape(3, 64, 3, 64).swapaxes(1, 2).reshape(9, 64, 64)[:3]
    noisy = with_noise(clean, 10)
    options = {"axes": "ZYX"} | options
    assert is_harmed(denoise(noisy, model=MODEL, check=False, **options), noisy, clean)
    with pytest.warns(DenoiseWarning, match=GIVEN_BACK):
        assert not is_harmed(denoise(noisy, model=MODEL, **options), noisy, clean)


BATCH = torch.tensor(with_noise(np.stack([100 + 50 * discs(128), ridges()]), 10))[:, None]


def test_the_layer_reports_the_sample_and_still_unpacks_into_six():
    with pytest.warns(DenoiseWarning, match="findings"):
        result = TVDenoiseLayer(MODEL).solve(BATCH)
    (finding,) = pickle.loads(pickle.dumps(result)).findings
    assert finding.startswith("sample 1: what the model took for noise in all of it")
    image, *others = result
    assert len(others) == 5
    assert [rms((image - BATCH)[k].numpy()) > 1 for k in range(2)] == [True, False]
    assert TVDenoiseLayer(MODEL).solve(BATCH[:1]).findings == []
    assert TVDenoiseLayer(MODEL, check=False).solve(BATCH).findings == []


@pytest.mark.filterwarnings("ignore::tv_param.errors.DenoiseWarning")
def test_the_layer_keeps_its_gradient_its_vmap_and_its_export():
    layer, batch = TVDenoiseLayer(MODEL), BATCH.clone().requires_grad_()
    incoming = torch.tensor(gaussian(2, 1, 128, 128)).float()
    expected = layer(batch)
    (gradient,) = torch.autograd.grad(expected, batch, incoming)
    # What is given back is the input, whose derivative is the identity.
    assert rms((gradient - incoming)[1].numpy()) < 0.05
    assert gradient[0].norm() < 0.5 * incoming[0].norm()
    torch.testing.assert_close(torch.vmap(layer)(BATCH), expected, atol=0.5, rtol=0)
    torch.testing.assert_close(torch.export.export(layer, (BATCH,)).module()(BATCH), expected)
    unchecked = TVDenoiseLayer(MODEL, check=False)
    program = torch.export.export(unchecked, (BATCH,)).module()
    torch.testing.assert_close(program(BATCH), unchecked(BATCH))
