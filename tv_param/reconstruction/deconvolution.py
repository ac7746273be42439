"""The deconvolution of one tile, and the choices that all tiles of an image share.

The result is ``G ∗ u`` for a narrow Gaussian G, which may be none, and the minimiser u of

    ½ Σ_c ‖(k ∗ G ∗ u_c − y_c) / σ_c(y)‖² + Σ_j α_j |∇ B⁻¹(u / σ̄)|_j    within the bounds,

where σ̄ holds each channel's typical noise. G lets smooth specimens come out without terraces. B is
a change of colours, or none. Under one, the bounds only clip the result.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.reconstruction.admm import Domain, Solver
from tv_param.reconstruction.blur import Blur, smooth
from tv_param.reconstruction.choice import Constant, choose_constant, doubt_on_level, try_map
from tv_param.reconstruction.colours import colour_basis, mixed
from tv_param.reconstruction.least_squares import LeastSquares
from tv_param.reconstruction.maps import Weigher, find_map
from tv_param.reconstruction.psf import softened
from tv_param.reconstruction.validation import Twins
from tv_param.reconstruction.variance import Variance, excess_noise
from tv_param.rof.operators import Spacing

#: The widths of G that are tried, in pixels. The risk tells them apart only roughly, so each has
#: a handicap, which is a share of the risk for each share of the measurements that is fitted.
_HANDICAPS = {0.0: 0.03, 0.7: 0.02, 1.1: 0.005, 1.5: 0.0, 2.2: 0.02}
#: The next narrower width needs about this many times the weight.
_SHARPER = 3.0
#: The weight falls by this power of the local noise.
_EMPHASIS = 0.75
#: Bright pixels have most of the error, so they count by this power of their noise in the choice.
_WORTH = 1.5
#: Noise counts as white up to this excess.
_WHITE = 1.4
#: The image is negative if its local mean is so many σ below zero.
_NEGATIVE = 2.0
#: Light is given back over this width, and by at most this factor.
_LIGHT_WIDTH, _MOST_LIGHT = 6.0, 1.5
#: The model's steps start from a solution under the constant that is only so close.
_START_TOL, _START_STEPS = 5e-3, 30


class Plan(NamedTuple):
    """Values have white as 1. The standard image is ``(u − mean) / (contrast · σ̄)``."""

    kernel: np.ndarray
    variance: Variance
    mean: Tensor  # (1, C, 1, ...)
    contrast: float
    low: Tensor | None  # (1, C, 1, ...)
    high: Tensor | None
    spacing: Spacing
    basis: Tensor | None = None  # B
    softness: float = 0.0  # G's width
    constant: float = 0.0  # the weight, in standard units
    has_map: bool = False

    @property
    def unit(self) -> Tensor:
        return self.contrast * self.variance.typical.sqrt()

    @property
    def alpha_unit(self) -> float:
        """The weight for ``½‖k ∗ u − y‖²`` that a standard weight of 1 is, at typical noise."""
        return float(self.unit.square().mean().sqrt()) * float(np.square(self.kernel).sum())

    def adapted(self, weigher: Weigher) -> Weigher:
        """After a change of colours, the main one has the edges of all."""
        if self.basis is None:
            return weigher
        return lambda noisy, level: weigher(noisy[:, :1], level * noisy.shape[1] ** 0.5)


class _Posed:
    """``(B, C, *space)`` values as one problem in standard units."""

    def __init__(self, plan: Plan, values: Tensor, known: Tensor | None) -> None:
        self.blur = Blur(softened(plan.kernel, plan.softness), values.shape[2:], values)
        weights = (plan.variance.typical / plan.variance.at(values)).sqrt()
        self.worth = (weights**-_WORTH).expand_as(values).reshape(1, -1)
        emphasis: Tensor | float = 1.0
        if plan.variance.gain.any():
            emphasis = self.blur.extended(weights.mean(1, keepdim=True) ** _EMPHASIS)
        weights = weights / float(np.linalg.norm(plan.kernel)) * (1 if known is None else known)
        weights = weights.expand_as(values)
        # Dark pixels weigh most, and this mean of them all needed the fewest steps.
        strength, basis, back = weights.mean().square(), plan.basis, None
        if basis is not None:
            strength, back = strength * basis.square().sum(0).view(plan.mean.shape), basis.T
        self.term = LeastSquares(
            forward=lambda scene: (weights * self.blur.forward(mixed(basis, scene))).reshape(1, -1),
            adjoint=lambda row: mixed(back, self.blur.adjoint(weights * row.view(values.shape))),
            data=(weights * (values - plan.mean) / plan.unit).reshape(1, -1),
            live=(weights > 0).reshape(1, -1),
            blank=values.new_zeros(*values.shape[:2], *self.blur.scene),
            inverse=lambda scene, rho: self.blur.inverse(scene, strength, rho),
        )
        bounds = (plan.low, plan.high) if basis is None else (None, None)
        low, high = (x if x is None else (x - plan.mean) / plan.unit for x in bounds)
        self.domain = Domain(spacing=plan.spacing, low=low, high=high, emphasis=emphasis)


def describe(
    pieces: Tensor,
    known: Tensor,
    kernel: np.ndarray,
    spacing: Spacing,
    sigma: float | None,
    bounds: tuple[float | None, float | None] | None,
) -> Plan:
    """A plan without a weight, from ``(N, C, *space)``. Bounds of None are read from the values."""
    others = 0, *range(2, pieces.ndim)
    mean = pieces.mean(others, True)
    is_measured = sigma is None
    variance = (
        Variance.measure(pieces, known)
        if sigma is None
        else Variance.even(torch.full_like(mean, sigma**2))
    )
    noise = variance.typical.sqrt()
    contrast = float(((pieces - mean) / noise).square().mean().sqrt())
    low, high = (x if x is None else torch.full_like(mean, x) for x in bounds or (None, None))
    if bounds is None:
        is_negative = smooth(pieces, 2.0).amin(others, True) < -_NEGATIVE * noise * is_measured
        is_negative |= (pieces < 0).float().mean(others, True) > 0.1
        low = torch.zeros_like(mean).masked_fill(is_negative, -torch.inf)
    return Plan(
        kernel=kernel,
        variance=variance,
        mean=mean,
        contrast=contrast or 1.0,
        low=low,
        high=high,
        spacing=spacing,
        basis=colour_basis(pieces / noise) if bounds is None else None,
    )


def decide(
    plan: Plan, pieces: Tensor, known: Tensor, weigher: Weigher | None, is_given: bool
) -> tuple[Plan, list[str]]:
    """Choose the weight and the softness. ``is_given`` says that the variance is the user's."""
    remarks, excess = [], 1.0 if is_given else excess_noise(pieces, plan.kernel)
    if excess > _WHITE:
        remarks.append(
            f"what the psf cannot have passed is {excess:.2g} times as strong as white noise would "
            "be, and is taken for noise; either the noise is not white, or the psf is too wide"
        )
    level = None
    if is_given or excess > _WHITE:
        level = pieces.new_full((1,), excess / plan.contrast / float(np.linalg.norm(plan.kernel)))
    softness, twins, constant = _choose_softness(plan, pieces, known, level)
    if is_given and level is not None and (doubt := doubt_on_level(constant.verdict, level)):
        remarks.append(doubt.replace("operator", "psf"))
    has_map = weigher is not None and bool(try_map(twins, constant, plan.adapted(weigher))[1])
    return plan._replace(
        softness=softness, constant=float(constant.alpha), has_map=has_map
    ), remarks


