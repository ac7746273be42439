import re
from itertools import pairwise
from pathlib import Path

import cvxpy as cp
import pytest
import torch

from tv_param import ConvergenceWarning
from tv_param.optim import CompositeProblem, hpgcg


def least_squares(seed, rows=12, columns=6):
    generator = torch.Generator().manual_seed(seed)
    R = torch.randn(rows, columns, generator=generator, dtype=torch.float64)
    return R, torch.randn(rows, generator=generator, dtype=torch.float64)


def shrink(x, amount):
    return x.sign() * (x.abs() - amount).clamp(min=0)


def iterates(problem, start, count):
    seen = []
    with pytest.warns(ConvergenceWarning, match=f"after {count} iterations"):
        result = hpgcg(problem, start, tol=0, max_iter=count, callback=seen.append)
    assert (result.converged, result.iterations) == (False, count)
    assert result.residuals == [state.residual for state in seen]
    return seen


@pytest.mark.parametrize("seed", range(3))
def test_a_multiple_of_the_identity_gives_forward_backward(seed):
    R, q = least_squares(seed)
    L = torch.linalg.matrix_norm(R, 2) ** 2
    problem = CompositeProblem(
        grad_f=lambda u: R.T @ (R @ u - q),
        argmin=lambda u, gradient: shrink(u - gradient / L, 0.5 / L),
        D_f=lambda u, v: L / 2 * (u - v).square().sum(),
        g=lambda u: 0.5 * u.abs().sum(),
        P=lambda u: L * u,
    )
    u = torch.zeros(6, dtype=torch.float64)
    for state in iterates(problem, u, 10):
        torch.testing.assert_close(state.point, u, rtol=0, atol=1e-10)
        u = shrink(u - R.T @ (R @ u - q) / L, 0.5 / L)


@pytest.mark.parametrize("seed", range(3))
def test_no_proximal_term_gives_frank_wolfe(seed):
    R, q = least_squares(seed)
    problem = CompositeProblem(
        grad_f=lambda u: R.T @ (R @ u - q),
        argmin=lambda u, gradient: -0.5 * gradient.sign(),
        D_f=lambda u, v: (R @ (u - v)).square().sum() / 2,
    )
    u = torch.zeros(6, dtype=torch.float64)
    for state in iterates(problem, u, 10):
        torch.testing.assert_close(state.point, u, rtol=0, atol=1e-10)
        direction = -0.5 * (R.T @ (R @ u - q)).sign() - u
        assert state.residual == pytest.approx(((q - R @ u) @ (R @ direction)).item())
        u = u + (state.residual / (R @ direction).square().sum()).clamp(max=1) * direction


@pytest.mark.parametrize("seed", range(3))
def test_a_singular_proximal_term_descends_to_the_optimum(seed):
    """Three coordinates have an l1 penalty and proximal steps; three lie in a box and have none."""
    R, q = least_squares(seed)
    mask = torch.tensor([10.0, 10, 10, 0, 0, 0], dtype=torch.float64)
    problem = CompositeProblem(
        grad_f=lambda u: R.T @ (R @ u - q),
        argmin=lambda u, d: torch.cat([shrink(u[:3] - d[:3] / 10, 0.1), -0.05 * d[3:].sign()]),
        D_f=lambda u, v: (R @ (u - v)).square().sum() / 2,
        g=lambda u: u[:3].abs().sum(),
        P=lambda u: mask * u,
    )
    values = []

    def record(state):
        values.append((R @ state.point - q).square().sum() / 2 + state.point[:3].abs().sum())

    result = hpgcg(problem, torch.zeros(6, dtype=torch.float64), tol=1e-4, callback=record)

    x = cp.Variable(6)
    objective = cp.sum_squares(R.numpy() @ x - q.numpy()) / 2 + cp.norm1(x[:3])
    optimum = cp.Problem(cp.Minimize(objective), [cp.abs(x[3:]) <= 0.05]).solve(cp.CLARABEL)
    assert result.converged
    assert values[-1] == pytest.approx(optimum, abs=5e-4)
    assert all(after <= before + 1e-12 for before, after in pairwise(values))


def linear_on_a_box(**changes):
    parts = {
        "grad_f": torch.ones_like,
        "argmin": lambda u, gradient: -gradient.sign(),
        "D_f": lambda u, v: 0.0,
    }
    return CompositeProblem(**parts | changes)


def test_zero_curvature_takes_the_whole_step():
    result = hpgcg(linear_on_a_box(), torch.zeros(2), first_iteration=7)
    assert (result.point.tolist(), result.iterations, result.residuals) == ([-1, -1], 8, [2, 0])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"tol": -1}, "tol"),
        ({}, {"tol": float("nan")}, "tol"),
        ({}, {"max_iter": -1}, "max_iter"),
        ({}, {"max_iter": 1.5}, "max_iter"),
        ({"grad_f": lambda u: u / 0}, {}, "residual D is nan at iteration 0"),
        ({"D_f": lambda u, v: float("inf")}, {}, "D_f is inf"),
        ({"argmin": lambda u, gradient: gradient[:1]}, {}, r"argmin returned shape \(1,\)"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        hpgcg(linear_on_a_box(**changes), torch.zeros(2), **options)


def test_the_manuals_example_reaches_the_optimum():
    page = (Path(__file__).parents[2] / "docs/hpgcg.md").read_text(encoding="utf-8")
    names = {}
    with torch.random.fork_rng():
        exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    M, radius, mu = names["M"].numpy(), names["radius"], names["mu"]
    low, sparse = cp.Variable(M.shape), cp.Variable(M.shape)
    objective = cp.sum_squares(low + sparse - M) / 2 + mu * cp.sum(cp.abs(sparse))
    optimum = cp.Problem(cp.Minimize(objective), [cp.normNuc(low) <= radius]).solve(cp.CLARABEL)
    low.value, sparse.value = names["result"].point.numpy()
    assert names["result"].converged
    assert objective.value == pytest.approx(optimum, rel=1e-3)
    assert (abs(sparse.value) > 1).tolist() == (names["spikes"] != 0).tolist()


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e6])
def test_an_oracle_with_the_wrong_sign_is_an_error(scale):
    b = scale * torch.tensor([3.0, 0.5, -2.0])
    problem = CompositeProblem(
        grad_f=lambda u: u - b,
        argmin=lambda u, gradient: scale * gradient.sign(),
        D_f=lambda u, v: (u - v).square().sum() / 2,
    )
    with pytest.raises(ValueError, match="cannot be negative"):
        hpgcg(problem, torch.zeros(3))


def test_complex_points_reach_the_projection_onto_the_unit_discs():
    b = torch.tensor([3j, 0.5 - 0.5j, -3 + 4j])
    problem = CompositeProblem(
        grad_f=lambda u: u - b,
        argmin=lambda u, gradient: (v := u - gradient / 2) / v.abs().clamp_min(1),
        D_f=lambda u, v: (u - v).abs().square().sum() / 2,
        P=lambda u: 2 * u,
    )
    found = hpgcg(problem, torch.zeros_like(b), tol=1e-7).point
    torch.testing.assert_close(found, b / b.abs().clamp_min(1), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="start at a complex one"):
        hpgcg(problem, torch.zeros(3))
