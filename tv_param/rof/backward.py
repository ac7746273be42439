"""The solution's derivative, by implicit differentiation of the iteration's fixed point.

At the solution ``v = P(w)`` with ``w = v + τ∇u``. Call pixel j an edge if ``|w_j| > α_j``. The
Jacobian of ``P`` is the identity off the edges and ``(α_j / |w_j|)(I − n_j n_jᵀ)`` on them, with
``n = w / |w|``. The Jacobian of u in the data is symmetric, so the same iteration with that map,
run on the incoming gradient, gives the gradient z for the data. For α_j it is ``−n_j · ∇z_j``.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.rof.forward import name_samples, separate_channels, separate_task
from tv_param.rof.operators import Spacing, divergence, gradient, inner, magnitude, per_sample
from tv_param.rof.problem import Array, Backend, Problem, coefficients
from tv_param.rof.strategy import (
    Plan,
    Task,
    carry_out,
    make_plan,
    power_of_two,
    split_spacing,
    to_tensor,
)

# At the default tol these two keep the error below 2 %, even for white noise as the gradient.
#: The edges settle later than the image, so the solution is first taken to this share of tol.
_POLISH = 0.05
#: The linear iteration stops when z changes by this multiple of tol between two checks.
_CHANGE = 4.0


def differentiate(
    backend: Backend,
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    tol: float,
    max_iter: int,
    coupled: bool,
    ranges: Tensor | None = None,
    spacing: Spacing = None,
) -> tuple[Tensor, Tensor]:
    """The gradients for ``noisy`` and ``alpha``, given the one for the solution with ``dual``."""
    unit, relative = split_spacing(spacing, noisy.shape[2:])
    incoming = incoming.contiguous()
    task = Task.of(backend, noisy, alpha, dual, relative).on_grid(backend, unit)
    plan = make_plan(task, tol, max_iter, ranges)
    if not coupled:
        incoming = separate_channels(incoming, noisy.shape[1])
        task, plan = separate_task(backend, task, plan)
    for_noisy, for_alpha, converged = _differentiate_coupled(backend, incoming, task, plan, tol)
    failed = ~converged.reshape(len(noisy), -1)
    if failed.any():
        warnings.warn(
            f"the gradient of TV denoising did not converge in {name_samples(failed)}; "
            f"raise tol={tol:g} or max_iter={max_iter}",
            ConvergenceWarning,
            stacklevel=2,
        )
    for_alpha = for_alpha.view(len(noisy), -1, *noisy.shape[2:]).sum_to_size(alpha.shape)
    return for_noisy.view(noisy.shape), for_alpha if unit == 1 else (for_alpha.double() / unit).to(
        alpha.dtype
    )


def _differentiate_coupled(
    backend: Backend, incoming: Tensor, task: Task, plan: Plan, tol: float
) -> tuple[Tensor, Tensor, Array]:
    dual, settled = _polish(backend, task, plan)
    normal, shrink = _linearise(task, dual)
    del dual

    # A gradient scaler sends infinities on purpose; they come back as NaN, which it looks for.
    scale = to_tensor(power_of_two(backend.summarise(incoming).largest, incoming.dtype), incoming)
    offset = incoming.new_zeros(incoming.shape[:2])
    problem = Problem(incoming, shrink, offset, scale, None, normal, task.spacing)
    target = np.full(len(incoming), max(_CHANGE * tol, 256 * torch.finfo(incoming.dtype).eps))
    solved = backend.solve(problem, plan.limit, target, False)
    converged = settled & ~(solved.residual > target)
    return solved.image, inner(normal, gradient(solved.image, task.spacing)).neg_(), converged


def _polish(backend: Backend, task: Task, plan: Plan) -> tuple[Tensor, Array]:
    """A closer dual, and whether it meets the plan's own goal."""
    goal = _POLISH * plan.goal
    # This takes about α / goal iterations. Rounding may keep the gap from showing it, but the
    # gradient needs no certificate, so twice that many must do.
    with np.errstate(all="ignore"):
        limit = np.fmin(plan.limit, 64 + 2 * task.weights.high / goal).astype(np.int64)
    _, dual, bound, _ = carry_out(backend, task, plan._replace(goal=goal, limit=limit), True)
    assert dual is not None
    return dual, bound <= plan.goal


def _linearise(task: Task, dual: Tensor) -> tuple[Tensor, Tensor]:
    """The normal n, zero off the edges, and the factor ``min(1, α / |w|)``."""
    noisy, alpha = task.noisy, task.alpha
    scale = to_tensor(power_of_two(task.data.spread, noisy.dtype), noisy)
    offset = to_tensor(task.data.mean, noisy).view(*noisy.shape[:2], *[1] * (noisy.ndim - 2))
    image = (noisy - offset + divergence(dual, task.spacing)) / per_sample(scale, noisy)
    step, _ = coefficients(0, sum(length**-2 for length in task.spacing))
    ascent = gradient(image, task.spacing).mul_(step).addcdiv_(dual, per_sample(scale, dual))
    length, radius = magnitude(ascent), alpha / per_sample(scale, alpha)
    edge = length > radius
    reciprocal = torch.where(edge, length.reciprocal(), 0)
    # Where α = 0 the dual cannot move, even in a flat region.
    shrink = torch.where(edge, radius * reciprocal, radius > 0)
    return ascent.mul_(reciprocal.unsqueeze(2)), shrink
