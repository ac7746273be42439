"""The certified solve: check the values, choose a precision and a start, and report."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.rof.operators import magnitude, per_sample
from tv_param.rof.problem import Backend, Problem, Solution, Summary, check_schedule

#: Rounding keeps gap / n near this many times eps · α (1 + α), for data of range one.
_GAP_FLOOR = 2.0
#: From this α on, in units of the data's range, the solution may well be constant.
_FLATTENING_ALPHA = 1.0


class ROFResult(NamedTuple):
    """A solution and its certificate.

    Attributes:
        image: ``u = noisy + div(dual)``, in the input's shape and dtype.
        dual: ``(B, C, d, *space)``, where component k runs along spatial axis k.
        error: ``(B,)``, a bound on the RMS distance of ``image`` from the exact solution.
        iterations: ``(B,)``, how many each sample took.
        converged: ``(B,)``, whether ``error ≤ tol · (the sample's max − its min)``.
    """

    image: Tensor
    dual: Tensor
    error: Tensor
    iterations: Tensor
    converged: Tensor


def reject_samples(bad: Tensor, message: str) -> None:
    """Raise ``ValueError`` with ``message`` and the samples that ``bad`` marks, if any."""
    if bad.any():
        raise ValueError(f"{message} in {name_samples(bad)}")


def name_samples(marked: Tensor) -> str:
    indices = marked.nonzero().flatten().tolist()
    listed = ", ".join(map(str, indices[:5]))
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"sample{'s' * (len(indices) > 1)} {listed}{more}"


def summarise_finite(backend: Backend, batch: Tensor, name: str) -> Summary:
    summary = backend.summarise(batch)
    reject_samples(~summary.mean.isfinite().all(1), f"{name} has NaN or infinity")
    return summary


def power_of_two(values: Tensor, dtype: torch.dtype) -> Tensor:
    """A power of two near each value, or one for zero. Dividing by it rounds nothing."""
    limit = math.frexp(torch.finfo(dtype).max)[1] - 4
    exponent = torch.frexp(values).exponent.clamp(-limit, limit)
    return torch.exp2(exponent.double()).to(dtype)


def separate_channels(batch: Tensor, channels: int) -> Tensor:
    """Make each channel a sample; a batch with one channel is repeated for all of them."""
    return batch.expand(-1, channels, *batch.shape[2:]).flatten(0, 1).unsqueeze(1).contiguous()


def solve_certified(
    backend: Backend,
    noisy: Tensor,
    alpha: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
    coupled: bool,
    keep_dual: bool,
) -> ROFResult:
    """Solve a non-empty batch in the form of ``arguments``. An unwanted dual comes back empty."""
    noisy, alpha = noisy.contiguous(), alpha.contiguous()
    samples, channels = noisy.shape[:2]
    data = summarise_finite(backend, noisy, "noisy")
    weights = summarise_finite(backend, alpha, "alpha")
    reject_samples(weights.low < 0, "alpha is negative")
    if start is not None:
        start = start.contiguous()
        summarise_finite(backend, start, "dual")

    spread = data.high - data.low
    allowed = tol * spread
    # Storing u moves each value by at most half a unit in the last place, and never past the data.
    rounding = torch.finfo(noisy.dtype).eps / 2 * torch.maximum(data.high, -data.low)
    rounding = torch.where(weights.high > 0, torch.minimum(rounding, spread), 0)
    goal = torch.where(rounding < allowed, allowed - rounding, allowed)

    if coupled or channels == 1:
        solved = solve_to(backend, noisy, alpha, start, data, weights, goal, max_iter, keep_dual)
        image, dual, bound, iterations = solved
    else:
        parts = [separate_channels(batch, channels) for batch in (noisy, alpha)]
        image, dual, bound, iterations = solve_to(
            backend,
            parts[0],
            parts[1],
            None if start is None else separate_channels(start, channels),
            backend.summarise(parts[0]),
            backend.summarise(parts[1]),
            goal.repeat_interleave(channels),
            max_iter,
            keep_dual,
        )
        image = image.view_as(noisy)
        dual = None if dual is None else dual.view(samples, channels, *dual.shape[2:])
        bound = _root_mean_square(bound.view(samples, channels))
        iterations = iterations.view(samples, channels).amax(1)

    error = bound + rounding
    converged = (rounding <= allowed) & (bound <= goal)
    if not converged.all():
        _warn_unconverged(
            converged, error / spread, rounding >= allowed, tol, max_iter, noisy.dtype
        )
    dual = noisy.new_empty(0) if dual is None else dual
    return ROFResult(image, dual, error.to(noisy.dtype), iterations, converged)


def solve_to(
    backend: Backend,
    noisy: Tensor,
    alpha: Tensor,
    start: Tensor | None,
    data: Summary,
    weights: Summary,
    goal: Tensor,
    max_iter: int,
    keep_dual: bool,
) -> Solution:
    """Iterate until the RMS error is at most ``goal``. The residual is in the data's units."""
    spread = data.high - data.low
    scale = power_of_two(spread, noisy.dtype)
    target = goal / scale
    flattening = (weights.low >= _FLATTENING_ALPHA * spread) & (spread > 0)
    if flattening.any():
        start = _start_flat(noisy, data.mean, weights.low, flattening, start)
    # Keeps α finite after scaling; no dual field comes near this size.
    ceiling = scale.double() * 1e18
    if (weights.high > ceiling).any():
        alpha = torch.minimum(alpha, per_sample(ceiling.to(alpha.dtype), alpha))
    problem = Problem(noisy, alpha, data.mean.to(noisy.dtype), scale, start)
    checks = check_schedule(max_iter)

    typical = weights.mean[:, 0] / scale
    floor = _GAP_FLOOR * torch.finfo(noisy.dtype).eps * typical * (1 + typical)
    too_coarse = (floor > target.square()) & (spread > 0)
    if noisy.dtype == torch.float64 or not too_coarse.any():
        solution = backend.solve(problem, checks, target, keep_dual)
    else:
        solution = _solve_mixed(backend, problem, checks, target, keep_dual, too_coarse, data.mean)
    return solution._replace(residual=solution.residual * scale)


def _solve_mixed(
    backend: Backend,
    problem: Problem,
    checks: list[int],
    target: Tensor,
    keep_dual: bool,
    precise: Tensor,
    mean: Tensor,
) -> Solution:
    """Solve the samples that ``precise`` marks in float64, and the others as they are."""
    parts = []
    for chosen, dtype in (precise, torch.float64), (~precise, problem.data.dtype):
        if chosen.any():
            fields = problem._replace(offset=mean)
            part = Problem(*(None if x is None else x[chosen].to(dtype) for x in fields))  # type: ignore[arg-type]
            solved = backend.solve(part, checks, target[chosen], keep_dual)
            parts.append(solved)
    order = (~precise).argsort(stable=True).argsort()

    def merge(index: int) -> Tensor:
        return torch.cat([part[index] for part in parts])[order]  # type: ignore[misc]

    dtype = problem.data.dtype
    return Solution(
        merge(0).to(dtype), merge(1).to(dtype) if keep_dual else None, merge(2), merge(3)
    )


def _start_flat(
    noisy: Tensor, mean: Tensor, alpha: Tensor, candidates: Tensor, start: Tensor | None
) -> Tensor:
    """Start from a field with ``noisy + div v = mean`` wherever α admits it: it is optimal.

    The iteration would need several times the image's diameter to get there.
    """
    rest = noisy.double() - mean.view(*mean.shape, *[1] * (noisy.ndim - 2))
    components = []
    for axis in reversed(range(2, noisy.ndim)):
        along = rest.mean(axis, keepdim=True)
        components.insert(0, (along - rest).cumsum(axis).expand_as(noisy))
        rest = along
    field = torch.stack(components, 2)
    feasible = candidates & (magnitude(field).flatten(1).amax(1) <= alpha)
    otherwise = 0 if start is None else start
    return torch.where(per_sample(feasible, field), field.to(noisy.dtype), otherwise)


def _root_mean_square(rows: Tensor) -> Tensor:
    largest = rows.amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return (rows / largest).square().mean(1).sqrt() * largest[:, 0]


def _warn_unconverged(
    converged: Tensor,
    relative_error: Tensor,
    unreachable: Tensor,
    tol: float,
    max_iter: int,
    dtype: torch.dtype,
) -> None:
    failed = ~converged
    if not unreachable[failed].any():
        cause = f"max_iter={max_iter} was reached; raise it or tol"
    elif dtype == torch.float32:
        cause = "float32 cannot hold this data so precisely; raise tol or pass float64"
    else:
        cause = "float64 cannot hold this data so precisely; raise tol"
    warnings.warn(
        f"TV denoising did not converge in {name_samples(failed)}: the error bound is "
        f"{relative_error[failed].max():.2g} of the data's range, above tol={tol:g}. {cause}.",
        ConvergenceWarning,
        stacklevel=2,
    )
