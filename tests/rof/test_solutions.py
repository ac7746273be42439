"""The solver against closed forms and CVXPY, and its certificate against the true error."""

import math
import warnings

import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, exact_anisotropic, exact_solution, rms, spread, weight_map
from tv_param import ConvergenceWarning, solve_rof, tv_denoise
from tv_param.rof import relax
from tv_param.rof.operators import divergence, gradient, inner, magnitude

backends = pytest.mark.parametrize("backend", ["numba", "torch"])


@backends
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("height", [1, 5])
def test_each_side_of_a_step_moves_by_alpha_over_its_width(backend, transposed, height):
    step = torch.tensor([0.0] * 3 + [1.0] * 17).expand(height, -1)
    expected = torch.tensor([0.3 / 3] * 3 + [1 - 0.3 / 17] * 17).expand(height, -1)
    if transposed:
        step, expected = step.T, expected.T
    assert_close(tv_denoise(step, 0.3, tol=1e-5, backend=backend), expected, atol=2e-5, rtol=0)


@backends
def test_coupled_channels_shrink_a_jump_along_its_direction(backend):
    pair = torch.tensor([[[0.0, 3.0]], [[0.0, 4.0]]])
    coupled = torch.tensor([[[0.3, 2.7]], [[0.4, 3.6]]])
    apart = torch.tensor([[[0.5, 2.5]], [[0.5, 3.5]]])
    assert_close(tv_denoise(pair, 0.5, backend=backend), coupled, atol=1e-3, rtol=0)
    assert_close(tv_denoise(pair, 0.5, coupled=False, backend=backend), apart, atol=1e-3, rtol=0)


