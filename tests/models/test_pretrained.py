from importlib import resources

import pytest
import torch

from tests.models.samples import noise, rms
from tv_param import TVDenoiseLayer, tv_denoise
from tv_param.data import cartoons, load_images
from tv_param.models import PRETRAINED


@pytest.fixture(scope="module")
def drawings():
    images = load_images(cartoons("test"))
    return [images[index] for index in range(3)]


@pytest.mark.parametrize("name", PRETRAINED)
def test_weights_are_small_and_frozen(name):
    weights = resources.files("tv_param.models") / f"weights/{name}.safetensors"
    assert len(weights.read_bytes()) < 2_000_000
    assert not TVDenoiseLayer.pretrained(name)(noise(16, 16)).requires_grad


@pytest.mark.parametrize("sigma", [5 / 255, 25 / 255, 50 / 255])
@pytest.mark.parametrize("name", ["photo", "cartoon"])
def test_a_blind_call_beats_every_constant_by_a_decibel(drawings, name, sigma):
    for clean in drawings:
        noisy = clean + sigma * noise(*clean.shape)
        result = TVDenoiseLayer.pretrained(name).solve(noisy)
        constant = min(rms(tv_denoise(noisy, k / 10 * sigma) - clean) for k in range(3, 13))
        assert result.sigma.item() == pytest.approx(sigma, rel=0.05)
        assert result.converged.all()
        assert rms(result.image - clean) < constant * 10 ** (-1 / 20)


@pytest.mark.parametrize("name", ["photo", "cartoon"])
def test_a_clean_drawing_stays_as_it_is(drawings, name):
    for clean in drawings:
        assert rms(TVDenoiseLayer.pretrained(name)(clean) - clean) < 0.5 / 255


def test_colour_beats_every_constant(drawings):
    grey = drawings[0]
    clean = torch.cat([grey, 0.2 + 0.7 * grey**2, 0.9 * grey.sqrt()])
    noisy = clean + 0.1 * noise(*clean.shape)
    constant = min(rms(tv_denoise(noisy, k / 50) - clean) for k in range(3, 13))
    assert rms(TVDenoiseLayer.pretrained("photo")(noisy) - clean) < 0.9 * constant
