"""One call for data and their operator."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import full_precision
from tv_param.denoising.settings import ModelSource, amount, is_array, load
from tv_param.errors import ConvergenceWarning, DenoiseWarning
from tv_param.interop import without_autocast
from tv_param.reconstruction.admm import DEFAULT_MAX_ITER, DEFAULT_TOL, Solver
from tv_param.reconstruction.choice import choose_constant, doubt_on_level, try_map
from tv_param.reconstruction.derivative import Implicit
from tv_param.reconstruction.maps import DEFAULT_MODEL, weigher_for
from tv_param.reconstruction.operators import Linear, as_operator
from tv_param.reconstruction.problem import Bounds, Problem, RealView, as_bounds
from tv_param.reconstruction.validation import Twins
from tv_param.rof.arguments import as_weights, check_stopping
from tv_param.rof.operators import Spacing, per_sample


class Reconstruction(NamedTuple):
    """What ``reconstruct`` found. Its tensors are arrays if y was one.

    Attributes:
        image: The minimiser x.
        alpha: Its weights, times ``strength``. They broadcast to the image, and have one channel.
        sigma: ``(B,)``, the noise that was estimated; or ``sigma`` if that was given; or None if
            ``alpha`` was, so that none was needed.
        residual: ``(B,)``, ADMM's fixed-point residual, as a share of the image's contrast.
        iterations: ``(B,)``, the steps of ADMM for the final weights.
        converged: ``(B,)``, whether the residual is at most ``tol``.
    """

    image: Any
    alpha: Any
    sigma: Any
    residual: Any
    iterations: Any
    converged: Any


def reconstruct(
    y: Tensor | np.ndarray,
    operator: Any,
    adjoint: Linear | None = None,
    *,
    shape: Sequence[int] | None = None,
    alpha: float | Tensor | np.ndarray | None = None,
    model: ModelSource | None = DEFAULT_MODEL,
    sigma: float | Tensor | np.ndarray | None = None,
    strength: float = 1.0,
    bounds: Bounds | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Reconstruction:
    """Choose α, and solve ``min_x ½‖(Ax − y) / s‖² + Σ_j α_j |∇x|_j`` within the bounds.

    s is ``sigma`` if that is an array, and otherwise 1. Channels share their edges, as do the two
    parts of a complex value. The image is differentiable in ``y`` and in a given ``alpha``, by
    implicit differentiation. Weights that were chosen here, and the operator, count as constants.

    Args:
        y: The measurements, real or complex, of any shape. Those that are always zero, such as the
            holes in a mask, count as not measured.
        operator: A, as a linear function on tensors, a DeepInverse physics, or a SciPy or PyLops
            ``LinearOperator``.
        adjoint: A*, as a function. x has the shape and type of ``adjoint(y)``, and is read as
            ``tv_denoise`` reads its input. Without it, give ``shape``, and autograd finds it.
        shape: That of x, which a ``LinearOperator`` needs too. x is then complex if y is, unless
            there are bounds.
        alpha: The weight, in place of the model: a number, ``(B,)``, or a map.
        model: Predicts a map of weights, which is used unless the data favour one constant. It is
            a shipped model's name, a model file or a predictor. None chooses a constant.
        sigma: The noise of y, or of each of its two parts. By default it is estimated. An array
            broadcasts to y, and is infinite where y is to be ignored.
        strength: Multiplies the weight.
        bounds: ``(low, high)`` for a real image. Either may be None.
        spatial_dims, spacing: As in ``solve_rof``.
        tol: The largest residual. A ``ConvergenceWarning`` says if it was not reached.
        max_iter: The most steps of ADMM.

    Example:
        >>> clean = torch.zeros(48, 48)
        >>> clean[12:36, 16:40] = 1
        >>> generator = torch.Generator().manual_seed(0)
        >>> known = torch.rand(48, 48, generator=generator) < 0.5
        >>> y = known * (clean + 0.05 * torch.randn(48, 48, generator=generator))
        >>> found = reconstruct(y, lambda x: known * x, shape=(48, 48))
        >>> round(found.sigma.item(), 2), bool((found.image - clean).abs().mean() < 0.02)
        (0.05, True)
    """
    check_stopping(tol, max_iter)
    strength = amount("strength", strength)
    if alpha is not None and model not in (None, DEFAULT_MODEL):
        raise ValueError("alpha is a weight in place of a model; give only one")
    if alpha is not None and sigma is not None and not is_array(sigma):
        message = "one sigma for all measurements has no effect, as alpha is given"
        warnings.warn(message, DenoiseWarning, stacklevel=2)
    measured, weights, level = _weighed(_as_measurements(y), sigma)
    with full_precision(), without_autocast(measured):
        with torch.no_grad():
            plain = measured.detach()
            checked = as_operator(plain, operator, adjoint, shape, real=bounds is not None)
            view = RealView(checked, plain, spatial_dims)
            problem = view.pose(plain, weights, bounds, spacing)
            if alpha is None:
                alpha, found_sigma = _choose(problem, model, level)
                sigma = found_sigma.expand(len(view.blank)) if sigma is None else sigma
        used = strength * _as_alpha(alpha, view.blank)
        batch, solver, residual = _solve(problem, view.to_rows(measured), used, tol, max_iter)
    low, high = as_bounds(bounds)
    if problem.domain.bounded:  # The change of units has rounded them.
        batch = batch + (batch.clamp(low, high) - batch).detach()
    residual = residual.expand(len(batch))
    found = Reconstruction(
        image=view.to_image(batch),
        alpha=used[(0,) * (used.ndim - max(2, checked.blank.ndim))],
        sigma=sigma,
        residual=residual,
        iterations=torch.full_like(residual, solver.state.steps, dtype=torch.int64),
        converged=residual <= tol,
    )
    if isinstance(y, Tensor):
        return found
    return Reconstruction._make(x.numpy(force=True) if isinstance(x, Tensor) else x for x in found)


def _choose(
    problem: Problem, model: ModelSource | None, level: float | None
) -> tuple[Tensor, Tensor]:
    """α and the ``(G,)`` noise, in the user's units."""
    units, blank = problem.units, problem.term.blank
    predictor = None if model is None else load(model, blank.device)
    weigher = weigher_for(predictor, blank.shape[2:], problem.domain.spacing)
    twins = Twins(problem.term, problem.domain, None if level is None else level / units.misfit)
    constant = choose_constant(twins)
    if twins.level is not None and (doubt := doubt_on_level(constant.verdict, twins.level)):
        warnings.warn(doubt, DenoiseWarning, stacklevel=3)
    alpha = per_sample(constant.alpha, blank)
    if weigher is not None:
        weights, is_used = try_map(twins, constant, weigher)
        alpha = weights.where(per_sample(is_used, blank), alpha)
    return alpha * per_sample(units.alpha, blank), constant.verdict.sigma * units.misfit


