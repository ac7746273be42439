"""Each back end against the definitions. Triton runs on a GPU, or else in its interpreter."""

import os
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec

import pytest
import torch

from tv_param.rof import solve_rof
from tv_param.rof.operators import divergence, gradient, magnitude
from tv_param.training.kernels import cpu
from tv_param.training.kernels.reference import PlainPasses

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
HAS_TRITON = find_spec("triton") is not None
reference = PlainPasses()
ON_GPU = [pytest.mark.gpu, pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")]
BACKENDS = [("reference", "cpu"), ("cpu", "cpu"), pytest.param("cuda", "cuda", marks=ON_GPU)]
SHAPES = [(16, 16), (1, 1), (1, 9), (7, 1), (3, 5), (17, 19), (4, 48)]


def patches(shape, per_pixel, dtype, count=3):
    generator = torch.Generator().manual_seed(0)
    noisy = torch.rand(count, 1, *shape, generator=generator, dtype=dtype)
    weights = (count, 1, *shape) if per_pixel else (count, 1, 1, 1)
    alpha, target = 0.1 * torch.rand(2, *weights, generator=generator, dtype=dtype)
    dual = 0.05 * gradient(torch.rand(noisy.shape, generator=generator, dtype=dtype))
    noisy[0], dual[0] = 1, 0  # No gradient, so no direction for the vertex.
    return noisy, dual, alpha, target


@pytest.mark.parametrize(("name", "device"), [("cuda", "cpu")] if INTERPRETED else BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("per_pixel", [False, True])
def test_passes_follow_their_definitions(name, device, dtype, per_pixel):
    backend = (
        reference if name == "reference" else import_module(f"tv_param.training.kernels.{name}")
    )
    tolerance = 2e-5 if dtype == torch.float32 else 1e-12

    def check(actual, expected):
        torch.testing.assert_close(actual.cpu().double(), expected, rtol=tolerance, atol=tolerance)

    for shape in [(3, 1), (17, 19)] if INTERPRETED else SHAPES:
        inputs = patches(shape, per_pixel, dtype, count=2)
        noisy, dual, alpha, target = (tensor.double().clone() for tensor in inputs)
        u = noisy + divergence(dual)
        size = magnitude(gradient(u))
        gap = (alpha * size).sum((1, 2, 3)) - (dual * gradient(u)).sum((1, 2, 3, 4))
        energy = (alpha * target).sum((1, 2, 3)) + (u**2 - noisy**2).sum((1, 2, 3)) / 2
        change = (gradient(u) * (alpha / size).unsqueeze(2)).nan_to_num() - dual

        *fields, wanted = (tensor.to(device) for tensor in inputs)
        slope = torch.empty_like(wanted)
        check(backend.measure(*fields, wanted, slope), torch.stack([gap, energy], 1))
        check(slope, target - (size if per_pixel else size.sum((2, 3), keepdim=True)))
        check(backend.distance(*fields, False), change.square().sum((1, 2, 3, 4)))
        check(backend.distance(*fields, True), divergence(change).square().sum((1, 2, 3)))
        backend.advance(*fields, 0.3)
        check(fields[1], dual + 0.3 * change)


@pytest.mark.skipif(INTERPRETED or not HAS_TRITON, reason="needs Triton")
def test_triton_in_its_interpreter():
    test = f"{__file__}::test_passes_follow_their_definitions"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "4 passed" in done.stdout


@pytest.mark.parametrize(("precision", "flag"), [("fp32", False), ("fp64", True)])
def test_triton_compiles_for_a_gpu(precision, flag, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    cuda = import_module("tv_param.training.kernels.cuda")
    for kernel in (cuda._measure, cuda._vertex_change, cuda._squares):
        constants = {"PIXELS": 323, "WIDTH": 19, "BLOCK": cuda.BLOCK, kernel.arg_names[-1]: flag}
        types = {"sums": "*fp64"} | dict.fromkeys(constants, "constexpr")
        signature = {name: types.get(name, f"*{precision}") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        assert triton.compile(source, triton.backends.compiler.GPUTarget("cuda", 80, 32)).asm[
            "cubin"
        ]


@pytest.mark.parametrize("backend", [reference, cpu])
@pytest.mark.parametrize("per_pixel", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_settling_is_feasible_at_once_and_optimal_in_the_end(backend, per_pixel, shape):
    noisy, dual, alpha, _ = patches(shape, per_pixel, torch.float64)
    before, out = dual.clone(), torch.empty_like(dual)
    backend.run_dual_steps(noisy, dual, alpha, 1, out)
    assert torch.equal(dual, before)
    assert (magnitude(out) <= alpha * (1 + 1e-12)).all()
    backend.run_dual_steps(noisy, out, alpha, 2000, out)
    exact = solve_rof(noisy, alpha, tol=1e-6).image
    torch.testing.assert_close(noisy + divergence(out), exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("per_pixel", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_settling_takes_the_solvers_steps(per_pixel, shape):
    noisy, dual, alpha, _ = patches(shape, per_pixel, torch.float64)
    reference.run_dual_steps(noisy, dual, alpha, 1, dual)
    found, expected = torch.empty_like(dual), torch.empty_like(dual)
    cpu.run_dual_steps(noisy, dual, alpha, 13, found)
    reference.run_dual_steps(noisy, dual, alpha, 13, expected)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)


def test_threads_change_nothing(monkeypatch):
    noisy, dual, alpha, target = patches((16, 16), False, torch.float32, count=1001)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        out = torch.empty_like(dual)
        cpu.run_dual_steps(noisy, dual, alpha, 3, out)
        results.append(cpu.measure(noisy, out, alpha, target, torch.empty_like(target)))
    assert torch.equal(*results)
