"""The Triton back end: on a GPU where there is one, and otherwise in Triton's interpreter.

Triton chooses between the two when it is imported, so the interpreter gets its own process.
"""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.rof.backends.agreement import assert_agrees, make_problem
from tests.rof.problems import blocks, rms, weight_map
from tv_param import solve_rof, tv_denoise
from tv_param.rof import relax
from tv_param.rof.backends import select_backend, triton_obstacle

pytest.importorskip("triton")
gpu = select_backend(torch.device("cpu"), "triton")

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if INTERPRETED else "cuda"
needs_gpu = pytest.mark.skip(reason="needs a GPU") if INTERPRETED else pytest.mark.gpu
starts_process = pytest.mark.skipif(INTERPRETED, reason="runs from the main process")


class TestKernels:
    pytestmark = [] if INTERPRETED else [pytest.mark.gpu]

    @pytest.mark.parametrize(
        ("shape", "mapped", "linear", "dtype"),
        [
            ((2, 1, 17, 3), False, False, torch.float32),
            ((1, 2, 5, 67), True, False, torch.float64),
            ((1, 1, 1, 1), True, False, torch.float32),
            ((1, 1, 9, 1), False, False, torch.float64),
            ((2, 2, 2, 3, 4), True, False, torch.float32),
            ((2, 3, 4, 5), True, True, torch.float32),
            ((1, 1, 3, 9, 17), True, True, torch.float64),
        ],
    )
    def test_agrees_with_the_reference(self, shape, mapped, linear, dtype):
        problem = make_problem(shape, mapped=mapped, linear=linear, dtype=dtype, device=DEVICE)
        assert_agrees(gpu, problem, 2, 1e-9)

    @pytest.mark.parametrize(
        ("shape", "mapped", "linear"),
        [
            ((2, 1, 5, 6), False, False),
            ((2, 2, 2, 3, 4), True, False),
            ((2, 1, 2, 3, 4), True, True),
            ((1, 2, 4, 5), False, True),
        ],
    )
    def test_agrees_with_a_weight_for_each_axis(self, shape, mapped, linear):
        problem = make_problem(shape, mapped=mapped, linear=linear, isotropic=False, device=DEVICE)
        assert_agrees(gpu, problem, 2, 1e-9)

    @pytest.mark.parametrize(
        ("shape", "options"),
        [
            ((1, 1, 37, 70), {"mapped": True}),
            ((1, 1, 37, 70), {"mapped": True, "linear": True, "isotropic": False}),
            ((2, 3, 35, 9), {"isotropic": False}),
            ((1, 3, 19, 35), {"linear": True}),
            ((1, 2, 1, 300), {"mapped": True, "dtype": torch.float64}),
            ((1, 1, 1, 500), {"linear": True}),
            ((2, 5, 9, 33), {"linear": True}),
        ],
    )
    def test_agrees_across_tiles_that_do_not_divide_it(self, shape, options):
        problem = make_problem(shape, device=DEVICE, **options)
        assert_agrees(gpu, problem, 7 if shape[1] < 5 else 3, 1e-9)

    @pytest.mark.parametrize("shape", [(3, 1, 6, 7), (2, 1, 5, 66), (2, 1, 2, 3, 4)])
    @pytest.mark.parametrize("stage", ["solving", "polishing", "linear"])
    def test_each_sample_stops_where_the_reference_stops_it(self, shape, stage):
        problem = make_problem(shape, linear=stage == "linear", dtype=torch.float64, device=DEVICE)
        targets = np.array([1e-1, 1e-5, 2e-3][: shape[0]])
        found = assert_agrees(gpu, problem._replace(polishing=stage == "polishing"), 30, targets)
        assert found.iterations.max() > 20

    def test_a_signal_takes_more_iterations_than_its_halo_is_wide(self):
        problem = make_problem((1, 1, 1, 150), dtype=torch.float64, device=DEVICE)
        assert_agrees(gpu, problem, 18, 1e-9)

    def test_a_fixed_count_needs_no_check(self):
        for shape in (2, 1, 6, 7), (1, 1, 5, 66), (1, 1, 2, 3, 4):
            assert_agrees(gpu, make_problem(shape, device=DEVICE), 6, None)

    def test_the_certificate_agrees_with_cvxpy(self):
        cvxpy = pytest.importorskip("cvxpy")
        noisy = blocks(1, 1, 4, 70, dtype=torch.float64)
        u, values = cvxpy.Variable((4, 70)), noisy[0, 0].numpy()
        variation = sum(cvxpy.sum(cvxpy.abs(cvxpy.diff(u, axis=axis))) for axis in (0, 1))
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u - values) / 2 + 0.05 * variation)).solve()
        found = solve_rof(noisy.to(DEVICE), 0.05, 3e-3, isotropic=False, backend="triton")
        assert found.converged
        assert rms(found.image.cpu() - torch.from_numpy(u.value)) <= found.error.cpu() < 0.01

    def test_the_first_trial_passes(self):
        assert triton_obstacle(torch.device(DEVICE)) is None

    def test_a_stopped_sample_is_frozen(self):
        problem = make_problem((3, 1, 5, 6), device=DEVICE)
        found = assert_agrees(gpu, problem, 17, np.array([10, 1e-2, 1e-9]))
        assert found.iterations.tolist() == [0, 16, 17]

    def test_both_passes_through_the_public_function(self):
        results = []
        for backend in "triton", "torch":
            noisy = blocks(1, 1, 4, 5).to(DEVICE).requires_grad_()
            alpha = weight_map(noisy, 0.01, 0.02).requires_grad_()
            image = tv_denoise(noisy, alpha, tol=1e-2, backend=backend)
            results.append((image, *torch.autograd.grad(image.square().sum(), (noisy, alpha))))
        assert_close(*results)


