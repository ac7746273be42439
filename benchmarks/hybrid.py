"""HPGCG's hybrid step against proximal steps on all variables, on two kinds of problem.

Each cell gives the iterations and seconds until the objective is within that share of its minimum.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import torch
from measure import print_table
from torch import Tensor
from torch.nn.functional import softshrink

from tv_param.optim import CompositeProblem, hpgcg

SHARES, PATIENCE = (1e-1, 1e-2, 1e-4), 20.0
Case = tuple[Callable[[Tensor], Tensor], Tensor, dict[str, CompositeProblem]]


def onto_simplex(values: Tensor, total: float) -> Tensor:
    ordered = values.sort(descending=True).values
    shifts = (ordered.cumsum(0) - total) / torch.arange(1, len(values) + 1)
    return (values - shifts.max()).clamp_min(0)


def low_rank_and_spikes(side: int = 1000, mu: float = 0.5) -> Case:
    """``½‖X + S − M‖² + μ‖S‖₁`` under a bound on X's nuclear norm."""
    low_rank = torch.randn(side, 2) @ torch.randn(2, side)
    target = low_rank + 10 * (torch.rand(side, side) < 0.02) + 0.1 * torch.randn(side, side)
    radius = 0.9 * torch.linalg.matrix_norm(low_rank, "nuc").item()

    def hybrid(u: Tensor, gradient: Tensor) -> Tensor:
        left, _, right = torch.svd_lowrank(gradient[0], q=6, niter=4)
        return torch.stack(
            [-radius * left[:, :1] @ right[:, :1].T, softshrink(u[1] - gradient[1], mu)]
        )

    def proximal(u: Tensor, gradient: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(u[0] - gradient[0] / 2)
        values = onto_simplex(values, radius) if values.sum() > radius else values
        return torch.stack([left * values @ right, softshrink(u[1] - gradient[1] / 2, mu / 2)])

    problem = partial(
        CompositeProblem,
        grad_f=lambda u: (u.sum(0) - target).expand_as(u),
        D_f=lambda u, v: (u - v).sum(0).square().sum() / 2,
        g=lambda u: mu * u[1].abs().sum(),
    )
    methods = {
        "Hybrid": problem(argmin=hybrid, P=lambda u: torch.stack([0 * u[0], u[1]])),
        "All proximal": problem(argmin=proximal, P=lambda u: 2 * u),
    }

    def objective(u: Tensor) -> Tensor:
        return (u.sum(0) - target).square().sum() / 2 + mu * u[1].abs().sum()

    return objective, torch.zeros(2, side, side), methods


def lasso_and_simplex(rows: int = 100, columns: int = 200, mu: float = 0.01) -> Case:
    """``½‖Bx + Cw − y‖² + μ‖x‖₁``, where w lies in the simplex."""
    matrix = torch.randn(rows, 2 * columns) / rows**0.5
    truth = torch.stack([torch.randn(columns), torch.rand(columns)]) * (
        torch.rand(2, columns) < 0.05
    )
    truth[1] /= truth[1].sum()
    target, step = matrix @ truth.flatten(), torch.linalg.matrix_norm(matrix, 2).item() ** -2

    def argmin(u: Tensor, gradient: Tensor, hybrid: bool) -> Tensor:
        corner = torch.zeros(columns).index_fill_(0, gradient[1].argmin(), 1)
        shares = corner if hybrid else onto_simplex(u[1] - step * gradient[1], 1)
        return torch.stack([softshrink(u[0] - step * gradient[0], step * mu), shares])

    problem = partial(
        CompositeProblem,
        grad_f=lambda u: (matrix.T @ (matrix @ u.flatten() - target)).view_as(u),
        D_f=lambda u, v: (matrix @ (u - v).flatten()).square().sum() / 2,
        g=lambda u: mu * u[0].abs().sum(),
    )
    methods = {
        "Hybrid": problem(
            argmin=partial(argmin, hybrid=True), P=lambda u: torch.stack([u[0] / step, 0 * u[1]])
        ),
        "All proximal": problem(argmin=partial(argmin, hybrid=False), P=lambda u: u / step),
    }

    def objective(u: Tensor) -> Tensor:
        return (matrix @ u.flatten() - target).square().sum() / 2 + mu * u[0].abs().sum()

    return objective, torch.stack([torch.zeros(columns), torch.ones(columns) / columns]), methods


def trace(
    objective: Callable, start: Tensor, problem: CompositeProblem
) -> list[tuple[float, float]]:
    """The seconds and the objective at each iteration."""
    points, began = [], time.perf_counter()

    def note(state) -> None:
        points.append((time.perf_counter() - began, objective(state.point).item()))
        if points[-1][0] > PATIENCE:
            raise TimeoutError

    with suppress(TimeoutError), warnings.catch_warnings(action="ignore"):
        hpgcg(problem, start, tol=1e-12, callback=note)
    return points


def rows() -> Iterator[list[str]]:
    cases = {
        "Low rank and spikes, 1000×1000": low_rank_and_spikes,
        "LASSO and simplex": lasso_and_simplex,
    }
    for name, build in cases.items():
        torch.manual_seed(0)
        objective, start, methods = build()
        traces = {method: trace(objective, start, problem) for method, problem in methods.items()}
        least = min(points[-1][1] for points in traces.values())
        for method, points in traces.items():
            never = f"Not in {len(points) - 1:,}, {points[-1][0]:.1f} s"
            reached = [
                [f"{k:,}, {s:.2f} s" for k, (s, x) in enumerate(points) if x <= (1 + share) * least]
                for share in SHARES
            ]
            yield [name, method, *(each[0] if each else never for each in reached)]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print_table(["Problem", "Steps", *(f"Within {100 * x:g} %" for x in SHARES)], rows())
