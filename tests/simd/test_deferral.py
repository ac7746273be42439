"""The first call: when kernels compile, and that results do not depend on it."""

import os
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import tv_param
from tv_param.rof.backends import deferring
from tv_param.rof.problem import ROFProblem
from tv_param.simd import deferral
from tv_param.simd.deferral import compiling_at_once, defer
from tv_param.simd.threads import run_all

JOBS = """
import numpy as np, torch, tv_param
clean = np.kron(np.eye(2), np.ones((24, 24)))[..., None]
noisy = np.random.default_rng(0).normal(clean, 0.1, (48, 48, 3)).astype(np.float32)
image = torch.tensor(noisy[..., 0], requires_grad=True)
tv_param.tv_denoise(image, 0.1).square().sum().backward()
results = {"auto": tv_param.denoise(noisy, channel_axis=-1), "gradient": image.grad.numpy()}
"""


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Calling it forgets what only this process knows."""
    monkeypatch.setattr(deferral, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(deferral, "_account", cache(deferral._Account))
    return deferral._account.cache_clear


def new_kernel():
    return numba.njit(lambda: 1)


def which(kernel, share):
    """What runs, if plain code would take this share of the patience."""
    return defer(
        lambda: kernel() and "compiled", lambda: "plain", lambda: share * deferral._PATIENCE
    )


def test_small_jobs_run_plain_until_processes_have_together_lost_a_compilations_time(new_process):
    kernel, taken = new_kernel(), []
    for _ in range(4):
        new_process()
        taken.append(which(kernel, 0.3))
    assert taken == ["plain"] * 3 + ["compiled"]
    assert which(new_kernel(), 0) == "compiled"
    new_process()
    assert [which(kernel, 0), which(new_kernel(), 0.3)] == ["compiled", "plain"]


def test_a_long_job_compiles_at_once(new_process):
    with compiling_at_once():
        assert which(new_kernel(), 0) == "compiled"
    assert [which(new_kernel(), share) for share in (0, 1)] == ["plain", "compiled"]


@pytest.mark.parametrize(
    ("side", "tol", "compiles"), [(256, 1e-3, False), (256, 1e-6, True), (4096, 1e-3, True)]
)
def test_a_solve_is_long_by_its_size_or_its_tolerance(
    side, tol, compiles, new_process, monkeypatch
):
    kernel = new_kernel()
    monkeypatch.setattr(deferring.cpu, "solve", lambda *_: kernel() and "compiled")
    monkeypatch.setattr(deferring.reference, "solve", lambda *_: "plain")
    problem = ROFProblem(torch.zeros(()).expand(1, 3, side, side), torch.full((1, 1, 1, 1), 0.1))
    taken = deferring.solve(problem, np.full(1, 50_000), np.full(1, tol), False)
    assert taken == ("compiled" if compiles else "plain")


def test_a_process_that_can_keep_no_account_counts_by_itself(new_process, full_disk):
    kernel = new_kernel()
    with full_disk(0):
        taken = [which(kernel, 0.4) for _ in range(3)]
    assert taken == ["plain", "plain", "compiled"]


def test_a_helping_thread_compiles_nothing_either(new_process):
    kernel, begun = new_kernel(), threading.Event()
    tasks = [lambda: begun.wait(60), lambda: (begun.set(), kernel())]
    assert which(lambda: run_all(tasks), 0) == "plain"
    assert not kernel.signatures


@pytest.mark.parametrize("setting", [{}, {"NUMBA_DISABLE_JIT": "1"}], ids=["cold", "disabled"])
def test_a_first_job_compiles_nothing_and_agrees_with_the_kernels(setting, tmp_path):
    environment = (
        os.environ
        | setting
        | {
            "PYTHONPATH": str(Path(tv_param.__file__).parents[1]),
            "NUMBA_CACHE_DIR": str(tmp_path),
            "TV_PARAM_BACKEND": "auto",
        }
    )
    program = JOBS + "np.savez('results', **results)"
    subprocess.run(
        [sys.executable, "-Werror", "-c", program], cwd=tmp_path, env=environment, check=True
    )
    assert not list(tmp_path.rglob("*.nbc"))
    own = {}
    exec(JOBS, own)
    with np.load(tmp_path / "results.npz") as plain:
        errors = {key: np.sqrt(np.mean((plain[key] - x) ** 2)) for key, x in own["results"].items()}
    # Each is within tol of the exact solution, and each gradient within 2 % of the exact one.
    assert errors["auto"] < 2e-3 * np.ptp(own["noisy"])
    assert errors["gradient"] < 0.04 * own["image"].grad.square().mean().sqrt()


def test_the_quadratic_model_trains_without_numba_s_compiler():
    program = """if True:
        import torch, tv_param
        clean = torch.rand(400, 1, 1, 1).expand(-1, 1, 6, 6)
        trainer = tv_param.HPGCGTrainer(tv_param.QuadraticAlphaPredictor(6), penalty=1e-3)
        assert trainer.fit([(clean + 0.05 * torch.randn_like(clean), clean)]).converged
    """
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "TV_PARAM_BACKEND": "auto"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
