"""The solution's derivative, by implicit differentiation of its optimality condition.

The Jacobian of u in the data is symmetric. Applied to the incoming gradient g, it gives the z that
minimises ``½‖z − g‖² + ½ Σ_j (α_j / |∇u|_j) |(I − n_j n_jᵀ) ∇z_j|²`` over the edges j, with ∇z = 0
off them, where ``n = ∇u / |∇u|``. The gradient for α_j is ``−n_j · ∇z_j``. ``ROFProblem`` says how
a back end finds both. Where each axis has its own weight, j runs over pixels and axes.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.rof.backends import select_backend
from tv_param.rof.forward import name_samples, separate_channels, separate_task
from tv_param.rof.plan import Plan, power_of_two
from tv_param.rof.problem import Array, Backend, ROFProblem
from tv_param.rof.settings import SolverSettings
from tv_param.rof.strategy import Task, bounded_alpha, carry_out, split_spacing

# At the default tol these keep the error near 1 %, and below 2.5 % for white noise as the gradient.
#: The edges settle later than the image, so the solution is first polished. That ends once its
#: error is certified to this share of tol, and otherwise after this many times α / tol iterations,
#: which is about twice as many as the solve took.
_POLISH, _POLISH_LENGTH, _LEAST_POLISH = 0.05, 2.0, 12
#: A box keeps the solver's own schedule, under which its gap falls fast. It seldom meets its limit.
_BOX_LENGTH, _LEAST_FOR_BOX = 7.0, 64
#: The linear iteration stops when z changes by this multiple of tol between two checks.
_CHANGE = 6.0


def differentiate(
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    settings: SolverSettings,
    ranges: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The gradients for ``noisy`` and ``alpha``, given the one for the solution with ``dual``."""
    backend = select_backend(noisy.device, settings.backend)
    unit, relative = split_spacing(settings.spacing, noisy.shape[2:])
    incoming = incoming.contiguous()
    task = Task.of(backend, noisy, alpha, dual, relative).on_grid(backend, unit)
    plan = task.plan(settings, ranges)
    if not settings.coupled:
        incoming = separate_channels(incoming, noisy.shape[1])
        task, plan = separate_task(backend, task, plan)
    for_noisy, for_alpha, converged = _differentiate_coupled(
        backend, incoming, task, plan, settings.tol
    )
    failed = ~converged.reshape(len(noisy), -1)
    if failed.any():
        warnings.warn(
            f"the gradient of TV denoising did not converge in {name_samples(failed)}; "
            f"raise tol={settings.tol:g} or max_iter={settings.max_iter}",
            ConvergenceWarning,
            stacklevel=2,
        )
    for_alpha = for_alpha.view(len(noisy), -1, *for_alpha.shape[2:]).sum_to_size(alpha.shape)
    if unit != 1:
        for_alpha = (for_alpha.double() / unit).to(alpha.dtype)
    return for_noisy.view(noisy.shape), for_alpha


def _differentiate_coupled(
    backend: Backend, incoming: Tensor, task: Task, plan: Plan, tol: float
) -> tuple[Tensor, Tensor, Array]:
    dual, settled = _polish(backend, task, plan)
    # A gradient scaler sends infinities on purpose; they come back as NaN, which it looks for.
    size = power_of_two(backend.summarise(incoming).largest, incoming.dtype)
    linear = ROFProblem(
        data=task.noisy,
        weight=bounded_alpha(task, plan),
        offset=task.data.mean,
        scale=plan.scale,
        start=dual,
        spacing=task.spacing,
        incoming=incoming,
        incoming_scale=size,
    )
    target = np.full(len(incoming), max(_CHANGE * tol, 256 * torch.finfo(incoming.dtype).eps))
    solution = backend.solve(linear, plan.limit, target, keep_dual=True)
    return solution.image, solution.kept_dual, settled & ~(solution.residual > target)


def _polish(backend: Backend, task: Task, plan: Plan) -> tuple[Tensor, Array]:
    """A closer dual, and whether ``max_iter`` has left room for it."""
    boxed = ROFProblem(data=task.noisy, weight=task.alpha).boxed
    least, length = (_LEAST_FOR_BOX, _BOX_LENGTH) if boxed else (_LEAST_POLISH, _POLISH_LENGTH)
    with np.errstate(all="ignore"):
        alpha = np.sqrt(task.weights.mean[:, 0]) * np.sqrt(task.weights.high)
        limit = np.fmin(plan.limit, least + length * alpha / plan.goal).astype(np.int64)
    shorter = plan._replace(goal=_POLISH * plan.goal, limit=limit)
    closer = carry_out(backend, task, shorter, keep_dual=True, polishing=not boxed)
    return closer.kept_dual, (limit < plan.limit) | (closer.residual <= plan.goal)