@backends
def test_a_corner_spike_loses_alpha_root_two(backend):
    spike = torch.tensor([[1.0, 0.0], [0.0, 0.0]])
    loss = 0.1 * math.sqrt(2)
    expected = torch.tensor([[1 - loss, loss / 3], [loss / 3, loss / 3]])
    assert_close(tv_denoise(spike, 0.1, tol=1e-5, backend=backend), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize(
    ("shape", "mapped", "coupled"),
    [
        ((2, 1, 9, 19), False, True),
        ((2, 1, 11, 8), True, True),
        ((1, 3, 7, 9), False, True),
        ((1, 5, 6, 7), True, True),
        ((2, 3, 7, 6), True, False),
        ((1, 2, 4, 5, 6), False, True),
        ((1, 2, 5, 3, 4), True, True),
    ],
)
def test_solution_matches_cvxpy_within_its_certificate(shape, mapped, coupled):
    noisy = blocks(*shape)
    alpha = weight_map(noisy) if mapped else 0.1
    exact = exact_solution(noisy, alpha, coupled)
    for backend in "numba", "torch":
        for tol in 3e-2, 1e-3, 3e-4:
            result = solve_rof(noisy, alpha, tol, coupled=coupled, backend=backend)
            assert result.converged.all()
            assert (rms(result.image - exact) <= result.error).all()
            assert (result.error <= tol * spread(noisy)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tight_tolerance_is_met(dtype):
    noisy = blocks(1, 1, 8, 9, dtype=dtype)
    result = solve_rof(noisy, 0.1, tol=1e-6)
    assert result.image.dtype == result.dual.dtype == result.error.dtype == dtype
    assert result.error <= 1e-6 * spread(noisy)
    assert rms(result.image - exact_solution(noisy, 0.1)) < 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_the_certificate_holds_wherever_the_iteration_is_cut_off(seed):
    noisy = blocks(1, 1, 10, 12, noise=0.3 / (1 + seed), seed=seed)
    alpha = weight_map(noisy, 0, 0.02 * 3**seed, seed)
    exact = exact_solution(noisy, alpha)
    for max_iter in 1, 3, 10, 40:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve_rof(noisy, alpha, tol=1e-4, max_iter=max_iter)
        assert rms(result.image - exact) <= result.error


@backends
@pytest.mark.parametrize("shape", [(3, 1, 20, 37), (2, 3, 9, 17), (1, 2, 5, 6, 7)])
def test_the_dual_proves_the_reported_error(backend, shape):
    noisy = blocks(*shape)
    alpha = weight_map(noisy)
    result = solve_rof(noisy, alpha, backend=backend)
    dual = result.dual.double()
    image = noisy + divergence(dual)
    assert_close(result.image, image.float(), atol=1e-6, rtol=0)
    assert (magnitude(dual) <= alpha * (1 + 1e-6)).all()
    gap = (alpha * magnitude(gradient(image)) - inner(dual, gradient(image))).flatten(1).sum(1)
    assert_close(result.error, (gap / noisy[0].numel()).sqrt().float(), atol=0, rtol=0.02)


def test_one_dimensional_alpha_means_one_value_a_sample():
    noisy, alpha = blocks(3, 1, 3, 3), torch.tensor([0.0, 0.03, 0.2])
    exact = exact_solution(noisy, alpha.view(3, 1, 1, 1))
    assert_close(tv_denoise(noisy, alpha), exact.float(), atol=2e-3, rtol=0)


@backends
@pytest.mark.parametrize("coupled", [True, False])
def test_a_converged_dual_needs_no_more_iterations(backend, coupled):
    noisy = blocks(2, 3, 12, 13)
    first = solve_rof(noisy, 0.1, tol=5e-4, coupled=coupled, backend=backend)
    kept = first.dual.clone()
    again = solve_rof(noisy, 0.1, coupled=coupled, dual=first.dual, backend=backend)
    assert again.iterations.tolist() == [0, 0]
    assert_close(again.image, first.image)
    assert torch.equal(first.dual, kept)


@backends
@pytest.mark.parametrize("size", [1.0, 1e30])
def test_any_start_leads_to_the_solution(backend, size):
    noisy = blocks(1, 1, 9, 10)
    start = size * blocks(1, 1, 2, 9, 10, noise=1)
    result = solve_rof(noisy, 0.1, dual=start, backend=backend)
    assert rms(result.image - exact_solution(noisy, 0.1)) <= result.error


@pytest.mark.parametrize("mapped", [False, True])
def test_relax_continues_from_its_dual_and_updates_it(mapped):
    noisy = blocks(2, 1, 8, 9)
    alpha = weight_map(noisy) if mapped else torch.tensor([0.05, 0.1]).view(2, 1, 1, 1)
    exact, dual = exact_solution(noisy, alpha), torch.ones(2, 1, 2, 8, 9)
    errors = []
    for _ in range(12):
        image = relax(noisy, alpha, dual, 20)
        assert_close(image, noisy + divergence(dual))
        assert (magnitude(dual) <= alpha * (1 + 1e-6)).all()
        errors.append(rms(image - exact).max())
    assert errors[-1] < min(3e-4, errors[0] / 4)


def test_relax_takes_exactly_the_steps_asked_for():
    noisy, alpha = torch.tensor([[[[0.0, 1.0]]]]), torch.ones(1, 1, 1, 1)
    assert torch.equal(relax(noisy, alpha, torch.zeros(1, 1, 2, 1, 2), 0), noisy)
    moved = relax(noisy, alpha, torch.zeros(1, 1, 2, 1, 2), 1)
    assert_close(moved.flatten(), torch.tensor([0.225, 0.775]))


def test_relax_refuses_shapes_that_would_be_read_out_of_bounds():
    noisy, dual = blocks(2, 1, 4, 5), torch.zeros(2, 1, 2, 4, 5)
    with pytest.raises(ValueError, match="alpha of shape"):
        relax(noisy, torch.ones(2, 1, 3, 3), dual, 1)
    with pytest.raises(ValueError, match="dual must be"):
        relax(noisy, torch.ones(2, 1, 1, 1), dual[:1], 1)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    ("shape", "coupled", "spacing"),
    [
        ((2, 2, 7, 19), False, (1, 1)),
        ((2, 3, 6, 5), True, (2, 0.5)),
        ((2, 1, 3, 4, 5), True, (3, 1, 1)),
    ],
)
@pytest.mark.parametrize("kind", ["number", "one axis", "maps"])
def test_anisotropic_solutions_are_cvxpys(backend, shape, coupled, spacing, kind):
    noisy, axes = blocks(*shape), len(shape) - 2
    maps = [weight_map(noisy, seed=axis) for axis in range(axes)]
    if not coupled:
        maps[0] = torch.cat([maps[0], 3 * maps[1]], 1)
    alphas = {"number": [0.1] * axes, "one axis": [0] * (axes - 1) + [0.3], "maps": maps}[kind]
    options = {"coupled": coupled, "spacing": spacing, "backend": backend, "isotropic": False}
    result = solve_rof(noisy, 0.1 if kind == "number" else alphas, **options)
    distance = rms(result.image - exact_anisotropic(noisy, alphas, coupled, spacing))
    assert (distance <= result.error + 1e-6).all()
    assert (result.error <= 1e-3 * spread(noisy)).all()


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (2, 3, 6, 7)])
def test_each_channel_takes_its_own_weight(backend, shape):
    noisy = blocks(2, 3, 6, 7)
    alpha = blocks(*shape, noise=0) * torch.tensor([0, 0.1, 3]).view(3, 1, 1)
    result = solve_rof(noisy, alpha, coupled=False, backend=backend)
    exact = torch.cat([exact_solution(noisy[:, [c]], alpha[:, [c]]) for c in range(3)], 1)
    assert (rms(result.image - exact) <= result.error + 1e-6).all()
    assert result.converged.all()


@pytest.mark.parametrize("isotropic", [True, False])
def test_signals_are_cvxpys_and_their_dual_is_a_start(isotropic):
    signals = blocks(2, 3, 20)
    options = {"spatial_dims": 1, "spacing": [2.0], "isotropic": isotropic}
    alpha = weight_map(signals)
    result = solve_rof(signals, alpha, **options)
    assert (rms(result.image - exact_solution(signals, alpha, spacing=[2])) <= result.error).all()
    assert result.dual.shape == (2, 3, 1, 20)
    flow = result.dual[:, :, 0]
    torch.testing.assert_close(result.image, signals + (flow - flow.roll(1, 2)) / 2)
    assert solve_rof(signals, alpha, dual=result.dual, **options).iterations.tolist() == [0, 0]


def test_a_strong_anisotropic_map_takes_the_coarse_start():
    noisy = blocks(1, 1, 96, 96)
    alphas = weight_map(noisy, 0.3, 0.4), 0.5
    result = solve_rof(noisy, alphas, isotropic=False)
    cold = solve_rof(noisy, alphas, dual=torch.zeros_like(result.dual), isotropic=False)
    assert rms(result.image - cold.image) <= result.error + cold.error
    assert result.iterations < cold.iterations
