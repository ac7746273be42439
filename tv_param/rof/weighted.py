"""TV denoising in which each pixel has its own variance, in plain torch and without gradients."""

import warnings

import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.rof.operators import Spacing, divergence, gradient, inner, magnitude
from tv_param.rof.problem import TINY, coefficients


@torch.no_grad()
def solve_weighted(
    noisy: Tensor,
    variance: Tensor,
    beta: Tensor,
    tol: float,
    max_iter: int,
    spacing: Spacing = None,
) -> Tensor:
    """``argmin_u ½ Σ_j (u_j − ξ_j)² / σ_j² + Σ_j β_j |∇u|_j`` for ``(B, 1, *space)`` tensors.

    It is the iteration of ``ROFProblem`` with ``u = ξ + σ² div v`` and a step for each pixel. Where
    σ is zero, u is ξ. It stops once the gap bounds the RMS of ``(u − u*) / σ`` by ``tol``.
    """
    stiffness = sum(step**-2 for step in spacing or [1] * (noisy.ndim - 2))
    # A difference joins a pixel to the next along each axis, and the noisiest pair sets its step.
    following = (variance + gradient(variance).amax(2)).maximum(variance)
    steps = 2 / (variance + following)
    steps, bound = steps.nan_to_num(posinf=0).unsqueeze(2), beta.unsqueeze(2)
    # Between two exact pixels nothing can move, and the dual is known.
    slope = gradient(noisy, spacing)
    dual = (bound * slope / (magnitude(slope).unsqueeze(2) + TINY)).where(steps == 0, 0)
    image, count = noisy.clone(), 0
    while True:
        stop = min(max_iter, max(24, count * 3 // 2))
        for number in range(count, stop):
            friction, step = coefficients(number, count, stop, stiffness)
            image.lerp_(torch.addcmul(noisy, variance, divergence(dual, spacing)), friction)
            dual.addcmul_(steps, gradient(image, spacing), value=step)
            dual *= (bound / (magnitude(dual).unsqueeze(2) + TINY)).clamp_max_(1)
        solution, count = torch.addcmul(noisy, variance, divergence(dual, spacing)), stop
        slope = gradient(solution, spacing)
        gap = (beta * magnitude(slope) - inner(dual, slope)).flatten(1).mean(1).max()
        if gap <= tol**2:
            return solution
        if count == max_iter:
            warnings.warn(
                f"TV denoising under a map of sigma did not converge in max_iter={max_iter}",
                ConvergenceWarning,
                stacklevel=2,
            )
            return solution
