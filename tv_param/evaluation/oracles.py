"""The best α for each sample, found with the help of its clean image."""

import math

import torch
from torch import Tensor

from tv_param.host import needs_host
from tv_param.rof import ROFResult, solve_rof
from tv_param.rof.operators import per_sample, total_variation

_BISECTIONS = 11
_SEARCH_TOL = 1e-4
# In octaves from the noise level; then ever finer steps around the best α so far.
_GRID = [k / 2 for k in range(-8, 7)]
_STEPS = (1 / 4, 1 / 8, 1 / 16, 1 / 32)


@torch.no_grad()
def optimal_alpha(noisy: Tensor, clean: Tensor) -> Tensor:
    """The paper's α*: for each sample, the least α ≥ 0 that minimises the primal-dual gap.

    With ``u^α`` the TV solution, the gap at the clean image is ``½‖u^α‖² + α TV(clean)`` plus a
    constant. It is convex, with slope ``TV(clean) − TV(u^α)``, so α* is the least α for which
    ``TV(u^α) ≤ TV(clean)``. That is what HPGCG learns from a single pair with a constant model.
    Bisection finds it here to about 0.1 %, and to about 0.5 % where the clean image is flat.

    Args:
        noisy: ``(B, C, H, W)`` or ``(B, C, D, H, W)``, with coupled channels.
        clean: The same shape.

    Returns:
        ``(B,)``, in the dtype of ``noisy`` and on its device, without gradients.

    Example:
        Each side of this step moves by α/2, so α = 0.4 takes its height from 1 to 0.6.

        >>> step = torch.tensor([[[[0.0, 0.0, 1.0, 1.0]]]])
        >>> round(optimal_alpha(step, 0.6 * step).item(), 2)
        0.4
    """
    _check_pair(noisy, clean)
    if needs_host(noisy.device):
        return optimal_alpha(noisy.cpu(), clean.cpu()).to(noisy.device)
    centred = noisy.double() - noisy.double().mean(tuple(range(2, noisy.ndim)), keepdim=True)
    target = total_variation(clean.double())
    alpha = torch.zeros_like(target)
    rough = total_variation(centred) > target
    if rough.any():
        noise = (noisy.double() - clean).flatten(1).std(1)
        # Any positive guess is safe, and this one is positive wherever the image is too rough.
        guess = noise.maximum(1e-6 * centred.flatten(1).std(1))
        alpha[rough] = _bisect(centred[rough], target[rough], guess[rough])
    return alpha.to(noisy.dtype)


@torch.no_grad()
def least_error_alpha(noisy: Tensor, clean: Tensor, start: Tensor, tol: float) -> Tensor:
    """For each sample, the α with the least ``‖u^α − clean‖²``; ``start`` unless another is better.

    That error need not be convex in α, so a grid comes before the local search.
    """
    noise = (noisy - clean).flatten(1).square().mean(1).sqrt()
    # Once a patch is flat, a larger α changes only the solver's own error, which must not count.
    margin = 2e-4 * noise.square() * noisy[0].numel()
    best, least = start, squared_error(noisy, clean, start, tol)

    def consider(alpha: Tensor) -> None:
        nonlocal best, least
        error = squared_error(noisy, clean, alpha, tol)
        better = error < least - margin
        best, least = alpha.where(better, best), error.where(better, least)

    consider(torch.zeros_like(start))
    for octaves in _GRID:
        consider(noise * 2**octaves)
    for step in _STEPS:
        for candidate in (best * 2**-step, best * 2**step):
            consider(candidate)
    return best


def squared_error(noisy: Tensor, clean: Tensor, alpha: float | Tensor, tol: float) -> Tensor:
    """``‖u^α − clean‖²`` for each sample."""
    return (solve_rof(noisy, alpha, tol).image - clean).flatten(1).square().sum(1)


def _bisect(centred: Tensor, target: Tensor, guess: Tensor) -> Tensor:
    """Double or halve each guess until the root is bracketed, then halve the bracket."""
    low, high = torch.zeros_like(guess), torch.full_like(guess, math.inf)
    alpha, dual, active = guess, None, torch.arange(len(guess), device=guess.device)
    while len(active):
        result = solve_rof(centred[active], alpha, _SEARCH_TOL, dual=dual)
        enough = _is_smooth_enough(centred[active], result, alpha, target[active])
        low[active] = below = low[active].where(enough, alpha)
        high[active] = above = alpha.where(enough, high[active])
        trial = torch.where(above.isinf(), 2 * below, (below + above) / 2)
        dual = result.dual * per_sample(trial / alpha, result.dual)
        open_ = (above - below > below * 2**-_BISECTIONS) & (above > 1e-6 * guess[active])
        alpha, dual, active = trial[open_], dual[open_], active[open_]
    return (low + high) / 2


def _is_smooth_enough(centred: Tensor, result: ROFResult, alpha: Tensor, target: Tensor) -> Tensor:
    image = result.image.flatten(1)
    # At the solution α TV(u) = ⟨ξ − u, u⟩. The right side ignores the ripples that an inexact
    # solution has in its flat parts, which the left side would add up.
    variation = ((centred.flatten(1) - image) * image).sum(1) / alpha
    # A flat target is met only exactly, so accept what the certificate cannot tell from flat.
    return (variation <= target) | (image.square().mean(1).sqrt() <= result.error)


def _check_pair(noisy: Tensor, clean: Tensor) -> None:
    for name, images in (("noisy", noisy), ("clean", clean)):
        if not isinstance(images, Tensor) or not images.is_floating_point():
            raise TypeError(f"{name} must be a floating-point tensor")
        if not images.isfinite().all():
            raise ValueError(f"{name} has NaN or infinity")
    if noisy.shape != clean.shape or noisy.ndim not in (4, 5) or 0 in noisy.shape[1:]:
        raise ValueError(
            "noisy and clean must share a shape (B, C, H, W) or (B, C, D, H, W), not "
            f"{tuple(noisy.shape)} and {tuple(clean.shape)}"
        )
