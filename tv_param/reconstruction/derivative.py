"""The solution's derivative, by implicit differentiation of its optimality condition.

For the incoming gradient g, let w minimise ``½‖Aw‖² − ⟨g, w⟩`` plus the quadratic model of TV at
the solution, as in ``rof/backward.py``, with w = 0 where a bound is active. The gradient for b is
then Aw, and that for α_j is ``−n_j · ∇w_j``. The same ADMM finds w, with the prox's derivative in
place of the prox.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.reconstruction.admm import Solver, State, iterate
from tv_param.rof import relax
from tv_param.rof.backward import differentiate
from tv_param.rof.operators import per_sample
from tv_param.rof.settings import SolverSettings

#: The edges settle later than the image, so the last prox is solved this much further.
_POLISHING_STEPS = 512


class _LinearProx:
    """The derivative of a solver's ``BoundedProx`` at its solution.

    It is applied to the change in its argument, so that its error shrinks as ADMM converges.
    """

    def __init__(self, solver: Solver, tol: float) -> None:
        state, prox, spacing = solver.state, solver.prox, solver.domain.spacing
        self.noisy = state.image + state.multiplier / per_sample(solver.penalty, state.image)
        self.noisy -= prox.excess
        self.weight, self.dual, self.is_free = prox.weight, prox.dual.clone(), prox.excess == 0
        relax(self.noisy, self.weight, self.dual, _POLISHING_STEPS, spacing=spacing)
        self.settings = SolverSettings(tol=tol, spacing=spacing)
        self.before = self.image = self.excess = torch.zeros_like(state.image)
        self.for_alpha = torch.zeros_like(self.weight)

    def __call__(self, values: Tensor) -> Tensor:
        values = values - self.excess
        for_noisy, for_alpha = differentiate(
            values - self.before, self.noisy, self.weight, self.dual, self.settings, polished=True
        )
        self.before, self.image = values, self.image + for_noisy
        self.for_alpha += for_alpha
        unbounded = self.image + self.excess
        self.excess = unbounded * ~self.is_free
        return unbounded - self.excess


def gradients(solver: Solver, incoming: Tensor, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """Those for b and α, given the one for the solver's present solution."""
    size = solver.term.size(incoming / per_sample(peak := _peak(solver, incoming), incoming)) * peak
    size = size.where(size != 0, 1)
    pull = incoming / per_sample(size, incoming)
    term = solver.term._replace(data=torch.zeros_like(solver.term.data), pull=pull)
    prox = _LinearProx(solver, tol)

    def is_done(state: State, residual: Tensor) -> bool:
        return not (residual > tol * term.size(state.image).clamp_min(0.01)).any()

    state, residual = iterate(term, State.first(term), solver.penalty, prox, is_done, max_iter)
    if not is_done(state, residual):
        warnings.warn(
            f"the gradient of the reconstruction did not converge in max_iter={max_iter}; "
            "raise it or tol",
            ConvergenceWarning,
            stacklevel=2,
        )
    for_data = term.forward(state.fit.image) * size[:, None]
    return for_data, prox.for_alpha * per_sample(size, incoming)


def _peak(solver: Solver, values: Tensor) -> Tensor:
    peak = values.abs().reshape(len(solver.term.data), -1).amax(1)
    return peak.where(peak != 0, 1)


class Implicit(torch.autograd.Function):
    """Ties a solver's solution to the b and the α for which it was found."""

    @staticmethod
    def forward(
        ctx: Any, data: Tensor, alpha: Tensor, solver: Solver, tol: float, max_iter: int
    ) -> Tensor:
        ctx.solved = solver, tol, max_iter
        return solver.state.image.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        solver, tol, max_iter = ctx.solved
        return *gradients(solver, incoming, tol, max_iter), None, None, None
