"""The certified solve: check the values, solve, and report what was reached."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.interop import is_readable
from tv_param.rof.operators import Spacing, per_sample
from tv_param.rof.plan import Plan
from tv_param.rof.problem import Array, Backend, Solution, Summary
from tv_param.rof.strategy import Task, carry_out, divide, split_spacing, to_tensor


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


def solve_certified(
    backend: Backend,
    noisy: Tensor,
    alpha: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
    coupled: bool,
    keep_dual: bool,
    ranges: Tensor | None = None,
    spacing: Spacing = None,
) -> ROFResult:
    """Solve a non-empty batch in the form of ``arguments``. An unwanted dual comes back empty."""
    coupled, unit, solved = coupled or noisy.shape[1] == 1, 1.0, None
    if coupled and ranges is None and spacing is None and hasattr(backend, "solve_directly"):
        solved = backend.solve_directly(noisy, alpha, start, tol, max_iter, keep_dual)
    if solved is None:
        unit, relative = split_spacing(spacing, noisy.shape[2:])
        task = _checked(backend, Task.of(backend, noisy, alpha, start, relative))
        task = task.on_grid(backend, unit)
        plan = task.plan(tol, max_iter, ranges)
        solve = carry_out if coupled else _carry_out_uncoupled
        solved = plan, solve(backend, task, plan, keep_dual)
    plan, (image, dual, bound, iterations) = solved
    error, converged = bound + plan.rounding, bound <= plan.allowed
    if False in converged.tolist():  # NumPy's all() is slow to start.
        failed = ~converged
        excess = (error[failed] / (plan.allowed + plan.rounding)[failed]).max()
        warnings.warn(
            f"TV denoising did not converge in {name_samples(failed)}: the error bound is "
            f"{excess:.2g} times what tol={tol:g} allows. "
            f"{_advice(bool(plan.hopeless[failed].any()), max_iter, noisy.dtype)}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return ROFResult(
        image,
        noisy.new_empty(0) if dual is None else divide(dual, 1 / unit),
        to_tensor(error, noisy),
        to_tensor(iterations, noisy),
        to_tensor(converged, noisy),
    )


def _carry_out_uncoupled(backend: Backend, task: Task, plan: Plan, keep_dual: bool) -> Solution:
    samples, channels = task.noisy.shape[:2]
    image, dual, bound, iterations = carry_out(
        backend, *separate_task(backend, task, plan), keep_dual
    )
    return Solution(
        image.view(task.noisy.shape),
        None if dual is None else dual.view(samples, channels, *dual.shape[2:]),
        np.hypot.reduce(bound.reshape(samples, channels), 1) / np.sqrt(channels),
        iterations.reshape(samples, channels).max(1),
    )


def separate_task(backend: Backend, task: Task, plan: Plan) -> tuple[Task, Plan]:
    """Make each channel a sample, with the plan of the sample that it comes from."""
    channels = task.noisy.shape[1]
    noisy, alpha = (separate_channels(batch, channels) for batch in (task.noisy, task.alpha))
    start = None if task.start is None else separate_channels(task.start, channels)
    owners = np.arange(len(task.noisy)).repeat(channels)
    return Task.of(backend, noisy, alpha, start, task.spacing), plan.select(owners)


def separate_channels(batch: Tensor, channels: int) -> Tensor:
    """Make each channel a sample; a batch with one channel is repeated for all of them."""
    return batch.expand(-1, channels, *batch.shape[2:]).flatten(0, 1).unsqueeze(1).contiguous()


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


def _checked(backend: Backend, task: Task) -> Task:
    _require_finite(task.data, "noisy")
    _require_finite(task.weights, "alpha")
    if task.weights.low.min() < 0:
        raise ValueError(f"alpha is negative in {name_samples(task.weights.low < 0)}")
    if task.start is not None:
        sizes = backend.summarise(task.start)
        _require_finite(sizes, "dual")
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
