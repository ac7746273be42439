import json

import numpy as np
import pytest
import torch
from PIL import Image

from tests.training import toys
from tv_param import AutoAlphaPredictor, load_predictor
from tv_param.cli import main
from tv_param.data import cartoons, load_images
from tv_param.data.scenes import Scenes
from tv_param.data.volumes import Volumes
from tv_param.models import load_pretrained
from tv_param.training import RunSettings, train_model
from tv_param.training.auto import feature_stage, meter_stage, stages, volume_stage


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    for module, values in (
        (feature_stage, {"_BATCH": 2, "_CROP": 32, "_WINDOW": 2}),
        (meter_stage, {"_BATCH": 4, "_FIRST_SCENES": 3}),
        (stages, {"SCENE_SIDE": 64, "VOLUME_DEPTH": 6, "VOLUME_SIDE": 32}),
        (volume_stage, {"_BATCH": 2, "_DEPTH": 4, "_CROP": 16, "_WINDOW": 2}),
    ):
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("name", ["meter", "features", "volumes"])
def test_steps_lower_the_loss(name):
    torch.manual_seed(0)
    drawings, predictor = load_images(cartoons("test")), AutoAlphaPredictor()
    scenes = Scenes(drawings, drawings, 64)
    if name == "meter":
        stage = meter_stage.MeterStage(predictor.feature_map.meter, scenes, 0)
    elif name == "volumes":
        shipped = load_pretrained("auto")
        shipped.feature_map.network.across = predictor.feature_map.network.across
        stage = volume_stage.VolumeStage(shipped, Volumes(drawings, 6, 32), 0)
    else:
        predictor.feature_map.meter = load_pretrained("auto").feature_map.meter
        stage = feature_stage.FeatureStage(predictor, scenes, 0)
    first = stage(0).loss.item()
    for _ in range(12):
        stage.optimiser.step(stage(0).objective, 2e-3)
    assert stage(0).loss.item() < 0.95 * first


def test_the_command_trains_and_resumes_to_the_same_model(tmp_path, capsys):
    for seed in range(3):
        pixels = np.random.default_rng(seed).integers(0, 256, (8, 8, 3), np.uint8)
        Image.fromarray(pixels).resize((70, 80)).save(tmp_path / f"{seed}.png")
    out = tmp_path / "out"
    command = ["train", "--model", "auto", "--data", str(tmp_path), "--out", str(out)]
    command += [
        "--meter-steps",
        "2",
        "--refine-steps",
        "3",
        "--volume-steps",
        "2",
        "--checkpoint-every",
        "0",
    ]
    assert main(command) == 0
    assert "scenes go from" in capsys.readouterr().out
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["training"]["images"] == 2
    whole = load_predictor(out / "model.safetensors").state_dict()
    max(out.glob("run-001/checkpoints/features/*.zip")).unlink()
    max(out.glob("run-001/checkpoints/volumes/*.zip")).unlink()
    assert main([*command, "--resume"]) == 0
    torch.testing.assert_close(load_predictor(out / "model.safetensors").state_dict(), whole)


def test_a_trained_model_goes_on_with_the_given_stages_and_hpgcg_fits_its_matrix(tmp_path):
    settings = RunSettings(init="auto-1", meter_steps=2, max_patches=6)
    predictor, metrics = train_model(toys.draw(tmp_path / "set", count=4), settings)
    start, found = load_pretrained("auto-1").state_dict(), predictor.state_dict()
    changed = {
        name.split(".")[:2][-1] for name in start if not torch.equal(start[name], found[name])
    }
    assert changed == {"A", "meter"}
    assert (metrics["converged"], predictor.settings()) == (True, {"revision": 2})


def test_the_checkpoints_of_a_released_run_still_know_their_images(monkeypatch):
    monkeypatch.setattr(stages, "SCENE_SIDE", 256)
    found = [float(stages.fingerprint(load_images(cartoons("test")), seed)) for seed in range(6)]
    assert found == [6.282e4, 1.021e5, 3.509e4, 4.438e4, 6.193e4, 1.408e4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "auto", "sigma": 0.1}, "give neither"),
        ({"meter_steps": 5}, "has none"),
        ({"volume_steps": 5}, "has none"),
        ({"noise": "pink"}, "one of white"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        RunSettings(**options)
