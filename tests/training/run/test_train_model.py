import json
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

from tests.training.toys import draw
from tv_param import ConstantAlphaPredictor, load_predictor
from tv_param.cli import build_parser, main
from tv_param.models.predictors import KINDS
from tv_param.training import Monitor, RunSettings, train_model


@pytest.fixture
def clean(tmp_path):
    return draw(tmp_path / "clean")


def test_it_gives_the_commands_model_and_writes_nothing(clean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    predictor, metrics = train_model(clean, RunSettings(patch_size=8, sigma=0.1))
    assert [path.name for path in tmp_path.iterdir()] == ["clean"]
    assert sum("penalty" in name for name in metrics["stages"]) == 3
    flags = ["--patch-size", "8", "--sigma", "0.1", "--device", "cpu"]
    assert main(["train", "--data", clean, "--out", "out", *flags]) == 0
    saved = json.loads((tmp_path / "out/metrics.json").read_text())
    assert saved | {"seconds": 0} == metrics | {"seconds": 0}
    assert torch.equal(load_predictor("out/model.safetensors").A, predictor.A)


@pytest.mark.parametrize(("model", "lam"), [("constant", 12.5), ("adaptive", 0.1)])
def test_lam_and_tol_follow_the_patches_and_the_noise(clean, model, lam):
    _, metrics = train_model(clean, RunSettings(model, patch_size=8, sigma=0.1, objective="gap"))
    assert (metrics["lam"], metrics["tol"]) == pytest.approx((lam, 1e-4))


def test_a_monitor_follows_every_stage_and_the_callers_random_numbers_stay(clean):
    class Recorder(Monitor):
        def fitting(self, trainer):
            return nullcontext(lambda report: iterations.append(report.iteration))

        def stepping(self, label, steps):
            return nullcontext(done.append)

    iterations, done, state = [], [], torch.get_rng_state()
    settings = RunSettings("adaptive", objective="gap", patch_size=16, refine_steps=2, width=2)
    _, metrics = train_model(clean, settings, monitor=Recorder())
    assert iterations == list(range(metrics["iterations"] + 1))
    assert done == [1, 2]
    assert torch.equal(torch.get_rng_state(), state)


def test_a_stage_that_does_worse_is_reported_and_passed_over(clean, monkeypatch):
    def worse(run, best):
        return "worse", ConstantAlphaPredictor(10 * best.A.item())

    def again(run, best):
        seen.append(best)

    seen = []
    recipe = replace(ConstantAlphaPredictor.recipe, stages=(worse, again))
    monkeypatch.setattr(ConstantAlphaPredictor, "recipe", recipe)
    predictor, metrics = train_model(clean, RunSettings("constant"))
    assert list(metrics["stages"]) == ["constant", "worse"]
    assert (metrics["kept"], seen) == ("constant", [predictor])


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"model": "cubic"}, {}, "one of"),
        ({"refine_steps": -1}, {}, "not negative"),
        ({"width": 4, "refine_steps": 1}, {}, "has none"),
        ({"model": "adaptive", "width": 4, "rounds": 0, "refine_steps": 1}, {}, "rounds"),
        ({"sigma": 0.1}, {"noisy": torch.zeros(1, 1, 8, 8)}, "only one"),
        ({}, {"resume": True}, "needs a folder"),
    ],
)
def test_bad_settings_are_named(clean, settings, options, message):
    with pytest.raises(ValueError, match=message):
        train_model(clean, RunSettings(**settings), **options)


def test_the_command_offers_every_kind():
    shipped = {name for name, kind in KINDS.items() if kind.__module__.startswith("tv_param.")}
    for kind in shipped - {"custom"}:
        assert build_parser().parse_args(["train", "--model", kind]).model == kind
