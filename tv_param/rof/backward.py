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
from tv_param.rof.forward import name_samples
from tv_param.rof.plan import Plan, power_of_two
from tv_param.rof.problem import Array, Backend, ROFProblem
from tv_param.rof.settings import SolverSettings
from tv_param.rof.strategy import Task, bounded_alpha, carry_out

# At the default tol these keep the error near 1 %, and below 2.5 % for white noise as the gradient.
#: The edges settle later than the image, so the solution is first polished. That ends once its
#: error is certified to this share of tol, and otherwise after this many times α / tol iterations,
#: which is about twice as many as the solve took.
_POLISH, _POLISH_LENGTH, _LEAST_POLISH = 0.05, 2.0, 12
#: The same two under the solver's own schedule, which is slower to find edges but lowers the gap.
_CERTIFIED_LENGTH, _LEAST_CERTIFIED = 7.0, 64
#: The linear iteration stops when z changes by this multiple of tol between two checks.
_CHANGE = 6.0


def differentiate(
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    settings: SolverSettings,
    ranges: Tensor | None = None,
    polished: bool = False,
) -> tuple[Tensor, Tensor]:
    """The gradients for ``noisy`` and ``alpha``, given the one for the solution with ``dual``.

    A caller that differentiates one solution many times may bring a dual that is ``polished``.
    """
    backend = select_backend(noisy.device, settings.backend)
    task = Task.of(backend, noisy, alpha, settings, start=dual, incoming=incoming, ranges=ranges)
    (_, plan), unit = task.plans(settings), task.unit
    closer, settled = (task.start, True) if polished else _polish(backend, task, plan, settings)
    for_noisy, for_alpha, converged = _solve_linear(backend, task, plan, settings, closer)
    failed = ~(settled & converged).reshape(len(noisy), -1)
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


def _solve_linear(
    backend: Backend, task: Task, plan: Plan, settings: SolverSettings, dual: Tensor | None
) -> tuple[Tensor, Tensor, Array]:
    # A gradient scaler sends infinities on purpose; they come back as NaN, which it looks for.
    size = power_of_two(task.summaries["incoming"].largest, task.noisy.dtype)
    linear = ROFProblem(
        data=task.noisy,
        weight=bounded_alpha(task, plan),
        offset=task.data.mean,
        scale=plan.scale,
        start=dual,
        spacing=task.spacing,
        incoming=task.incoming,
        incoming_scale=size,
    )
    rounding = 256 * torch.finfo(task.noisy.dtype).eps
    target = np.full(len(size), max(_CHANGE * settings.tol, rounding))
    solution = backend.solve(linear, plan.limit, target, keep_dual=True)
    return solution.image, solution.kept_dual, ~(solution.residual > target)


def _polish(
    backend: Backend, task: Task, plan: Plan, settings: SolverSettings
) -> tuple[Tensor, Array]:
    """A closer dual, and whether ``max_iter`` has left room for it.

    The quick schedule spoils the gap, so it runs to its length. It serves where ``max_iter`` allows
    that for an α as large as the data's range, and not for a box, whose gap falls fast.
    """
    boxed = ROFProblem(data=task.noisy, weight=task.alpha).boxed
    quick = not boxed and settings.max_iter * settings.tol >= _POLISH_LENGTH
    least = _LEAST_POLISH if quick else _LEAST_CERTIFIED
    length = _POLISH_LENGTH if quick else _CERTIFIED_LENGTH
    with np.errstate(all="ignore"):
        alpha = np.sqrt(task.weights.mean[:, 0]) * np.sqrt(task.weights.high)
        limit = np.fmin(plan.limit, least + length * alpha / plan.goal).astype(np.int64)
    shorter = plan._replace(goal=_POLISH * plan.goal, limit=limit)
    has_room = limit < plan.limit
    closer = carry_out(
        backend, task, shorter, keep_dual=True, polishing=quick, reports=not has_room.all()
    )
    return closer.kept_dual, has_room | (closer.residual <= plan.goal)