@starts_process
def test_kernels_in_the_interpreter():
    # The warning comes from within the interpreter of Triton 3.6.
    flags = "-q", "-pno:cacheprovider", "-Wignore:Conversion of an array:DeprecationWarning"
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", *flags, f"{__file__}::TestKernels"],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert "skipped" not in finished.stdout


@starts_process
def test_kernels_compile_for_ampere_and_hopper(tmp_path, request):
    finished = subprocess.run(
        [sys.executable, "-m", "tests.rof.backends.compile_gpu"],
        cwd=request.config.rootpath,
        env=os.environ | {"TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert {" ".join(line.split()[:3]) for line in finished.stdout.splitlines()} == {
        f"{kernel} sm_{capability} spills=0"
        for kernel in ("solve_tiles", "decide", "iterate", "sum_errors")
        for capability in (80, 90)
    }


@starts_process
def test_cpu_tensors_are_refused():
    with pytest.raises(ValueError, match="takes CUDA tensors"):
        tv_denoise(blocks(1, 1, 4, 5), 0.1, backend="triton")


@needs_gpu
@pytest.mark.parametrize("shape", [(3, 1, 301, 517), (2, 3, 130, 70), (1, 2, 20, 33, 47)])
def test_cuda_matches_the_cpu_and_repeats_itself(shape):
    noisy = blocks(*shape)
    alpha = weight_map(noisy)
    expected = solve_rof(noisy, alpha)
    found, again = (solve_rof(noisy.cuda(), alpha.cuda()) for _ in range(2))
    assert all(field.is_cuda for field in found)
    assert (rms(found.image.cpu() - expected.image) <= expected.error).all()
    assert_close(again, found, atol=0, rtol=0)


@needs_gpu
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_iterations_do_not_wait_for_the_host():
    problem = make_problem((4, 1, 32, 32), device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        image = relax(problem.data, problem.weight, problem.start, 50)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert image.isfinite().all()


@needs_gpu
def test_offsets_beyond_32_bits():
    if torch.cuda.mem_get_info()[0] < 70e9:
        pytest.skip("needs 70 GB on the GPU")
    small = blocks(1, 1, 1024, 1024).cuda()
    noisy, alpha = small.repeat(1025, 1, 1, 1), torch.full((1025, 1, 1, 1), 0.1, device="cuda")
    image = relax(noisy, alpha, noisy.new_zeros(1025, 1, 2, 1024, 1024), 3)
    assert torch.equal(image[-1], image[0])
