"""Runs on a user's own captures: pairs, a starting model, and data that is not what it seems."""

import json

import numpy as np
import pytest
import torch

from tests.models.samples import noise, rms, shapes
from tests.training.toys import draw
from tv_param import (
    AdaptiveAlphaPredictor,
    ConstantAlphaPredictor,
    TVDenoiseLayer,
    denoise,
    load_predictor,
)
from tv_param.cli import main
from tv_param.data import PatchDataset, load_images
from tv_param.models.files import load_model
from tv_param.training import RunSettings, train_model
from tv_param.training.checkpoints import archive
from tv_param.training.run.checks import check_noise, mismatch, noise_share


@pytest.fixture
def clean(tmp_path):
    return draw(tmp_path / "clean")


def changed(clean, folder, change):
    """Each clean image after ``change(image, number)``, as floats."""
    folder.mkdir()
    for number, image in enumerate(load_images(clean)):
        np.save(folder / f"{number}.npy", change(image, number)[0].numpy())
    return str(folder)


def white(seed):
    return lambda image, number: image + 0.08 * noise(*image.shape, seed=seed + number)


def blotchy(image, number):
    grain = noise(1, 49, 49, seed=number)
    return image + 0.16 * torch.nn.functional.avg_pool2d(grain, 2, 1)


def train(tmp_path, *flags):
    assert main(["train", "--out", str(tmp_path / "out"), "--device", "cpu", *flags]) == 0
    return json.loads((tmp_path / "out/metrics.json").read_text())


def test_a_model_of_real_noise_works_blind(clean, tmp_path):
    noisy = changed(clean, tmp_path / "noisy", blotchy)
    flags = "--model", "adaptive", "--max-iter", "12", "--data", clean, "--noisy", noisy
    metrics = train(tmp_path, *flags)
    model, scene = load_predictor(tmp_path / "out/model.safetensors"), shapes(48, 48)[0]
    assert (metrics["minimised"], model.trained_on.noise) == ("error", "pairs")
    assert model.calibration > 1.5
    capture = blotchy(scene, 99)
    told = rms(TVDenoiseLayer(model)(capture, 0.08) - scene)
    blind = rms(denoise(capture[0], model=tmp_path / "out") - scene)
    assert blind < 1.1 * told < 0.7 * rms(capture - scene)


def test_two_captures_give_an_estimate_of_the_true_error(clean, tmp_path, capsys):
    first, second = (changed(clean, tmp_path / str(seed), white(seed)) for seed in (100, 200))
    flags = "--model", "constant", "--validation", "0.5", "--noisy", first, "--data"
    metrics = train(tmp_path, *flags, second, "--both-noisy", "--max-iter", "10")
    assert "psnr" not in metrics
    noisy, truth = PatchDataset(load_images(clean).split(0.5)[1], noisy=first).batch(range(45))
    error = rms(TVDenoiseLayer(load_model(tmp_path / "out")).solve(noisy).image - truth)
    assert metrics["estimated_psnr"] == pytest.approx(-20 * np.log10(error), abs=1)
    assert metrics["noise"] == pytest.approx(0.08, rel=0.03)
    assert "estimated PSNR" in capsys.readouterr().out
    with (
        pytest.warns(UserWarning, match="no rougher"),
        pytest.warns(UserWarning, match="look noisy.*--both-noisy"),
    ):
        train_model(second, RunSettings("constant"), noisy=first)
    with pytest.warns(UserWarning, match="look noisy"):
        train_model(second, RunSettings("constant"))
    with pytest.warns(UserWarning, match="assumes two captures of like noise"):
        check_noise(load_images(clean), load_images(first), both_noisy=True)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0, 2.0])
@pytest.mark.parametrize("kind", ["white", "photon", "blotchy"])
def test_the_share_of_noise_in_a_reference_holds_for_any_kind(kind, share):
    # A fixed grain on a dark ground is all that the quietest blocks of such a scene show.
    scene = (shapes(128, 128) - shapes(128, 128).median()).clamp_min(0).view(1, 128, 128)
    scene = scene + 0.005 * noise(1, 128, 128, seed=3)

    def grain(seed):
        white = 0.1 * noise(1, 129, 129, seed=seed)
        if kind == "blotchy":
            return torch.nn.functional.avg_pool2d(white, 2, 1)
        return white[:, 1:, 1:] * (scene.abs().sqrt() if kind == "photon" else 1)

    found = noise_share(scene + share * grain(1), scene + grain(2))
    assert found == pytest.approx(share, rel=0.1, abs=0.15)


def test_the_starting_model_is_kept_unless_it_is_beaten(clean):
    start = ConstantAlphaPredictor(0.01)
    model, metrics = train_model(clean, RunSettings(init=start, objective="gap"))
    assert (metrics["kept"], start.A.item()) == ("constant", pytest.approx(0.01))
    best = ConstantAlphaPredictor(metrics["best_constant"]["alpha"])
    model, metrics = train_model(clean, RunSettings(init=best, objective="gap"))
    assert (metrics["kept"], model.A.item()) == ("starting model", best.A.item())


