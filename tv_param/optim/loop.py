"""Algorithm 1 of Bredies, Chenchene and Hosseini (arXiv:2211.00997)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from tv_param.errors import ConvergenceWarning

Point = TypeVar("Point")
Target = TypeVar("Target")

#: Where a problem does not know its own rounding, this share of its first D stands in.
_USUAL_ROUNDING = 1e-5


@dataclass(frozen=True)
class Proposal(Generic[Target]):
    """The solution of the subproblem at a point ``u``.

    Attributes:
        target: a minimiser ``v`` of ``⟨∇f(u), v⟩ + ½‖v − u‖²_P + g(v)``.
        residual: ``D(u) = ⟨∇f(u), u − v⟩ + g(u) − g(v) − ½‖u − v‖²_P``.
        proximity: ``½‖u − v‖²_P``.
        rounding: how far below zero rounding alone may take the residual, if that is known.
    """

    target: Target
    residual: float
    proximity: float
    rounding: float | None = None


class Problem(Protocol[Point, Target]):
    """What :func:`hpgcg` asks of ``min f + g``. Points and targets may be any objects."""

    def propose(self, point: Point) -> Proposal[Target]:
        """Solve the subproblem at ``point``."""

    def curvature(self, point: Point, target: Target) -> float:
        """``D_f(point, target)``: at least the error of f's linearisation at ``target``."""

    def move(self, point: Point, target: Target, step: float) -> Point:
        """``point + step · (target − point)``, or a feasible point with a lower objective."""


@dataclass(frozen=True)
class Iterate(Generic[Point]):
    """The point after ``iteration`` steps, its residual, and the step size that led to it."""

    iteration: int
    point: Point
    residual: float
    step: float | None


@dataclass(frozen=True)
class HPGCGResult(Generic[Point]):
    """The last point, and ``D`` at every point from the start to that one."""

    point: Point
    converged: bool
    iterations: int
    residuals: list[float]


def check_stopping_rule(tol: float, max_iter: int) -> None:
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be finite and not negative, got {tol}")
    if not max_iter >= 0 or max_iter % 1:
        raise ValueError(f"max_iter must be a whole number and not negative, got {max_iter}")


def hpgcg(
    problem: Problem[Point, Target],
    start: Point,
    *,
    tol: float = 1e-6,
    max_iter: int = 10_000,
    callback: Callable[[Iterate[Point]], None] | None = None,
    first_iteration: int = 0,
    min_iter: int = 0,
) -> HPGCGResult[Point]:
    """Minimise ``f + g`` for convex ``f`` with a Lipschitz gradient and convex ``g``.

    With a positive semidefinite ``P``, each iteration is::

        v = argmin ⟨∇f(u), v⟩ + ½‖v − u‖²_P + g(v)
        θ = min(1, (D(u) + ½‖u − v‖²_P) / (2 D_f(u, v)))
        u = u + θ (v − u)

    ``P = L·I`` gives forward-backward splitting and ``P = 0`` gives Frank-Wolfe. The objective
    never rises, and the residual ``D(u) ≥ 0`` vanishes exactly at the minimisers. A clearly
    negative D proves that v was no minimiser, and raises a ``ValueError``.

    Args:
        problem: a :class:`CompositeProblem`, or any object with the methods of :class:`Problem`.
        start: a point where ``g`` is finite.
        tol: stop once ``D ≤ tol``.
        max_iter: otherwise stop at this iteration, with a ``ConvergenceWarning``.
        callback: receives an :class:`Iterate` for every point, the first and last included.
        first_iteration: the number of ``start``, for carrying on an earlier run.
        min_iter: go on to this iteration even if ``D ≤ tol``, unless ``max_iter`` comes first.

    Example:
        The point of the cube ``[-1, 1]³`` that is nearest to ``b``:

        >>> import torch
        >>> from tv_param.optim import CompositeProblem, hpgcg
        >>> b = torch.tensor([3.0, 0.5, -2.0])
        >>> problem = CompositeProblem(
        ...     grad_f=lambda u: u - b,
        ...     argmin=lambda u, gradient: (u - gradient).clamp(-1, 1),
        ...     D_f=lambda u, v: (u - v).square().sum() / 2,
        ...     P=lambda u: u,
        ... )
        >>> hpgcg(problem, torch.zeros(3)).point
        tensor([ 1.0000,  0.5000, -1.0000])
    """
    check_stopping_rule(tol, max_iter)
    point, step, iteration = start, None, first_iteration
    residuals: list[float] = []
    while True:
        proposal = problem.propose(point)
        _require_finite("the residual D", proposal.residual, iteration)
        _require_not_negative(proposal, residuals[0] if residuals else 0.0, tol, iteration)
        residual = max(proposal.residual, 0.0)
        residuals.append(residual)
        if callback is not None:
            callback(Iterate(iteration=iteration, point=point, residual=residual, step=step))
        if (residual <= tol and iteration >= min_iter) or iteration >= max_iter:
            break
        curvature = problem.curvature(point, proposal.target)
        _require_finite("D_f", curvature, iteration)
        descent = residual + proposal.proximity
        step = 1.0 if descent >= 2 * curvature else descent / (2 * curvature)
        point = problem.move(point, proposal.target, step)
        iteration += 1
    if residual > tol:
        warnings.warn(
            f"HPGCG stopped after {iteration} iterations with D = {residual:.3g}, above "
            f"tol = {tol:.3g}; raise max_iter or tol",
            ConvergenceWarning,
            stacklevel=2,
        )
    return HPGCGResult(
        point=point, converged=residual <= tol, iterations=iteration, residuals=residuals
    )


def _require_not_negative(
    proposal: Proposal[Target], first: float, tol: float, iteration: int
) -> None:
    """``v = u`` would give D = 0, so a true minimiser cannot give less."""
    rounding = _USUAL_ROUNDING * max(first, 1) if proposal.rounding is None else proposal.rounding
    if proposal.residual < -max(rounding, tol):
        raise ValueError(
            f"the residual D is {proposal.residual:.3g} at iteration {iteration}, and cannot be "
            "negative: the subproblem's solution is no minimiser; check its sign, and that it "
            "uses the same g and P"
        )


def _require_finite(name: str, value: float, iteration: int) -> None:
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value} at iteration {iteration}")
