"""What release f136686 saved, and a program written for it, against the results of that time."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from tests.models.samples import rms
from tv_param import NoiseProfile, TVDenoiseLayer, denoise, load_predictor, total_variation

FIXTURES = Path(__file__).parent / "fixtures/f136686"
RECORDED = safetensors.torch.load_file(FIXTURES / "outputs.safetensors")
# Both results are within this share of the range, which is about 1.5, of the exact one.
TOL, ALLOWED = 1e-5, 3e-5
CALLS = {"grey.result": {}, "grey.sigma": {"sigma": 0.05}, "colour.result": {}, "volume.result": {}}


def from_file():
    return TVDenoiseLayer(load_predictor(FIXTURES / "auto.safetensors").requires_grad_(False), TOL)


def from_state():
    layer = TVDenoiseLayer.pretrained("auto", TOL)
    layer.load_state_dict(from_file().state_dict())
    return layer


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("load", [from_file, from_state])
def test_auto_gives_its_recorded_result(load, call):
    assert rms(load()(RECORDED[call.split(".")[0]], **CALLS[call]) - RECORDED[call]) < ALLOWED


def test_the_exported_program_gives_its_recorded_results():
    program = torch.export.load(FIXTURES / "auto-layer.pt2").module()
    for name in "grey", "colour":
        assert rms(program(RECORDED[name]) - RECORDED[f"{name}.result"]) < ALLOWED


def test_a_learnable_layer_gives_its_recorded_result_and_goes_on_learning():
    layer = torch.load(FIXTURES / "learnable-layer.pt", weights_only=False)
    result = layer(RECORDED["colour"])
    assert rms(result - RECORDED["learnable"]) < ALLOWED
    result.square().sum().backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in layer.parameters())


def test_a_symbolic_trace_gives_its_recorded_results():
    saved = torch.load(FIXTURES / "traced.pt", weights_only=False)
    assert saved["loss"] is total_variation
    for found, recorded in zip(saved["graph"](saved["input"]), saved["results"], strict=True):
        torch.testing.assert_close(found, recorded, atol=1e-4, rtol=0)


def test_a_profile_of_two_channels_opens():
    """They are of Poisson counts with gains of 1 and 4."""
    profile = NoiseProfile.load(FIXTURES / "noise-profile.json")
    np.testing.assert_allclose(profile.sigma_at(np.full((2, 1), 100.0))[:, 0], [10, 20], rtol=0.06)
    counts = np.random.default_rng(0).poisson([100, 25], (64, 64, 2)).astype(np.uint16)
    counts *= np.array([1, 4], np.uint16)
    assert denoise(counts, channel_axis=-1, noise=profile, dtype=float).std() < 1.5


def test_a_users_models_give_their_recorded_results():
    found = runpy.run_path(FIXTURES / "user_model.py")["results"](RECORDED["colour"])
    for name, result in found.items():
        assert rms(result - RECORDED[f"user.{name}"]) < ALLOWED
