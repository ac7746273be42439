"""The certified solve: check the values, solve, and report what was reached."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.interop import is_readable
from tv_param.rof.backends import select_backend
from tv_param.rof.operators import per_sample
from tv_param.rof.problem import Array, Solution, Summary
from tv_param.rof.settings import SolverSettings
from tv_param.rof.strategy import Task, carry_out, divide, to_tensor


class ROFResult(NamedTuple):
    """A solution and its certificate.

    Attributes:
        image: ``u = noisy + div(dual)``, in the input's shape and dtype.
        dual: ``(B, C, d, *space)``, where component k runs along spatial axis k.
        error: ``(B,)``, a bound on the RMS distance of ``image`` from the exact solution.
        iterations: ``(B,)``, how many each sample took.
        converged: ``(B,)``, whether ``error`` meets the tolerance, as ``solve_rof`` defines it.
    """

    image: Tensor
    dual: Tensor
    error: Tensor
    iterations: Tensor
    converged: Tensor


def blank_result(noisy: Tensor, keep_dual: bool) -> ROFResult:
    """A result with the right shapes and no values."""
    samples, channels, *space = noisy.shape
    return ROFResult(
        image=noisy.new_empty(noisy.shape),
        dual=noisy.new_empty((samples, channels, len(space), *space) if keep_dual else (0,)),
        error=noisy.new_empty(samples),
        iterations=noisy.new_empty(samples, dtype=torch.int64),
        converged=noisy.new_empty(samples, dtype=torch.bool),
    )


def solve_certified(
    noisy: Tensor,
    alpha: Tensor,
    settings: SolverSettings,
    start: Tensor | None = None,
    ranges: Tensor | None = None,
) -> ROFResult:
    """Solve a batch in the form that ``arguments.py`` gives it, without gradients."""
    backend = select_backend(noisy.device, settings.backend)
    if noisy.numel() == 0:
        return blank_result(noisy, settings.keep_dual)
    coupled, unit, solved = settings.coupled or noisy.shape[1] == 1, 1.0, None
    is_plain = coupled and ranges is None and settings.spacing is None
    if is_plain and hasattr(backend, "solve_directly"):
        solved = backend.solve_directly(noisy, alpha, start, settings)
    if solved is None:
        task = _checked(Task.of(backend, noisy, alpha, settings, start=start, ranges=ranges))
        (plan, each), unit = task.plans(settings), task.unit
        solution = carry_out(backend, task, each, settings.keep_dual)
        solved = plan, solution if task.parts == 1 else _of_samples(solution, noisy.shape)
    plan, solution = solved

    error, converged = solution.residual + plan.rounding, solution.residual <= plan.allowed
    if False in converged.tolist():  # NumPy's all() is slow to start.
        failed = ~converged
        excess = (error[failed] / (plan.allowed + plan.rounding)[failed]).max()
        warnings.warn(
            f"TV denoising did not converge in {name_samples(failed)}: the error bound is "
            f"{excess:.2g} times what tol={settings.tol:g} allows. "
            f"{_advice(bool(plan.hopeless[failed].any()), settings.max_iter, noisy.dtype)}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return ROFResult(
        image=solution.image.detach(),  # Autograd would forbid the next layer to change a view.
        dual=noisy.new_empty(0) if solution.dual is None else divide(solution.dual, 1 / unit),
        error=to_tensor(error, noisy),
        iterations=to_tensor(solution.iterations, noisy),
        converged=to_tensor(converged, noisy),
    )


def _of_samples(each: Solution, shape: torch.Size) -> Solution:
    """From the solutions of the channels."""
    samples, channels = shape[:2]
    return Solution(
        image=each.image.view(shape),
        dual=None if each.dual is None else each.dual.view(samples, channels, *each.dual.shape[2:]),
        residual=np.hypot.reduce(each.residual.reshape(samples, channels), 1) / np.sqrt(channels),
        iterations=each.iterations.reshape(samples, channels).max(1),
    )


def name_samples(marked: Array) -> str:
    """The samples that have a mark anywhere in their row."""
    indices = np.unique(marked.nonzero()[0]).tolist()
    listed = ", ".join(map(str, indices[:5]))
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"sample{'s' * (len(indices) > 1)} {listed}{more}"


def require_finite_images(batch: Tensor) -> None:
    """For a caller that cuts its batch up, where the solver would name a tile or a channel."""
    if is_readable(batch) and not batch.isfinite().all():
        bad = ~batch.isfinite().flatten(1).all(1)
        raise ValueError(f"images have NaN or infinity in {name_samples(bad.cpu().numpy())}")


def _checked(task: Task) -> Task:
    _require_finite(task.data.joined(task.parts), "noisy")
    _require_finite(weights := task.weights.joined(task.parts), "alpha")
    if weights.low.min() < 0:
        raise ValueError(f"alpha is negative in {name_samples(weights.low < 0)}")
    if task.start is not None:
        sizes = task.summaries["start"]
        _require_finite(sizes.joined(task.parts), "dual")
        # A start far outside the feasible set could overflow in its projection.
        # A constant sample allows no error at all, and so must start from zero.
        bound = 2 * task.weights.high * (task.data.spread > 0)
        if (sizes.largest > bound).any():
            limit = per_sample(to_tensor(bound, task.noisy), task.start)
            return task._replace(start=task.start.clamp(-limit, limit))
    return task


def _require_finite(summary: Summary, name: str) -> None:
    finite = np.isfinite(summary.mean)
    if not finite.all():
        raise ValueError(f"{name} has NaN or infinity in {name_samples(~finite)}")


def _advice(hopeless: bool, max_iter: int, dtype: torch.dtype) -> str:
    if not hopeless:
        return f"max_iter={max_iter} was reached; raise it or tol"
    if dtype == torch.float32:
        return "float32 cannot hold this data so precisely; raise tol or pass float64"
    return "float64 cannot certify this data so precisely; raise tol"
