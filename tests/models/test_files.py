import json
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from torch import nn

from tests.models.samples import KINDS, noise, random_predictor, shapes
from tv_param import AlphaPredictor, TVDenoiseLayer, load_predictor, save_predictor, tv_denoise
from tv_param.models import AutoAlphaPredictor
from tv_param.models.predictors import TrainedOn

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_comes_back_whole(tmp_path, kind, dtype):
    predictor = random_predictor(kind).to(dtype)
    save_predictor(predictor, tmp_path / "model")
    loaded = load_predictor(tmp_path / "model")
    assert (type(loaded), loaded.settings()) == (type(predictor), predictor.settings())
    torch.testing.assert_close(loaded.state_dict(), predictor.state_dict(), atol=0, rtol=0)
    assert all(parameter.requires_grad for parameter in loaded.parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_give_the_weights_they_gave_when_saved(monkeypatch, kind):
    # The statistics include a TV solution. Converged, it does not depend on where the solver stops.
    monkeypatch.setattr("tv_param.models.features._PILOT_TOL", 1e-5)
    recorded = safetensors.torch.load_file(FIXTURES / "format-1-outputs.safetensors")
    layer = TVDenoiseLayer(load_predictor(FIXTURES / f"format-1-{kind}.safetensors"))
    alpha = layer.solve(recorded["noisy"], sigma=0.1).alpha
    rtol = 2e-3 if kind == "statistics" else 1e-4
    torch.testing.assert_close(alpha, recorded[kind], atol=1e-6, rtol=rtol)


def test_a_file_of_format_2_keeps_its_record_and_its_blind_weights(monkeypatch):
    monkeypatch.setattr("tv_param.models.features._PILOT_TOL", 1e-5)
    recorded = safetensors.torch.load_file(FIXTURES / "format-2-outputs.safetensors")
    model = load_predictor(FIXTURES / "format-2-rich.safetensors")
    assert model.trained_on == TrainedOn("pairs", 0.1, 1.0, 2.3, True, 12, "error")
    alpha = TVDenoiseLayer(model).solve(recorded["noisy"]).alpha
    torch.testing.assert_close(alpha, recorded["rich"], atol=1e-6, rtol=5e-3)


def test_a_file_of_format_3_poses_the_problem_that_it_was_fitted_to():
    layer = TVDenoiseLayer(load_predictor(FIXTURES / "format-3-constant.safetensors"), 1e-5)
    noisy = noise(1, 3, 4, 5, 6)
    expected = tv_denoise(noisy, 0.25, 1e-5, isotropic=False, spacing=(2, 0.5, 0.5))
    torch.testing.assert_close(layer(noisy), expected, atol=1e-3, rtol=0)


def test_an_automatic_model_comes_back_whole(tmp_path):
    predictor = AutoAlphaPredictor()
    predictor.A.data = torch.eye(len(predictor.A))
    save_predictor(predictor, tmp_path / "model")
    loaded = load_predictor(tmp_path / "model")
    assert (type(loaded), loaded.trained_on) == (AutoAlphaPredictor, None)
    torch.testing.assert_close(loaded.state_dict(), predictor.state_dict(), atol=0, rtol=0)


class Filters(nn.Conv2d):
    def __init__(self):
        super().__init__(1, 3, 3, padding=1)

    def forward(self, noisy, sigma):
        return super().forward(noisy)


def test_a_custom_model_needs_its_feature_map_and_restores_its_parameters(tmp_path):
    predictor = AlphaPredictor(Filters(), 3)
    predictor.A.data = torch.eye(3)
    save_predictor(predictor, tmp_path / "model")
    with pytest.raises(ValueError, match="needs its feature_map"):
        load_predictor(tmp_path / "model")
    loaded = load_predictor(tmp_path / "model", feature_map=Filters())
    assert torch.equal(loaded(shapes()), predictor(shapes()))


@pytest.mark.parametrize(
    ("metadata", "tensors", "message"),
    [
        ({"format_version": "4"}, {}, "newer"),
        ({"trained_on": json.dumps({"sigma": 1})}, {}, "damaged"),
        ({"format": "other"}, {}, "not a tv-param model"),
        ({"kind": "cubic"}, {}, "damaged"),
        ({"settings": "[1"}, {}, "damaged"),
        ({"settings": json.dumps({"patch_size": 1000})}, {}, "damaged"),
        ({"kind": "adaptive", "settings": json.dumps({"width": 10**6})}, {}, "damaged"),
        ({"kind": "adaptive", "settings": json.dumps({"width": 1, "rounds": 10**9})}, {}, "rounds"),
        ({}, {"A": torch.full((17, 17), torch.nan)}, "NaN"),
        ({}, {"A": torch.zeros(17, 17, dtype=torch.int32)}, "damaged"),
        ({}, {"A": torch.zeros(17, 17, dtype=torch.complex64)}, "damaged"),
        ({}, {"extra": noise(2)}, "damaged"),
    ],
)
def test_a_tampered_file_is_refused(tmp_path, metadata, tensors, message):
    original = FIXTURES / "format-1-quadratic.safetensors"
    with safetensors.safe_open(original, "pt") as file:
        metadata = file.metadata() | metadata
    tensors = safetensors.torch.load_file(original) | tensors
    safetensors.torch.save_file(tensors, tmp_path / "model", metadata)
    with pytest.raises(ValueError, match=message):
        load_predictor(tmp_path / "model")


def test_truncated_pickled_and_missing_files_are_refused(tmp_path):
    content = (FIXTURES / "format-1-quadratic.safetensors").read_bytes()
    for length in 0, 5, 60, len(content) - 1:
        (tmp_path / "model").write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            load_predictor(tmp_path / "model")
    torch.save({"A": torch.eye(2)}, tmp_path / "model")
    with pytest.raises(ValueError, match="not a model file"):
        load_predictor(tmp_path / "model")
    with pytest.raises(FileNotFoundError):
        load_predictor(tmp_path / "absent")


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    predictor = random_predictor("constant")
    save_predictor(predictor, tmp_path / "model")
    before = (tmp_path / "model").read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save_predictor(random_predictor("quadratic"), tmp_path / "model")
    predictor.A.data.fill_(torch.inf)
    with pytest.raises(ValueError, match="infinity"):
        save_predictor(predictor, tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
