"""The solver's public functions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.host import needs_host
from tv_param.interop import in_form_of, may_overflow, spoil, without_overflow
from tv_param.rof.arguments import Alpha, as_batch, as_dual, as_spacing, as_weights, check_stopping
from tv_param.rof.backends import select_backend
from tv_param.rof.forward import ROFResult
from tv_param.rof.operators import Spacing
from tv_param.rof.ops import solve_differentiably
from tv_param.rof.problem import ROFProblem
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL, SolverSettings
from tv_param.rof.strategy import divide, split_spacing

# ``torch.fx.symbolic_trace`` records these calls, and does not follow them.
torch.fx.wrap("as_batch")
torch.fx.wrap("solve_batch")


def solve_rof(
    noisy: Tensor,
    alpha: Alpha,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    coupled: bool = True,
    dual: Tensor | None = None,
    *,
    spacing: Spacing = None,
    spatial_dims: int | None = None,
    isotropic: bool = True,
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
            With ``coupled=False`` it may vary by channel, as ``(1, C, 1, 1)`` or a whole map. With
            ``isotropic=False`` it may be a tuple of these, with one for each spatial axis.
        tol: The largest RMS error, as a share of each sample's scale.
        max_iter: The most iterations for a sample.
        coupled: Whether ``|·|`` spans the channels, so that they share their edges.
        dual: An earlier result's dual to start from.
        spacing: A positive number for each spatial axis, which divides the differences along it.
            With h the least of them, the scale above takes ``α / h`` for α.
        spatial_dims: How many of the last axes are space: 1, 2 or 3. Before them come the channels
            and then the batch, if there are any. So ``(B, C, L)`` needs 1, and ``(C, D, H, W)`` 3.
        isotropic: If false, the penalty is ``Σ_j Σ_k α_jk |∂_k u|_j`` over the spatial axes k.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` for the device's fastest.

    Returns:
        The image, which is differentiable as in ``tv_denoise``, the dual and the certificate.

    Example:
        Each side of a step moves by α over its width.

        >>> result = solve_rof(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), 0.2, tol=1e-5)
        >>> result.image.round(decimals=3), result.converged
        (tensor([[0.1000, 0.1000, 0.9000, 0.9000]]), tensor([True]))
    """
    settings = SolverSettings(
        tol=tol,
        max_iter=max_iter,
        coupled=coupled,
        isotropic=isotropic,
        spacing=spacing,
        backend=backend,
        keep_dual=True,
    )
    batch = as_batch(noisy, "noisy", spatial_dims)
    return solve_batch(batch, alpha, settings, start=dual, like=noisy)


def tv_denoise(
    noisy: Tensor,
    alpha: Alpha,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    coupled: bool = True,
    *,
    spacing: Spacing = None,
    spatial_dims: int | None = None,
    isotropic: bool = True,
    backend: str = "auto",
) -> Tensor:
    """``argmin_u ½‖u − ξ‖² + Σ_j α_j |∇u|_j``, differentiable in ``noisy`` and ``alpha``.

    The arguments are those of ``solve_rof``, and the result has the shape and dtype of ``noisy``.
    Gradients are those of the exact solution, found by implicit differentiation, so memory does
    not grow with the iterations. Second derivatives and forward-mode derivatives raise
    ``NotImplementedError``; ``TVDenoiseLayer.unrolled`` has them.

    Example:
        >>> alpha = torch.tensor(0.2, requires_grad=True)
        >>> tv_denoise(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), alpha)[0, 0].backward()
        >>> round(alpha.grad.item(), 2)
        0.5
    """
    settings = SolverSettings(
        tol=tol,
        max_iter=max_iter,
        coupled=coupled,
        isotropic=isotropic,
        spacing=spacing,
        backend=backend,
    )
    return solve_batch(as_batch(noisy, "noisy", spatial_dims), alpha, settings, like=noisy).image