def test_a_constant_does_not_replace_a_given_model(clean):
    start = AdaptiveAlphaPredictor()  # With A = 0 it changes nothing.
    model, metrics = train_model(clean, RunSettings(init=start, objective="gap", tol=1e9))
    assert not metrics["better_than_constant"]
    assert isinstance(model, AdaptiveAlphaPredictor)


def test_auto_adapts_to_colour_pairs_and_is_scored_as_it_is_used(tmp_path):
    clean, noisy = draw(tmp_path / "clean", count=2), tmp_path / "noisy"
    noisy.mkdir()
    scenes = load_images(clean, colour=True)
    for number, image in enumerate(scenes):
        capture = image + 0.05 * noise(3, 48, 48, seed=number) + 0.03 * noise(48, 1, seed=number)
        np.save(noisy / f"{number}.npy", capture.movedim(0, 2).numpy())
    flags = "--init", "auto", "--colour", "--data", clean, "--noisy", str(noisy)
    metrics = train(tmp_path, *flags, "--refine-steps", "1", "--max-iter", "5")
    assert list(metrics["stages"]) == ["starting model", "auto", "refined"]
    (held,) = (scenes.names.index(name) for name in scenes.split(0.2)[1].names)
    capture = load_images(noisy, colour=True)[held]
    for source, score in ("auto", metrics["stages"]["starting model"]), (tmp_path / "out", metrics):
        error = rms(TVDenoiseLayer(load_model(source)).solve(capture).image - scenes[held])
        assert score["psnr"] == pytest.approx(-20 * np.log10(error), abs=0.1)


def test_counts_get_noise_on_their_own_scale(clean, tmp_path):
    counts = changed(clean, tmp_path / "counts", lambda image, _: 100 + 4000 * image)
    with pytest.warns(UserWarning, match="noise to add is scaled"):
        model, metrics = train_model(counts, RunSettings("constant"))
    assert metrics["noise"] == pytest.approx(0.05 * 4000 * 0.6, rel=0.05)
    assert 0.5 < model.A.item() / metrics["noise"] < 1.5
    with pytest.warns(UserWarning, match="adds next to nothing"):
        train_model(counts, RunSettings("constant", sigma=2.0))


@pytest.mark.parametrize("both_noisy", [False, True])
@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda x: x, None),
        (lambda x: x + 0.05 * noise(96, 1, seed=7), None),
        (lambda x: x.roll(1, 2), "0 rows and 1 columns"),
        (lambda x: x.roll((-5, 3), (1, 2)), "-5 rows and 3 columns"),
        (lambda x: 1.3 * x, "times the gain"),
        (lambda x: x - 0.05, "offset by -0.0"),
    ],
)
def test_a_mismatch_is_told_from_noise(change, fault, both_noisy):
    scene = shapes(96, 96)[0] + 0.2 * (noise(1, 12, 12) > 0).kron(torch.ones(1, 8, 8))
    reference = scene + 0.04 * both_noisy * noise(1, 96, 96, seed=1)
    found = mismatch(reference, change(scene) + 0.04 * noise(1, 96, 96, seed=2))
    assert found is None if fault is None else fault in found


def test_the_warning_names_the_file(clean, tmp_path):
    noisy = changed(clean, tmp_path / "noisy", lambda x, k: white(0)(x + 0.1 * (k == 3), k))
    with pytest.warns(UserWarning, match=r"^3\.png: .*offset") as caught:
        train_model(clean, RunSettings("constant"), noisy=noisy)
    assert len(caught) == 1


def test_denoise_and_evaluate_follow_the_files_record(clean, tmp_path, monkeypatch):
    flags = "--patch-size", "2", "--max-patches", "500", "--sigma", "0.1", "--invert"
    train(tmp_path, "--data", clean, *flags)
    patches, saved = torch.rand(5, 1, 2, 2), load_predictor(tmp_path / "out/model.safetensors")
    torch.testing.assert_close(load_model(tmp_path / "out")(patches), saved(1 - patches))
    monkeypatch.setattr("tv_param.cli.evaluate.command.save_figure", lambda *_: None)
    flags = "--model", str(tmp_path / "out"), "--data", clean, "--patches", "5"
    assert main(["evaluate", *flags, "--out", str(tmp_path / "table")]) == 0
    assert json.loads((tmp_path / "table/table.json").read_text())["sigma"] == 0.1


def test_an_adaptive_run_of_version_1_resumes_on_the_gap(clean, tmp_path, monkeypatch, capsys):
    flags = "--model", "adaptive", "--data", clean, "--max-patches", "2"
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 1)
        train(tmp_path, *flags, "--objective", "gap", "--max-iter", "1")
    metrics = train(tmp_path, *flags, "--resume", "--max-iter", "2")
    assert (metrics["minimised"], metrics["iterations"]) == ("gap", 2)
    assert "Resumed from iteration 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "constant", "init": "photo"}, "of kind adaptive"),
        ({"init": "quadratic", "patch_size": 8}, "side 16"),
        ({"both_noisy": True}, "needs noisy"),
        ({"model": "auto", "objective": "error"}, "needs init"),
        ({"init": "photo", "meter_steps": 5}, "has none"),
    ],
)
def test_bad_settings_are_named(clean, settings, message):
    with pytest.raises(ValueError, match=message):
        train_model(clean, RunSettings(**settings))