def _solve(
    problem: Problem, rows: Tensor, alpha: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Solver, Tensor]:
    """It starts afresh, so that the image depends on α and not on how that was found."""
    solver, units = Solver(problem.term, problem.domain), problem.units
    weights = alpha / per_sample(units.alpha, alpha)
    with torch.no_grad():
        residual = solver.solve(weights.detach(), tol, max_iter)
    warn_unless_converged(residual, tol, max_iter)
    # Only its derivative is used, which the offset does not change.
    data = rows / units.misfit[:, None]
    return units.restored(Implicit.apply(data, weights, solver, tol, max_iter)), solver, residual


def warn_unless_converged(residual: Tensor, tol: float, max_iter: int) -> None:
    if not (worst := float(residual.max())) <= tol:
        warnings.warn(
            f"the reconstruction did not converge: after max_iter={max_iter} steps its residual is "
            f"{worst:.2g}, and tol is {tol:g}; raise either",
            ConvergenceWarning,
            stacklevel=4,
        )


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def _as_measurements(y: Any) -> Tensor:
    if not isinstance(y, Tensor | np.ndarray):
        raise TypeError(f"y must be a tensor or a NumPy array, not {type(y).__name__}")
    if np.ma.is_masked(y):
        raise ValueError("y has masked values; give a sigma that is infinite there")
    values = _as_tensor(y)
    if not values.numel() or not values.ndim:
        raise ValueError(f"y has no measurements: its shape is {tuple(values.shape)}")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _weighed(y: Tensor, sigma: Any) -> tuple[Tensor, Tensor | None, float | None]:
    """``y / s``, ``1 / s`` unless s is 1, and the noise of ``y / s`` if it is known."""
    weights, level = None, None
    if is_array(sigma):
        levels = _as_tensor(sigma).detach().to(y.device)
        if levels.is_complex() or not (levels > 0).all():
            raise ValueError("sigma must be positive everywhere, and infinite where y is missing")
        try:
            weights = levels.to(y.real.dtype).reciprocal().expand(y.shape)
        except RuntimeError:
            raise ValueError(
                f"sigma of shape {tuple(levels.shape)} does not broadcast to y's, {tuple(y.shape)}"
            ) from None
        if not weights.any():
            raise ValueError("sigma is infinite everywhere, so no measurement is left")
        y, level = weights * y.masked_fill(weights == 0, 0), 1.0
    elif sigma is not None and not (level := amount("sigma", sigma)):
        raise ValueError("sigma must be positive; for exact data leave it out")
    if not y.isfinite().all():
        raise ValueError("y has NaN or infinity; a sigma that is infinite there ignores them")
    return y, weights, level


def _as_alpha(alpha: Any, batch: Tensor) -> Tensor:
    weights = as_weights(_as_tensor(alpha) if isinstance(alpha, np.ndarray) else alpha, batch)
    if not ((weights >= 0) & (weights < math.inf)).all():
        raise ValueError("alpha must be finite and not negative")
    return weights
