"""Every way in reaches the one run, and so does a kind of model from outside the package."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.models.samples import KINDS, random_predictor
from tests.pictures import discs, gaussian, left_over, rms
from tests.training import toys
from tv_param import (
    AdaptiveAlphaPredictor,
    AlphaPredictor,
    TVDenoiseLayer,
    denoise,
    load_predictor,
    save_predictor,
    tv_denoise,
)
from tv_param.denoising import denoiser
from tv_param.models import Recipe, load_pretrained
from tv_param.pipeline import Footprint
from tv_param.training import RunSettings, train_model


def weight_of(kind):
    if kind == "calibrated":
        model = AdaptiveAlphaPredictor(32, calibration=1.3)
        model.load_state_dict(load_pretrained("photo").state_dict())
        return model
    return load_pretrained("auto") if kind == "auto" else random_predictor(kind)


@pytest.mark.parametrize("spaced", [False, True])
@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("kind", ["number", "auto", "calibrated", *KINDS])
def test_denoise_and_the_layer_agree(kind, axes, spaced):
    random = np.random.default_rng([axes, spaced, *kind.encode()])
    space = random.integers(*[(50, 300), (5, 40), (13, 21)][axes - 1], axes)
    shape = int(random.integers(1, 4)), *space
    scene = ndimage.gaussian_filter(random.standard_normal(shape), 3) > 0
    noisy = (0.3 + 0.4 * scene + 0.1 * random.standard_normal(shape)).astype(np.float32)
    steps = random.choice([1, 1.3, 5], axes)
    # A number's unit is the finest step for denoise, and the unit of the spacing for the layer.
    spacing = (steps / steps.min() * (1 if kind == "number" else 0.3)).tolist() if spaced else None
    model = 0.07 if kind == "number" else weight_of(kind)
    sigma = 0.08 if getattr(model, "uses_sigma", False) and random.random() < 0.3 else None

    chosen = {"alpha" if kind == "number" else "model": model}
    found = denoise(noisy, channel_axis=0, spacing=spacing, sigma=sigma, **chosen)
    layer = TVDenoiseLayer(model, spacing=spacing, spatial_dims=1 if axes == 1 else None)
    expected = layer.solve(torch.tensor(noisy)[None], sigma).image[0].numpy()
    assert rms(expected - noisy) > 0.02
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_given_spacing_is_obeyed_and_none_is_checked():
    unrelated = np.stack([discs(40, seed) for seed in range(6)])
    noisy = (unrelated + 0.1 * gaussian(6, 40, 40)).astype(np.float32)
    cubes = TVDenoiseLayer.pretrained("auto")(torch.tensor(noisy)[None, None])[0, 0].numpy()
    np.testing.assert_allclose(denoise(noisy, spacing=(1, 1, 1)), cubes, atol=1e-5)
    with pytest.warns(UserWarning, match="do not look like an even spacing"):
        unsaid = denoise(noisy)
    np.testing.assert_allclose(unsaid, denoise(noisy, spacing=(9, 1, 1)), atol=1e-3)
    assert rms(unsaid - cubes) > 0.005


class Calm(AlphaPredictor, kind="calm"):
    """More weight where a box of pixels is calm."""

    recipe = Recipe(patch_size=24, max_patches=40)

    def __init__(self, box=3):
        super().__init__(self._features, 2, uses_sigma=True)
        self.box = box

    def _features(self, noisy, sigma):
        sigma = sigma.view(-1, 1, 1, 1)
        mean = torch.nn.functional.avg_pool2d(noisy, self.box, 1, self.box // 2, False, False)
        calm = 1 / (1 + ((noisy - mean) / sigma).square())
        return sigma.sqrt() * torch.cat([torch.ones_like(calm), calm], 1)

    def settings(self):
        return {"box": self.box}

    @property
    def footprint(self):
        return Footprint(stride=10, margins=(100, 30, 10), volumes="slices", signals=False)

    def pose(self, tile, options, solve):
        assert all(start % 10 == 0 for start in tile.origin)
        self.tiles = getattr(self, "tiles", 0) + 1
        return super().pose(tile, options, solve)


def test_a_kind_from_outside_trains_saves_tiles_and_applies(tmp_path, monkeypatch):
    settings = RunSettings("calm", sigma=0.1, objective="error", refine_steps=2)
    predictor, metrics = train_model(toys.draw(tmp_path / "set", count=5), settings)
    assert (type(predictor), metrics["model"], metrics["patch_size"]) == (Calm, "calm", 24)
    assert "refined" in metrics["stages"]
    save_predictor(predictor, tmp_path / "model.safetensors")
    loaded = load_predictor(tmp_path / "model.safetensors")

    clean = discs(130)
    noisy = (clean + 0.1 * gaussian(130, 130)).astype(np.float32)
    batch = torch.tensor(noisy)[None, None]
    by_hand = tv_denoise(batch, predictor(batch, torch.tensor([0.1]))).detach()
    torch.testing.assert_close(TVDenoiseLayer(loaded).solve(batch, 0.1).image, by_hand)
    assert left_over(by_hand[0, 0].numpy(), noisy, clean) < 0.5
    monkeypatch.setattr(denoiser, "TILE_VALUES", 1000)
    tiled = denoise(noisy, model=loaded, sigma=0.1)
    assert loaded.tiles == 1 + 4
    assert rms(tiled - by_hand[0, 0].numpy()) < 10 ** (-55 / 20)
    lazy = denoise(da.from_array(noisy, 50), model=tmp_path, sigma=0.1)
    np.testing.assert_array_equal(lazy.compute(), tiled)

    load = "import sys, tv_param; tv_param.load_predictor(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", load, tmp_path / "model.safetensors"], capture_output=True, text=True
    )
    assert "'calm', is not defined here; import the module" in done.stderr


def test_a_kinds_name_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="taken by AutoAlphaPredictor"):
        type("Other", (AlphaPredictor,), {}, kind="auto")
