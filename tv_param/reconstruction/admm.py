"""ADMM for ``min_x ½‖Ax − b‖² + Σ_j α_j |∇x|_j`` within bounds, in standard units.

With the penalty ρ, the multiplier p and the over-relaxation γ, one step is

    x ← argmin ½‖Ax − b‖² + ½ρ‖x − z + p/ρ‖²,
    f ← z + γ(x − z) + p/ρ,    z ← prox(f),    p ← ρ(f − z).

The first line is a few conjugate gradients, and the prox is a few iterations of TV denoising
under α/ρ. Both start where the step before ended, so their errors vanish as the steps converge.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from torch import Tensor

from tv_param.progress import stage
from tv_param.reconstruction.least_squares import Fit, LeastSquares, fit_near
from tv_param.rof import relax
from tv_param.rof.operators import Spacing, per_sample

DEFAULT_TOL = 3e-4
DEFAULT_MAX_ITER = 1000

RELAXATION = 1.5
#: ρ is this power of the mean weight, which took the fewest steps on blur, gaps, MRI and CT.
PENALTY_POWER, LEAST_PENALTY = 0.75, 1e-5
#: The prox takes so many iterations, and one more at each step, so that no cycle can last.
PROX_STEPS, MOST_PROX_STEPS = 40, 256
#: Conjugate gradients reduce their residual by this factor. Only exact data need many steps.
REDUCTION, FIT_STEPS = 0.3, 100
#: The data term's gradient is updated, and computed afresh at this interval, lest rounding add up.
_REFRESH = 10
#: The number of steps is not known ahead, so each shows as this share of the work.
_STEP_SHARE = 0.025

Prox = Callable[[Tensor], Tensor]


class Domain(NamedTuple):
    """The grid and the bounds of the image."""

    spacing: Spacing = None
    low: Tensor | None = None  # (G, 1, ...)
    high: Tensor | None = None
    emphasis: Tensor | float = 1.0  # a map that multiplies every weight

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def clip(self, image: Tensor) -> Tensor:
        return image.clamp(self.low, self.high) if self.bounded else image


class State(NamedTuple):
    fit: Fit  # x
    image: Tensor  # z
    multiplier: Tensor  # p
    steps: int = 0

    @classmethod
    def first(cls, term: LeastSquares) -> Self:
        return cls(Fit(term.blank, term.slope(term.blank)), term.blank, term.blank)


def step(
    term: LeastSquares, state: State, penalty: Tensor, prox: Prox, relaxation: float = RELAXATION
) -> State:
    fit, rho = state.fit, per_sample(penalty, state.image)
    if state.steps % _REFRESH == _REFRESH - 1:
        fit = Fit(fit.image, term.slope(fit.image))
    shift = state.multiplier / rho
    fit = fit_near(term, fit, state.image - shift, penalty, REDUCTION, FIT_STEPS)
    noisy = state.image.lerp(fit.image, relaxation) + shift
    image = prox(noisy)
    return State(fit=fit, image=image, multiplier=rho * (noisy - image), steps=state.steps + 1)


def iterate(
    term: LeastSquares,
    state: State,
    penalty: Tensor,
    prox: Prox,
    is_done: Callable[[State, Tensor], bool],
    max_iter: int,
) -> tuple[State, Tensor]:
    """Step until ``is_done`` accepts the residual: the RMS of ``x − z`` and of z's last change."""
    for _ in range(max_iter):
        with stage(_STEP_SHARE):
            before, state = state.image, step(term, state, penalty, prox)
        residual = term.size(state.fit.image - state.image).hypot(term.size(state.image - before))
        if is_done(state, residual):
            break
    return state, residual


def penalty_for(term: LeastSquares, alpha: Tensor, domain: Domain) -> Tensor:
    finest = min(domain.spacing or [1])
    each = alpha.expand(len(term.blank), *alpha.shape[1:])
    return ((term.mean(each) / finest) ** PENALTY_POWER).clamp_min(LEAST_PENALTY)


class BoundedProx:
    """The prox of TV and the bounds together, by one sweep of ascent on each of their duals.

    Clipping a TV solution is all but exact already, so that one sweep a call is enough.
    """

    def __init__(self, blank: Tensor, domain: Domain) -> None:
        self.domain, self.steps = domain, PROX_STEPS
        self.weight = blank[:, :1]
        self.dual = blank.new_zeros(*blank.shape[:2], blank.ndim - 2, *blank.shape[2:])
        self.excess = blank  # The bounds' dual: how far the image would pass them.

    def __call__(self, noisy: Tensor) -> Tensor:
        spacing, self.steps = self.domain.spacing, min(self.steps + 1, MOST_PROX_STEPS)
        if not self.domain.bounded:
            return relax(noisy, self.weight, self.dual, self.steps, spacing=spacing)
        free = relax(noisy - self.excess, self.weight, self.dual, self.steps, spacing=spacing)
        image = self.domain.clip(free := free + self.excess)
        self.excess = free - image
        return image


class Solver:
    """Solves one data term for one weight after another, each from the solution before."""

    def __init__(self, term: LeastSquares, domain: Domain) -> None:
        self.term, self.domain = term, domain
        self.state, self.prox = State.first(term), BoundedProx(term.blank, domain)
        self.penalty = term.data.new_ones(len(term.data))

    def solve(self, alpha: Tensor, tol: float, max_iter: int) -> Tensor:
        """For α as ``(B, 1, *space)`` or ``(B, 1, 1, ...)``. It returns the residual."""
        self.penalty = penalty_for(self.term, alpha, self.domain)
        self.prox.weight = alpha * self.domain.emphasis / per_sample(self.penalty, alpha)
        self.prox.steps = PROX_STEPS
        self.state, residual = iterate(
            self.term,
            self.state,
            self.penalty,
            self.prox,
            lambda _, residual: not (residual > tol).any(),
            max_iter,
        )
        return residual
