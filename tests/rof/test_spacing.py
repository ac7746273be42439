"""Unequal spacings, against closed forms, CVXPY and finite differences."""

import io
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, exact_solution, rms, weight_map
from tv_param import solve_rof, tv_denoise
from tv_param.rof.operators import divergence, magnitude

backends = pytest.mark.parametrize("backend", ["numba", "torch"])


@backends
@pytest.mark.parametrize("axis", [0, 1])
def test_a_step_moves_by_alpha_over_its_length(backend, axis):
    spacing, sides = (4.0, 0.5), torch.tensor([0.0] * 3 + [1.0] * 5)
    shift = 0.2 / spacing[axis] * torch.tensor([1 / 3] * 3 + [-1 / 5] * 5)
    step, expected = (x.expand(6, -1).movedim(1, axis) for x in (sides, sides + shift))
    found = tv_denoise(step, 0.2, tol=1e-5, spacing=spacing, backend=backend)
    assert_close(found, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize(
    ("shape", "spacing", "coupled"),
    [
        ((2, 1, 9, 19), (0.7, 3.0), True),
        ((1, 3, 7, 6), (2.0, 1.0), False),
        ((1, 2, 4, 5, 6), (2.0, 0.5, 0.5), True),
        ((1, 2, 5, 3, 4), (1.0, 1e4, 2.0), True),
        ((1, 2, 1, 6, 7), (1e-9, 2.0, 1.0), True),
    ],
)
def test_solution_and_dual_match_cvxpy_within_the_certificate(shape, spacing, coupled):
    noisy = blocks(*shape)
    alpha = weight_map(noisy)
    exact = exact_solution(noisy, alpha, coupled, spacing)
    for backend in "numba", "torch":
        options = {"coupled": coupled, "spacing": spacing, "backend": backend}
        for tol in 3e-2, 5e-4:
            result = solve_rof(noisy, alpha, tol, **options)
            assert (rms(result.image - exact) <= result.error).all()
        assert_close(result.image, noisy + divergence(result.dual, spacing))
        assert (magnitude(result.dual[:, : None if coupled else 1]) <= alpha * (1 + 1e-6)).all()
        assert not solve_rof(noisy, alpha, dual=result.dual, **options).iterations.any()


@backends
@pytest.mark.parametrize("factor", [1e-30, 1e-6, 3e4, 1e30])
def test_scaling_alpha_and_spacing_together_scales_only_the_dual(backend, factor):
    def passes(factor):
        noisy = blocks(1, 1, 12, 13)
        noisy[..., 5, 5] = 30  # The tolerance then follows α.
        leaves = noisy.requires_grad_(), torch.tensor(0.1 * factor, requires_grad=True)
        result = solve_rof(*leaves, spacing=(2 * factor, factor), backend=backend)
        for_noisy, for_alpha = torch.autograd.grad(result.image, leaves, blocks(1, 1, 12, 13))
        return result.image, result.dual / factor, result.iterations, for_noisy, for_alpha * factor

    assert_close(passes(factor), passes(1.0), atol=1e-3, rtol=1e-3)


@backends
def test_a_spacing_beyond_the_dtype_flattens_or_changes_nothing(backend):
    noisy = blocks(1, 1, 9, 10)
    flat = solve_rof(noisy, 0.1, spacing=(1e-60, 5e-60), backend=backend)
    assert_close(flat.image, noisy.mean().expand_as(noisy))
    assert flat.iterations == 0
    assert torch.equal(tv_denoise(noisy, 0.1, spacing=(1e60, 5e60), backend=backend), noisy)


def test_a_weight_that_flattens_only_the_fine_axis_is_not_taken_for_flat():
    noisy = blocks(1, 1, 9, 10)
    result = solve_rof(noisy, 8.0, spacing=(100, 1))
    assert rms(result.image - exact_solution(noisy, 8.0, spacing=(100, 1))) <= result.error
    assert result.image.std() > 0.02


def test_a_coarse_start_keeps_the_spacing():
    noisy, spacing = blocks(1, 1, 101, 115), (0.2, 0.1)
    quick = solve_rof(noisy, 0.08, spacing=spacing)
    plain = solve_rof(noisy, 0.08, spacing=spacing, dual=torch.zeros_like(quick.dual))
    assert rms(quick.image - plain.image) <= quick.error
    assert quick.iterations < 0.8 * plain.iterations


@pytest.mark.parametrize(
    ("shape", "spacing", "coupled", "backend"),
    [
        ((2, 1, 7, 8), (0.5, 1.5), True, "numba"),
        ((1, 3, 5, 6), (3.0, 0.8), False, "numba"),
        ((1, 2, 3, 4, 5), (2.0, 0.5, 0.7), True, "torch"),
    ],
)
def test_gradients_match_finite_differences(shape, spacing, coupled, backend):
    noisy = blocks(*shape, dtype=torch.float64)
    inputs = noisy.requires_grad_(), weight_map(noisy, 0.04, 0.08).requires_grad_()

    def denoise(noisy, alpha):
        return tv_denoise(noisy, alpha, 1e-7, coupled=coupled, spacing=spacing, backend=backend)

    assert torch.autograd.gradcheck(denoise, inputs, eps=1e-4, rtol=2e-3, fast_mode=True)


class Stretched(torch.nn.Module):
    def forward(self, noisy):
        return tv_denoise(noisy, 0.1, spacing=(2, 0.5))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_compilers_and_transforms_keep_the_spacing():
    noisy, module, file = blocks(2, 1, 6, 7).requires_grad_(), Stretched(), io.BytesIO()
    torch.export.save(torch.export.export(module, (noisy.detach(),)), file)
    (expected,) = torch.autograd.grad(module(noisy).square().sum(), noisy)
    for other in (
        torch.export.load(io.BytesIO(file.getvalue())).module(),
        torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager"),
        torch.vmap(module),
    ):
        assert_close(torch.autograd.grad(other(noisy).square().sum(), noisy)[0], expected)
    assert_close(torch.vmap(torch.func.grad(lambda x: module(x).square().sum()))(noisy), expected)


@pytest.mark.parametrize("kind", [list, np.array, np.float32, torch.tensor])
def test_any_sequence_of_numbers_serves(kind):
    noisy = blocks(1, 1, 6, 7)
    assert torch.equal(tv_denoise(noisy, 0.1, spacing=kind([2, 0.5])), Stretched()(noisy))
    assert torch.equal(tv_denoise(noisy, 0.1, spacing=kind([1, 1])), tv_denoise(noisy, 0.1))


@pytest.mark.parametrize(
    ("spacing", "error", "message"),
    [
        (2.0, TypeError, "sequence of 2 numbers"),
        ("12", TypeError, "sequence of 2 numbers"),
        ((1, None), TypeError, "sequence of 2 numbers"),
        (torch.tensor(1.0), TypeError, "sequence of 2 numbers"),
        (torch.ones(2, requires_grad=True), TypeError, "no gradient"),
        ((1, 1, 1), ValueError, "each of the 2 spatial axes"),
        ((1, 0), ValueError, "positive and finite"),
        ((-1, 1), ValueError, "positive and finite"),
        ((1, math.nan), ValueError, "positive and finite"),
        ((math.inf, 1), ValueError, "positive and finite"),
        ((1e-9, 1e9), ValueError, "more than a factor"),
    ],
)
def test_a_bad_spacing_is_refused(spacing, error, message):
    with pytest.raises(error, match=message):
        tv_denoise(blocks(3, 1, 4, 5), 0.1, spacing=spacing)
