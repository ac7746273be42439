"""The automatic model as release fc1978f saved it, against the results that it gave then."""

from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.models.samples import rms
from tv_param import TVDenoiseLayer, denoise, load_predictor

FIXTURES = Path(__file__).parent / "fixtures/fc1978f"
RECORDED = safetensors.torch.load_file(FIXTURES / "auto-outputs.safetensors")
# Both results are within this share of the range, which is about 1.5, of the exact one.
TOL, ALLOWED = 1e-5, 3e-5
CALLS = {
    "grey.result": {},
    "grey.sigma": {"sigma": 0.05},
    "colour.result": {},
    "volume.result": {},
    "volume.spaced": {"spacing": (3, 1, 1)},
}


def from_file():
    return TVDenoiseLayer(load_predictor(FIXTURES / "auto.safetensors").requires_grad_(False), TOL)


def by_name():
    return TVDenoiseLayer.pretrained("auto-1", TOL)


def from_pickle():
    return torch.load(FIXTURES / "auto-layer.pt", weights_only=False)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("load", [from_file, from_pickle, by_name])
def test_a_layer_gives_its_recorded_result(load, call):
    assert rms(load()(RECORDED[call.split(".")[0]], **CALLS[call]) - RECORDED[call]) < ALLOWED


@pytest.mark.parametrize("name", ["grey", "colour", "volume", "holes"])
def test_denoise_gives_its_recorded_result(name):
    found = denoise(RECORDED[name][0], model=FIXTURES / "auto.safetensors", channel_axis=0, tol=TOL)
    expected = RECORDED[f"{name}.result"][0]
    assert torch.equal(found.isnan(), expected.isnan())
    assert rms((found - expected).nan_to_num()) < ALLOWED


def test_the_exported_program_gives_its_recorded_results():
    program = torch.export.load(FIXTURES / "auto-layer.pt2").module()
    for name in "grey", "colour":
        assert rms(program(RECORDED[name]) - RECORDED[f"{name}.result"]) < ALLOWED


def test_a_network_built_with_todays_model_takes_the_saved_state_and_goes_on_learning():
    saved = torch.nn.Sequential(from_pickle()).state_dict()
    network = torch.nn.Sequential(TVDenoiseLayer.pretrained("auto", TOL)).requires_grad_()
    optimiser = torch.optim.SGD(network.parameters(), 1.0)
    network.load_state_dict(saved)
    result = network(RECORDED["colour"])
    assert rms(result - RECORDED["colour.result"]) < ALLOWED
    result.square().mean().backward()
    optimiser.step()
    assert not torch.equal(network[0].predictor.A, saved["0.predictor.A"])
