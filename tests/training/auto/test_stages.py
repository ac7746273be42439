import json
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from tests.models.samples import noise, shapes
from tests.training import toys
from tv_param import AutoAlphaPredictor, TVDenoiseLayer, load_predictor
from tv_param.cli import main
from tv_param.data import cartoons, load_images
from tv_param.data.scenes import Scenes
from tv_param.data.volumes import Volumes
from tv_param.models import load_pretrained
from tv_param.training import RunSettings, train_model
from tv_param.training.auto import feature_stage, meter_stage, stages, volume_stage
from tv_param.training.run import scenes as scene_run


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
    drawings, predictor = load_images(cartoons("test")), AutoAlphaPredictor(2)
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
    assert (metrics["converged"], predictor.settings()) == (True, {})


def test_a_run_that_began_with_the_first_design_resumes_with_it(tmp_path):
    images = toys.draw(tmp_path / "set", count=4)
    steps = {"meter_steps": 1, "refine_steps": 2, "volume_steps": 1}
    settings = RunSettings("auto", **steps, max_patches=3, patch_size=32)
    with mock.patch.object(AutoAlphaPredictor, "untrained", return_value=AutoAlphaPredictor(1)):
        whole = train_model(images, settings, folder=tmp_path).predictor
    resumed = train_model(images, settings, folder=tmp_path, resume=True).predictor
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_so_does_one_that_adapted_it_under_its_old_name(tmp_path):
    images, options = toys.draw(tmp_path / "set", count=4), {"max_patches": 4, "patch_size": 32}
    whole = train_model(images, RunSettings(init="auto-1", **options), folder=tmp_path).predictor
    again = train_model(images, RunSettings(init="auto", **options), folder=tmp_path, resume=True)
    torch.testing.assert_close(again.predictor.state_dict(), whole.state_dict())


def test_hpgcg_leaves_out_a_scene_that_is_flattened_whatever_the_matrix():
    clean, grain = shapes(64, 64).expand(1, 3, -1, -1), 0.05 * noise(1, 3, 64, 64)
    # The first has faint grain as content too, so that its error is not slight under any model.
    clean = clean + 0.3 * grain.flip(2)
    # The second one's error is slight: its truth is what the model makes of it.
    flattened = TVDenoiseLayer.pretrained("auto")(grain)
    pairs = [(clean + grain, clean), (grain, flattened)]
    with mock.patch.object(scene_run, "_LEAST_LEFT", 0.01):
        batches = scene_run.scaled_batches(load_pretrained("auto"), pairs, 64)
    assert len(batches) == 1
    assert batches[0][1].std() > batches[0][0].sub(batches[0][1]).std()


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