def solve_batch(
    batch: Tensor,
    alpha: Alpha,
    settings: SolverSettings,
    start: Tensor | None = None,
    ranges: Tensor | None = None,
    like: Tensor | None = None,
) -> ROFResult:
    """Check the arguments and solve a ``(B, C, *space)`` batch, with gradients.

    Args:
        batch, alpha, settings: The problems.
        start: A dual to start from.
        ranges: ``(B,)``, which replaces the samples' max − min in the tolerance.
        like: The caller's input, whose shape, dtype and class the image then takes.
    """
    if not batch.is_cpu and needs_host(batch.device):
        # The certificate's sums need float64. Gradients follow the copies back.
        ranges = None if ranges is None else ranges.cpu()
        result = solve_batch(batch.cpu(), alpha, settings, start=start, ranges=ranges, like=like)
        return ROFResult._make(field.to(batch.device) for field in result)
    check_stopping(settings.tol, settings.max_iter)
    weights = as_weights(alpha, batch, settings.coupled, settings.isotropic)
    start = None if start is None else as_dual(start, batch)
    if settings.spacing is not None:
        settings = settings._replace(spacing=as_spacing(settings.spacing, batch))
    needs_gradient = torch.is_grad_enabled() and (batch.requires_grad or weights.requires_grad)
    if needs_gradient and not torch.jit.is_tracing():  # A trace must not depend on the mode.
        settings = settings._replace(keep_dual=True)

    solve = _solve_signals if batch.ndim == 3 else solve_differentiably
    if may_overflow(batch):
        (safe_batch, safe_weights), finite = without_overflow(batch, weights)
        result = solve(safe_batch, safe_weights, settings, start, ranges)
        result = result._replace(
            image=spoil(result.image, finite),
            error=spoil(result.error, finite),
            converged=result.converged & finite,
        )
    else:
        result = solve(batch, weights, settings, start, ranges)
    if like is None or like is batch:
        return result
    return result._replace(image=in_form_of(like, result.image))


def _solve_signals(
    batch: Tensor,
    weights: Tensor,
    settings: SolverSettings,
    start: Tensor | None,
    ranges: Tensor | None,
) -> ROFResult:
    """A signal is an image of one row. Nothing crosses rows, so any weight will do for them."""
    if weights.ndim > batch.ndim:
        weights = weights.expand(-1, -1, 2, -1)
    if start is not None:
        start = torch.stack([torch.zeros_like(start), start], 2)
    if settings.spacing is not None:
        settings = settings._replace(spacing=[settings.spacing[0]] * 2)
    row = solve_differentiably(batch.unsqueeze(2), weights.unsqueeze(-2), settings, start, ranges)
    dual = row.dual[:, :, 1] if settings.keep_dual else row.dual
    return row._replace(image=row.image.squeeze(2), dual=dual)


def relax(
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    steps: int,
    *,
    spacing: Spacing = None,
    isotropic: bool = True,
) -> Tensor:
    """Run ``steps`` iterations from ``dual``, update it in place and return the image.

    For inner loops: it checks only shapes, certifies nothing and never waits for the device.
    ``noisy`` is ``(B, C, *space)``, and ``alpha`` is ``(B, 1, *space)`` or ``(B, 1, 1, ...)``.
    ``spacing`` and ``isotropic`` are those of ``solve_rof``.
    """
    if len(noisy) == 0:
        return torch.empty_like(noisy)
    weights, start = as_weights(alpha, noisy, isotropic=isotropic), as_dual(dual, noisy)
    unit, ratios = split_spacing(as_spacing(spacing, noisy), noisy.shape[2:])
    data, is_signal = noisy, noisy.ndim == 3
    if is_signal:
        data, weights, ratios = noisy.unsqueeze(2), weights.flatten(1, -2).unsqueeze(2), (1.0, 1.0)
        start = torch.stack([torch.zeros_like(start), start], 2)
    problem = ROFProblem(
        data=data.contiguous(),
        weight=divide(weights, unit).contiguous(),
        start=divide(start, unit).contiguous(),
        spacing=ratios,
    )
    limit = np.full(len(noisy), steps, np.int64)
    solution = select_backend(noisy.device).solve(problem, limit, target=None, keep_dual=True)
    dual.copy_(divide(solution.kept_dual[:, :, 1] if is_signal else solution.kept_dual, 1 / unit))
    return solution.image.view(noisy.shape)


def solve(like: Tensor, batch: Tensor, alpha: Alpha, *flat: Any) -> ROFResult:
    """What the graphs call that ``torch.fx`` traced and saved before version 0.4."""
    tol, max_iter, coupled, start, backend, keep_dual, ranges, spacing, isotropic = flat
    settings = SolverSettings(
        tol=tol,
        max_iter=max_iter,
        coupled=coupled,
        isotropic=isotropic,
        spacing=spacing,
        backend=backend,
        keep_dual=keep_dual,
    )
    return solve_batch(batch, alpha, settings, start=start, ranges=ranges, like=like)