class _Trial(NamedTuple):
    softness: float
    twins: Twins
    constant: Constant


def _choose_softness(plan: Plan, pieces: Tensor, known: Tensor, level: Tensor | None) -> _Trial:
    """From the middle width it goes down, or else up, for as long as that is better."""

    def tried(softness: float, near: _Trial | None) -> _Trial:
        posed = _Posed(plan._replace(softness=softness), pieces, known)
        twins, guess = Twins(posed.term, posed.domain, level, posed.worth), None
        if near is not None:
            twins.start_from(near.twins)  # Sharp edges take many steps to form.
            guess = float(near.constant.alpha) * (_SHARPER if softness < near.softness else 1)
        return _Trial(softness=softness, twins=twins, constant=choose_constant(twins, guess))

    def risk(trial: _Trial) -> float:
        return float(trial.constant.verdict.risk * (1 + _HANDICAPS[trial.softness] * fitted))

    widths, middle = list(_HANDICAPS), len(_HANDICAPS) // 2
    best = first = tried(widths[middle], None)
    fitted = 1 - first.constant.verdict.free
    for way in widths[middle - 1 :: -1], widths[middle + 1 :]:
        for softness in way:
            if risk(other := tried(softness, best)) >= risk(best):
                break
            best = other
        if best is not first:
            break
    return best


class Deconvolved(NamedTuple):
    image: Tensor
    blurred: Tensor  # the image under the PSF
    alpha: Tensor
    residual: Tensor


def solve(
    plan: Plan,
    values: Tensor,
    known: Tensor | None,
    weigher: Weigher | None,
    *,
    strength: float,
    tol: float,
    max_iter: int,
) -> Deconvolved:
    """For ``(1, C, *space)`` values whose gaps are filled."""
    posed = _Posed(plan, values, known)
    solver, blur = Solver(posed.term, posed.domain), posed.blur
    alpha = values.new_full([1] * values.ndim, plan.constant)
    if plan.has_map and weigher is not None:
        solver.solve(alpha, _START_TOL, _START_STEPS)
        alpha = find_map(solver, plan.adapted(weigher), alpha.flatten())
    residual = solver.solve(strength * alpha, tol, max_iter)

    scene = mixed(plan.basis, solver.state.image)
    blurred = plan.mean + plan.unit * blur.forward(scene)
    soft = smooth(scene, plan.softness) if plan.softness else scene
    image = plan.mean + plan.unit * soft[blur.shown]
    if plan.variance.gain.any():
        image, blurred = _with_light(plan, values, known, image, blurred)
    if plan.low is not None or plan.high is not None:  # The change of units has rounded them.
        image = image.clamp(plan.low, plan.high)
    alpha = (alpha * posed.domain.emphasis).expand_as(scene[:, :1])[blur.shown]
    alpha = strength * plan.alpha_unit * alpha
    return Deconvolved(image=image, blurred=blurred, alpha=alpha, residual=residual)


def _with_light(
    plan: Plan, values: Tensor, known: Tensor | None, image: Tensor, blurred: Tensor
) -> tuple[Tensor, Tensor]:
    """Bright pixels weigh least, so TV takes some of their light. A smooth gain gives it back."""
    variance = plan.variance
    zero = (-variance.base / variance.gain).nan_to_num(0, 0, 0)  # Where no photon comes.
    zero = zero if plan.low is None else zero.maximum(plan.low)
    present = 1 if known is None else known
    lost = smooth((values - blurred) * present, _LIGHT_WIDTH)
    light = smooth((blurred - zero).clamp_min(0) * present, _LIGHT_WIDTH)
    share = lost / (light + 0.01 * variance.least.sqrt())
    share = share.clamp(1 / _MOST_LIGHT - 1, _MOST_LIGHT - 1) * (variance.gain > 0)
    image, blurred = (x + share * (x - zero).clamp_min(0) for x in (image, blurred))
    return image, blurred
