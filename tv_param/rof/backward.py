"""The solution's derivative, by implicit differentiation of the iteration's fixed point.

At the solution ``v = P(w)`` with ``w = v + τ∇u``. Call pixel j an edge if ``|w_j| > α_j``. The
Jacobian of ``P`` is the identity off the edges and ``(α_j / |w_j|)(I − n_j n_jᵀ)`` on them, with
``n = w / |w|``. The Jacobian of u in the data is symmetric, so the same iteration with that map,
run on the incoming gradient, gives the gradient z for the data. For α_j it is ``−n_j · ∇z_j``.
"""

import warnings

import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.rof.forward import name_samples, power_of_two, separate_channels, solve_to
from tv_param.rof.operators import divergence, gradient, inner, magnitude, per_sample
from tv_param.rof.problem import Backend, Problem, check_schedule, coefficients

#: The edges settle later than the image, so the solution is first taken to this share of tol.
_POLISH = 0.25
#: The linear iteration stops when z changes by this multiple of tol between two checks.
_CHANGE = 2.0


def differentiate(
    backend: Backend,
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    tol: float,
    max_iter: int,
    coupled: bool,
) -> tuple[Tensor, Tensor]:
    """The gradients for ``noisy`` and ``alpha``, given the one for the solution with ``dual``."""
    batches = [batch.contiguous() for batch in (incoming, noisy, alpha, dual)]
    if not coupled:
        batches = [separate_channels(batch, noisy.shape[1]) for batch in batches]
    for_noisy, for_alpha, converged = _differentiate_coupled(backend, batches, tol, max_iter)
    failed = ~converged.view(len(noisy), -1).all(1)
    if failed.any():
        warnings.warn(
            f"the gradient of TV denoising did not converge in {name_samples(failed)} "
            f"within max_iter={max_iter}; raise it or tol",
            ConvergenceWarning,
            stacklevel=2,
        )
    for_alpha = for_alpha.view(len(noisy), -1, *noisy.shape[2:]).sum_to_size(alpha.shape)
    return for_noisy.view(noisy.shape), for_alpha


def _differentiate_coupled(
    backend: Backend, batches: list[Tensor], tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    incoming, noisy, alpha, dual = batches
    data, weights = backend.summarise(noisy), backend.summarise(alpha)
    spread = data.high - data.low
    goal = tol * spread
    polished = solve_to(backend, noisy, alpha, dual, data, weights, _POLISH * goal, max_iter, True)
    assert polished.dual is not None
    normal, shrink = _linearise(noisy, alpha, polished.dual, data.mean, spread)

    # A gradient scaler sends infinities on purpose; they come back as NaN, which it looks for.
    sizes = backend.summarise(incoming)
    scale = power_of_two(torch.maximum(sizes.high, -sizes.low), noisy.dtype)
    problem = Problem(incoming, shrink, torch.zeros_like(data.mean).to(noisy), scale, None, normal)
    target = torch.full_like(spread, max(_CHANGE * tol, 16 * torch.finfo(noisy.dtype).eps))
    solved = backend.solve(problem, check_schedule(max_iter), target, False)
    converged = ~(solved.residual > target) & (polished.residual <= goal)
    return solved.image, -inner(normal, gradient(solved.image)), converged


def _linearise(
    noisy: Tensor, alpha: Tensor, dual: Tensor, mean: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """The normal n, zero off the edges, and the factor ``min(1, α / |w|)``."""
    scale = power_of_two(spread, noisy.dtype)
    offset = mean.to(noisy).view(*mean.shape, *[1] * (noisy.ndim - 2))
    image = (noisy - offset + divergence(dual)) / per_sample(scale, noisy)
    step, _ = coefficients(0, noisy.ndim - 2)
    ascent = gradient(image).mul_(step).addcdiv_(dual, per_sample(scale, dual))
    length, radius = magnitude(ascent), alpha / per_sample(scale, alpha)
    edge = length > radius
    reciprocal = torch.where(edge, length.reciprocal(), 0)
    # Where α = 0 the dual cannot move, even in a flat region.
    shrink = torch.where(edge, radius * reciprocal, radius > 0)
    return ascent.mul_(reciprocal.unsqueeze(2)), shrink
