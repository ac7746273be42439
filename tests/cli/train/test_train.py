import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.training.toys import draw
from tv_param import AdaptiveAlphaPredictor, QuadraticAlphaPredictor, load_predictor
from tv_param.cli import main

SCRIPT = Path(__file__).parents[3] / "train.py"


@pytest.fixture
def train(tmp_path):
    clean = draw(tmp_path / "clean")

    def train(*flags, status=0):
        common = ["train", "--data", clean, "--out", str(tmp_path / "out"), "--device", "cpu"]
        assert main([*common, *flags]) == status
        return None if status else json.loads((tmp_path / "out/metrics.json").read_text())

    return train


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_small_folder_is_regularised_and_validated_on_other_images(train, tmp_path, capsys):
    metrics = train()
    assert metrics["training"] == {"images": 8, "patches": 72}
    assert metrics["validation"] == {"images": 2, "patches": 18}
    assert metrics["converged"]
    assert metrics["penalty"] > 0
    assert metrics["mse_u"] <= metrics["best_constant"]["mse_u"] * (1 + 1e-6)
    assert isinstance(load_predictor(tmp_path / "out/model.safetensors"), QuadraticAlphaPredictor)
    assert list((tmp_path / "out").rglob("events.out.tfevents.*"))
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("MSE_u", "PSNR", "best constant", "model.safetensors"))


def test_an_overfitted_model_gives_way_to_the_constant_and_says_so(train, tmp_path, capsys):
    metrics = train("--penalty", "0")
    assert metrics["stages"]["quadratic"]["mse_u"] > 1.2 * metrics["best_constant"]["mse_u"]
    assert "no better than a constant" in capsys.readouterr().out
    alpha = load_predictor(tmp_path / "out/model.safetensors")(torch.rand(3, 1, 16, 16))
    assert alpha.tolist() == pytest.approx([metrics["best_constant"]["alpha"]] * 3)


@pytest.mark.parametrize("paired", [False, True])
def test_the_adaptive_model_learns_from_a_range_or_from_pairs(paired, train, tmp_path):
    noise = ["--noisy", draw(tmp_path / "noisy", 0.08)] if paired else ["--sigma", "0.04", "0.12"]
    metrics = train(
        "--model",
        "adaptive",
        "--patch-size",
        "24",
        "--stride",
        "12",
        "--flips",
        "--objective",
        "gap",
        *noise,
    )
    assert metrics["training"]["patches"] == 8 * 9 * 4
    assert metrics["noise"] == pytest.approx(0.08, rel=0.05)
    assert metrics["converged"]
    assert metrics["mse_u"] < 0.9 * metrics["best_constant"]["mse_u"]
    assert isinstance(load_predictor(tmp_path / "out/model.safetensors"), AdaptiveAlphaPredictor)


def test_a_second_run_loses_nothing(train, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "model.safetensors").write_bytes(b"someone's own")
    train("--model", "constant")
    before = contents(out)
    train("--model", "constant", "--sigma", "0.1")
    after = contents(out)
    assert {b"someone's own", *before.values()} <= set(after.values())
    assert after[out / "model.safetensors"] == after[out / "run-002/model.safetensors"]
    assert after[out / "model.safetensors"] != before[out / "model.safetensors"]


def test_resume_starts_afresh_carries_on_and_refuses_changes(train, capsys):
    flags = "--model", "constant", "--method", "paper", "--tol", "0", "--resume", "--max-iter"
    assert not train(*flags, "3")["converged"]
    messages = capsys.readouterr().err
    assert "starting afresh" in messages
    assert "stopped after 3 iterations" in messages
    assert train(*flags, "5", "--sigma", "0.05")["iterations"] == 5
    assert "Resumed from iteration 3" in capsys.readouterr().out
    train(*flags, "7", "--sigma", "0.1", status=1)
    assert "--sigma was [0.05] and is now [0.1]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sigma", "-1"], "sigma must be"),
        (["--sigma", "0"], "nothing to learn"),
        (["--sigma", "1", "2", "3"], "LOW HIGH"),
        (["--sigma", "0.1", "--noisy", "."], "only one"),
        (["--lam", "0"], "lam must be positive"),
        (["--patch-size", "64"], "smaller than a patch"),
        (["--max-patches", "0"], "max_patches"),
        (["--validation", "1"], "between 0 and 1"),
        (["--memory-budget", "-1"], "memory_budget"),
        (["--timeout", "0"], "--timeout"),
        (["--device", "cuda:99"], "CUDA"),
        (["--data", "empty"], "no usable image"),
        (["--data", "single"], "at least two"),
        (["--out", "single/0.png"], "is a file"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(
    flags, message, train, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    draw(tmp_path / "empty", count=0)
    draw(tmp_path / "single", count=1)
    before = contents(tmp_path)
    train(*flags, status=1)
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.skipif(os.name == "nt", reason="Windows has no fixed name for its loopback interface")
def test_torchrun_gives_the_model_of_one_process(train, tmp_path):
    flags = ["--patch-size", "4", "--max-patches", "1001", "--tol", "1e-7"]
    alone = train(*flags)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", str(SCRIPT), *flags]
    command += ["--data", "clean", "--out", "shared", "--device", "cpu"]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == 1
    writers = {x.name.split(".")[-2] for x in (tmp_path / "shared").rglob("events.out.tfevents.*")}
    assert len(writers) == 1  # That part of the name is the process.
    shared = json.loads((tmp_path / "shared/metrics.json").read_text())
    assert shared["objective"] == pytest.approx(alone["objective"], rel=1e-4)
    assert shared["mse_u"] == pytest.approx(alone["mse_u"], rel=2e-3)


@pytest.mark.parametrize("width", [0, 8])
def test_the_second_stage_is_reported_beside_the_first(train, tmp_path, monkeypatch, width):
    monkeypatch.setattr("tv_param.training.run.stages.BATCH_PIXELS", 2048)
    flags = [
        "--model",
        "adaptive",
        "--objective",
        "gap",
        "--patch-size",
        "16",
        "--width",
        str(width),
    ]
    metrics = train(*flags, "--refine-steps", "120")
    first, second, *_ = (stage["mse_u"] for stage in metrics["stages"].values())
    assert second < metrics["best_constant"]["mse_u"]
    assert metrics["mse_u"] == min(first, second) != max(first, second)
    assert list((tmp_path / "out/run-001/refinement").glob("events.*"))
    assert train(*flags, "--refine-steps", "120", "--resume")["stages"] == metrics["stages"]


def test_learned_features_need_the_second_stage(train, tmp_path, capsys):
    train("--model", "adaptive", "--width", "8", status=1)
    assert "--refine-steps" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
