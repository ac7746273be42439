"""The solver's public functions."""

import numpy as np
import torch
from torch import Tensor

from tv_param.host import needs_host
from tv_param.rof.arguments import as_batch, as_dual, as_spacing, as_weights, check_stopping
from tv_param.rof.backends import select_backend
from tv_param.rof.forward import ROFResult
from tv_param.rof.operators import Spacing
from tv_param.rof.ops import solve_differentiably
from tv_param.rof.problem import Problem

DEFAULT_TOL = 1e-3
DEFAULT_MAX_ITER = 50_000


def solve_rof(
    noisy: Tensor,
    alpha: float | Tensor,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    coupled: bool = True,
    dual: Tensor | None = None,
    *,
    spacing: Spacing = None,
    backend: str = "auto",
) -> ROFResult:
    """Solve ``min_u ½‖u − ξ‖² + Σ_j α_j |∇u|_j`` and certify the result.

    ∇ takes forward differences, zero at the far border, and ``|·|`` is Euclidean. A primal-dual
    iteration finds the dual v, and ``u = ξ + div v``. The duality gap bounds ``‖u − u*‖²``. Each
    sample stops by itself once the RMS bound is at most ``tol`` times its scale: its max − min, or
    32 times its mean α if that is less. One that does not get there raises ``ConvergenceWarning``.

    Args:
        noisy: ξ, as ``(H, W)``, ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)``.
        alpha: A number, a ``(B,)`` tensor, or a map that broadcasts to ``(B, 1, ...)``; all ≥ 0.
        tol: The largest RMS error, as a share of each sample's scale.
        max_iter: The most iterations for a sample.
        coupled: Whether ``|·|`` spans the channels, so that they share their edges.
        dual: An earlier result's dual to start from.
        spacing: A positive number for each spatial axis, which divides the differences along it.
            With h the least of them, the scale above takes ``α / h`` for α.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` for the device's fastest.

    Returns:
        The image, which is differentiable as in ``tv_denoise``, the dual and the certificate.

    Example:
        Each side of a step moves by α over its width.

        >>> result = solve_rof(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), 0.2, tol=1e-5)
        >>> result.image.round(decimals=3), result.converged
        (tensor([[0.1000, 0.1000, 0.9000, 0.9000]]), tensor([True]))
    """
    settings = tol, max_iter, coupled, dual, backend, True
    return solve(noisy, as_batch(noisy), alpha, *settings, spacing=spacing)


def tv_denoise(
    noisy: Tensor,
    alpha: float | Tensor,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    coupled: bool = True,
    *,
    spacing: Spacing = None,
    backend: str = "auto",
) -> Tensor:
    """``argmin_u ½‖u − ξ‖² + Σ_j α_j |∇u|_j``, differentiable in ``noisy`` and ``alpha``.

    The arguments are those of ``solve_rof``, and the result has the shape and dtype of ``noisy``.
    Gradients are those of the exact solution, found by implicit differentiation, so memory does
    not grow with the iterations. Second derivatives and forward-mode derivatives raise
    ``NotImplementedError``.

    Example:
        >>> alpha = torch.tensor(0.2, requires_grad=True)
        >>> tv_denoise(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), alpha)[0, 0].backward()
        >>> round(alpha.grad.item(), 2)
        0.5
    """
    settings = tol, max_iter, coupled, None, backend
    return solve(noisy, as_batch(noisy), alpha, *settings, spacing=spacing).image


def solve(
    like: Tensor,
    batch: Tensor,
    alpha: float | Tensor,
    tol: float,
    max_iter: int,
    coupled: bool,
    dual: Tensor | None = None,
    backend: str = "auto",
    keep_dual: bool = False,
    ranges: Tensor | None = None,
    spacing: Spacing = None,
) -> ROFResult:
    """Solve ``batch = as_batch(like)``. The dual is empty unless kept or needed by autograd.

    ``ranges``, ``(B,)``, replaces the samples' max − min in the tolerance.
    """
    if not batch.is_cpu and needs_host(batch.device):
        # The certificate's sums need float64. Gradients follow the copies back.
        on_cpu = like, batch.cpu(), alpha, tol, max_iter, coupled, dual, backend, keep_dual
        result = solve(*on_cpu, None if ranges is None else ranges.cpu(), spacing)
        return ROFResult(*(field.to(batch.device) for field in result))
    check_stopping(tol, max_iter)
    weights = as_weights(alpha, batch)
    start = None if dual is None else as_dual(dual, batch)
    keep_dual |= torch.is_grad_enabled() and (batch.requires_grad or weights.requires_grad)
    settings = tol, max_iter, bool(coupled), keep_dual, backend, ranges, as_spacing(spacing, batch)
    image, *rest = solve_differentiably(batch, weights, start, *settings)
    return ROFResult(image if like is batch else image.view(like.shape).to(like.dtype), *rest)


def relax(noisy: Tensor, alpha: Tensor, dual: Tensor, steps: int) -> Tensor:
    """Run ``steps`` iterations from ``dual``, update it in place and return the image.

    For inner loops: it checks only shapes, certifies nothing and never waits for the device.
    ``noisy`` is ``(B, C, *space)``, and ``alpha`` is ``(B, 1, *space)`` or ``(B, 1, 1, ...)``.
    """
    if len(noisy) == 0:
        return torch.empty_like(noisy)
    weights, start = as_weights(alpha, noisy).contiguous(), as_dual(dual, noisy).contiguous()
    problem = Problem(noisy.contiguous(), weights, start=start)
    limit = np.full(len(noisy), steps, np.int64)
    solution = select_backend(noisy.device).solve(problem, limit, None, True)
    assert solution.dual is not None
    dual.copy_(solution.dual)
    return solution.image
