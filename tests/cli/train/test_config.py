"""A run's settings.toml repeats it and resumes it."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from tests.training.toys import draw
from tv_param import load_predictor
from tv_param.cli import main

VERSION_1 = (Path(__file__).parent / "fixtures/settings-v1.toml").read_text(encoding="utf-8")
FLAGS = "--model constant --sigma 0.08 --anisotropic --patch-size 12 --max-patches 50 --seed 3"


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw(tmp_path / "clean")

    def train(out, flags):
        assert main(["train", "--device", "cpu", "--out", str(tmp_path / out), *flags.split()]) == 0
        metrics = json.loads((tmp_path / out / "metrics.json").read_text())
        return load_predictor(tmp_path / out), metrics

    return train


def test_its_own_file_repeats_a_run_from_another_folder(train, tmp_path, monkeypatch):
    first, _ = train("first", f"--data clean {FLAGS}")
    written = tomllib.loads((tmp_path / "first/settings.toml").read_text(encoding="utf-8"))
    assert (written["seed"], Path(written["data"])) == (3, tmp_path / "clean")
    monkeypatch.chdir(tmp_path / "clean")
    assert torch.equal(train("again", "--config ../first/settings.toml")[0].A, first.A)
    # A flag wins, even where it gives the default.
    other, _ = train("other", "--config ../first/settings.toml --seed 0")
    monkeypatch.chdir(tmp_path)
    assert torch.equal(other.A, train("plain", f"--data clean {FLAGS} --seed 0")[0].A)
    assert not torch.equal(other.A, first.A)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_reads_the_same_as_windows_saves_it(encoding, train, tmp_path):
    text = VERSION_1
    if encoding != "utf-8":
        text = text.replace('"../clean"', r"'..\clean'").replace("\n", "\r\n")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/a.toml").write_bytes(text.encode(encoding))
    model, _ = train("out", "--config mine/a.toml")
    assert not model.fitted_to.isotropic
    assert torch.equal(model.A, train("plain", f"--data clean {FLAGS}")[0].A)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("patchsize = 8", "unknown key 'patchsize'; did you mean patch_size?"),
        ("[train]\nseed = 1", "unknown key 'train'"),
        ('seed = "1"', "seed must be a whole number, not '1'"),
        ("seed = true", "seed must be a whole number"),
        ("flips = 1", "flips must be true or false"),
        ('model = "Quadratic"', "model must be one of quadratic, constant"),
        ("sigma = 0,05", "not valid TOML"),
        ("sigma = []", "sigma must be a list"),
        ("max-iter = 1\nmax_iter = 2", "gives max_iter twice"),
        (r'data = "C:\Users\me"', "single quotes"),
        ("format_version = 2", "upgrade tv-param"),
        ('format_version = "1"', "must be a number"),
        ("", "holds no settings"),
    ],
)
def test_a_wrong_key_or_value_is_named(line, cause, tmp_path, capsys):
    (path := tmp_path / "a.toml").write_text(line)
    assert main(["train", "--config", str(path), "--out", str(tmp_path / "out")]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_resume_needs_only_the_folder_and_takes_a_tighter_tol(train, tmp_path):
    _, loose = train("out", f"--data clean {FLAGS} --tol 0.02")
    _, tight = train("out", "--resume --tol 1e-5")
    assert tight["iterations"] > loose["iterations"]
    assert loose["residual"] > 1e-5 >= tight["residual"]
    assert (tight["model"], tight["training"]["patches"]) == ("constant", 50)
    assert "tol = 1e-05" in (tmp_path / "out/run-001/settings.toml").read_text()


def test_tensorboard_gets_the_settings_the_metrics_and_a_held_out_curve(train, tmp_path):
    _, metrics = train("out", f"--data clean {FLAGS}")
    # Files of the same second are read in the order of their names, in which 10 comes before 9.
    last = max((tmp_path / "out/run-001").glob("*tfevents*"), key=lambda x: int(x.suffix[1:]))
    last.rename(last.with_name("events.out.tfevents.0"))
    events = EventAccumulator(str(tmp_path / "out/run-001")).Reload()
    curve = [event.value for event in events.Scalars("error/held_out")]
    assert curve[0] > 2 * curve[-1]
    assert curve[-1] == pytest.approx(metrics["mse_u"], rel=0.01)
    assert events.Scalars("final/psnr")[0].value == pytest.approx(metrics["psnr"])
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(start).hparams["seed"].number_value == 3


@pytest.mark.parametrize("model", ["constant", "quadratic", "adaptive"])
def test_stacks_are_fitted_as_volumes_with_their_spacing(model, train, tmp_path):
    (tmp_path / "stacks").mkdir()
    for number in range(3):
        coarse = np.random.default_rng(number).integers(40, 200, (2, 2, 2), np.uint8)
        tifffile.imwrite(
            tmp_path / f"stacks/{number}.tif",
            np.kron(coarse, np.ones((7, 8, 9), np.uint8)),
            imagej=True,
            resolution=(2, 2),
            metadata={"axes": "ZYX", "spacing": 1.0, "unit": "um"},
        )
    predictor, metrics = train("out", f"--data stacks --volume --model {model} --tol 0.01")
    assert (predictor.fitted_to.spatial_dims, predictor.fitted_to.spacing) == (3, (2, 1, 1))
    assert metrics["psnr"] > 26 + 5
    flags = ["--volume", "--model", "out", "--sigma", "0.05"][: 5 if model == "adaptive" else 3]
    assert main(["denoise", "stacks/0.tif", "-o", "result.tif", *flags]) == 0
