import re
from types import SimpleNamespace

import pytest
import torch

from tv_param.cli import main
from tv_param.cli.check import command, system
from tv_param.rof.backends import cpu as solver_kernels
from tv_param.training.kernels import cpu as training_kernels

FLAGS = ["check", "--device", "cpu", "--size", "16"]


def test_sound_kernels_pass_and_are_timed(monkeypatch, capsys):
    monkeypatch.setattr(command, "_TIMED_SECONDS", 0)
    assert main(FLAGS) == 0
    out, err = capsys.readouterr()
    assert f"torch {torch.__version__}" in out
    assert "The numba back end on cpu" in out
    assert re.search(r"^Numba cache: .*kernels: \d+$", out, re.M)
    assert re.search(r"numba +[\d.]+ +[\d.]+\n +torch +[\d.]+ +[\d.]+\n", out)
    assert err == ""


def test_a_wrong_kernel_and_a_crashing_one_are_named(monkeypatch, capsys):
    def weaker(problem, *arguments, **options):
        return solve(problem._replace(weight=0.8 * problem.weight), *arguments, **options)

    solve = solver_kernels.solve
    monkeypatch.delattr(solver_kernels, "solve_directly")
    monkeypatch.setattr(solver_kernels, "solve", weaker)
    monkeypatch.setattr(training_kernels, "distance", lambda *_: 1 / 0)
    assert main(FLAGS) == 1
    rows = re.findall(r"^  .* (ok|FAILED) +(\w+)", capsys.readouterr().out, re.M)
    assert [cause for verdict, cause in rows[:7] if verdict == "FAILED"] == (
        ["differs"] * 5 + ["ZeroDivisionError"] * 2
    )


@pytest.mark.parametrize("obstacle", [None, "this GPU is too old for Triton"])
def test_a_gpu_is_described_with_what_triton_needs(obstacle, tmp_path, monkeypatch):
    gpu = SimpleNamespace(name="Model 1", major=6, minor=1, total_memory=8e9)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)
    monkeypatch.setattr(system, "triton_obstacle", lambda _: obstacle)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    (tmp_path / "a.cubin").touch()
    lines = dict(system.describe())
    assert lines["cuda:0"].startswith("Model 1, capability 6.1, 8 GB")
    assert lines["cuda:0"].endswith(obstacle or "Triton works")
    assert lines["Triton cache"] == f"{tmp_path}, kernels: 1"
