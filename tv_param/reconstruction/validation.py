"""How well a method predicts the data, judged without the true image.

The method runs twice: on b, and on ``b + εv`` for random signs v. Of the m measurements it then
fits about ``df = ⟨v, A(x′ − x)⟩ / ε`` by following their noise. ``m − df`` are left to judge it by.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.progress import stage
from tv_param.reconstruction.admm import Domain, Solver, State
from tv_param.reconstruction.least_squares import Fit, LeastSquares
from tv_param.reconstruction.operators import random_like
from tv_param.rof.operators import per_sample

#: ε as a share of the noise. A smaller one would drown in the errors of the two solves.
_NUDGE, _LEAST_NUDGE = 0.2, 1e-3
#: Below this share of the measurements, what is left of them is rounding.
_LEAST_FREE = 1e-3
#: One verdict shows as this share of a choice.
_VERDICT_SHARE = 0.05

#: Carries a solver on: by so many steps, or as far as it likes.
Method = Callable[[Solver, int | None], object]


class Verdict(NamedTuple):
    """Each is ``(G,)``, in standard units."""

    risk: Tensor  # less is better
    sigma: Tensor  # ``‖Ax − b‖ / √(m − df)``
    free: Tensor  # ``1 − df / m``


class Twins:
    """Two solvers that take the same steps, one of them on nudged data.

    The risk is that of generalised cross-validation, ``m‖Ax − b‖² / (m − df)²``. If the noise's
    ``level`` σ is known, it is Mallows' ``(‖Ax − b‖² + 2σ² df) / m``. ``worth`` says how
    much each measurement counts in those sums.
    """

    def __init__(
        self, term: LeastSquares, domain: Domain, level: Tensor | None, worth: Tensor | float = 1.0
    ) -> None:
        self.term, self.level, self.worth = term, level, worth * term.live
        self.plain, self.nudged = (Solver(term, domain) for _ in range(2))
        noise = random_like(self.term.data, torch.Generator().manual_seed(4))
        self.signs = noise.sign() * self.term.live
        self.sigma = torch.full_like(self.plain.penalty, 0.1) if level is None else level
        self.nudge = torch.ones_like(self.sigma)

    def start_from(self, other: "Twins") -> None:
        """Take over the solutions of a like problem, whose image may have another margin."""
        sizes = zip(self.term.blank.shape[2:], other.term.blank.shape[2:], strict=True)
        margins = [(own - theirs) // 2 for own, theirs in sizes for _ in range(2)][::-1]
        self.sigma, self.nudge = other.sigma, other.nudge
        for own, theirs in (self.plain, other.plain.state), (self.nudged, other.nudged.state):
            fitted, image, multiplier = (
                torch.nn.functional.pad(x, margins, "replicate")
                for x in (theirs.fit.image, theirs.image, theirs.multiplier)
            )
            own.state = State(Fit(fitted, self.term.slope(fitted)), image, multiplier)

    def judge(self, run: Method) -> Verdict:
        before, nudge = self.plain.state.steps, (_NUDGE * self.sigma).clamp_min(_LEAST_NUDGE)
        self._set_nudge(nudge)
        with stage(_VERDICT_SHARE):
            run(self.plain, None)
            run(self.nudged, self.plain.state.steps - before)

        image, count = self.plain.state.fit.image, self.worth.sum(1).clamp_min(1e-30)
        response = self.term.forward(self.nudged.state.fit.image - image)
        followed = self.term.dot(self.worth * self.signs, response)
        free = (1 - followed / (nudge * count)).clamp(_LEAST_FREE, 1)
        square = self.term.dot(self.worth, self.term.misfit(image).square()) / count
        sigma = (square / free).sqrt()
        if self.level is not None:
            return Verdict(risk=square + 2 * self.level**2 * (1 - free), sigma=sigma, free=free)
        self.sigma = sigma
        return Verdict(risk=square / free**2, sigma=sigma, free=free)

    def _set_nudge(self, nudge: Tensor) -> None:
        """The twins' difference is scaled with ε, so that it need not settle again."""
        plain, nudged, factor = self.plain.state, self.nudged.state, nudge / self.nudge

        def scaled(first: Tensor, second: Tensor) -> Tensor:
            return first.lerp(second, per_sample(factor, first))

        term = self.term._replace(data=self.term.data + nudge[:, None] * self.signs)
        image = scaled(plain.fit.image, nudged.fit.image)
        self.nudge, self.nudged.term = nudge, term
        self.nudged.state = nudged._replace(
            fit=Fit(image, term.slope(image)),
            image=scaled(plain.image, nudged.image),
            multiplier=scaled(plain.multiplier, nudged.multiplier),
        )
