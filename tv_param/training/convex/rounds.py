"""Rounds on the true error: the paper's convex problem, with a target that TV can reach.

With ``M_β(α) = min_u ½‖u − ξ‖² + β/2 ‖u − u†‖² + Σ α|∇u|``, the loss ``(M_β − M_0) / β`` lies
between ``1 / (1 + β)`` times the error ``½‖u^α − u†‖²`` and that error. Fixing u at its minimiser
``u_β`` for the current α bounds the loss from above, and leaves the paper's problem with ``u_β``
in place of u†. ``docs/true-error.md`` has the derivation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.convex.corrective import TRIAL_FIELDS
from tv_param.training.convex.problem import LearningProblem, Point
from tv_param.training.convex.schedule import Schedule
from tv_param.training.store.chunk import Chunk, Field, PatchLayout, Shapes

# Steps of a dual solve that starts from a nearby solution, unless the fit itself needs more.
STEPS = 60
# Steps from no dual field at all.
COLD_STEPS = 200
_SWAPPED = TRIAL_FIELDS | {Chunk.target: Chunk.trial_target}
_READS = Chunk.noisy, Chunk.clean, Chunk.mixing, Chunk.dual


def start_at(problem: LearningProblem, matrix: Tensor) -> Tensor:
    """Fill the store's weights and dual fields for the nearest ``A ⪰ 0``, and return that."""
    factor = forms.without_zero_columns(problem.store.group.agree(forms.positive_factor(matrix)))
    problem.write_weights(factor, Chunk.alpha)
    problem.store.sweep(
        lambda c: problem.kernels.run_dual_steps(c.noisy, c.dual, c.alpha, COLD_STEPS, c.dual),
        reads=[Chunk.noisy, Chunk.dual, Chunk.alpha],
        writes=[Chunk.dual],
    )
    return factor @ factor.T


@dataclass
class Rounds:
    """Changes the problem's target, and keeps the ``Schedule``."""

    problem: LearningProblem
    predictor: AlphaPredictor
    schedule: Schedule
    penalty: float
    both_noisy: bool

    def __post_init__(self) -> None:
        if math.isfinite(self.schedule.beta):
            self._pose(self.schedule.offset)
        self._moments = self.problem.target_moments()
        # Half of the captures' squared difference is the second one's noise.
        self.floor = self._error(lambda chunk: chunk.noisy) / 4 if self.both_noisy else 0.0

    @staticmethod
    def extra_fields(layout: PatchLayout) -> Shapes:
        return {trial: layout.fields()[field] for field, trial in _SWAPPED.items()}

    def end(self, matrix: Tensor, fitted: bool) -> float:
        """The mean ``‖u − clean‖²``. A round that was cut short stays open, to be resumed."""
        error = self._error(lambda chunk: self.problem.image_of(chunk.noisy, chunk.dual))
        merit = error / 2 + self.penalty * matrix.trace().item()
        self.schedule.offer(matrix, merit)
        if fitted:
            self.schedule.end_round(merit, self.floor)
        return error

    def begin(self, matrix: Tensor, iteration: int) -> Tensor:
        """Set the next round's target. Return its first A: ``matrix``, or a better one ahead."""
        schedule, problem = self.schedule, self.problem
        schedule.beta, schedule.began, schedule.ended = schedule.next_beta, iteration, False
        schedule.number += 1
        ahead = matrix + schedule.momentum * (matrix - schedule.previous)
        schedule.previous = matrix
        point, offset = self._retarget(matrix, Chunk.alpha)
        self._accept(offset)
        if schedule.streak:
            factor = problem.store.group.agree(forms.positive_factor(ahead))
            problem.write_weights(forms.without_zero_columns(factor), Chunk.trial_alpha)
            trial, offset = self._retarget(factor @ factor.T, Chunk.trial_alpha)
            if trial.objective < point.objective:
                self._accept(offset)
                matrix = trial.matrix
            else:
                schedule.streak = 0
        schedule.streak += 1
        before, self._moments = self._moments, problem.target_moments()
        problem.shift_gradients(self._moments - before)
        return matrix

    def _pose(self, offset: float) -> None:
        # The pull of the data shrinks by this factor, so the penalty's must too.
        self.problem.penalty = self.penalty * self.schedule.beta / (1 + self.schedule.beta)
        self.problem.offset = offset

    def _accept(self, offset: float) -> None:
        for pair in _SWAPPED.items():
            self.problem.store.swap(*pair)
        self.schedule.offset = offset
        self._pose(offset)

    def _retarget(self, matrix: Tensor, weights: Field) -> tuple[Point, float]:
        """Fill the trial fields for ``matrix``, whose α is in ``weights``."""
        problem, beta = self.problem, self.schedule.beta
        kernels, steps = problem.kernels, max(STEPS, int(problem.memory.get("steps", 0)))
        # The noise in a second capture biases the loss in proportion to β, and −β cancels that.
        terms = ((beta, 0.5), (-beta, -0.5), (0.0, 1.0)) if self.both_noisy else ((beta, 1.0),)

        def visit(chunk: Chunk) -> list[Tensor]:
            noisy, dual, target = chunk.noisy, chunk.trial_dual, chunk.trial_target
            alpha, slope = chunk.trial_alpha.copy_(chunk[weights]), chunk.trial_slope
            kernels.run_dual_steps(noisy, chunk.dual, alpha, steps, dual)
            solved = problem.image_of(noisy, dual)
            residual, pull = self.predictor.residuals(solved, noisy, chunk.clean, chunk.mixing)
            # This is the clean patch, unless the predictor joins several solutions.
            goal, unreached = solved - pull, _energy(residual) - _energy(pull)
            zero, offset = torch.zeros_like(target), beta * unreached
            target.zero_()
            for b, share in terms:
                # (1 + β) u_β solves the problem of ξ + β u† under the same α.
                data, own = noisy + b * goal, dual
                if b:
                    kernels.run_dual_steps(data, dual, alpha, steps, own := torch.empty_like(dual))
                kernels.measure(data, own, alpha, zero, slope)
                target.sub_(slope, alpha=share / (1 + b))
                reached = problem.image_of(data, own) / (1 + b)
                offset += share * (_energy(reached - noisy) + b * _energy(reached - goal))
            return [kernels.measure(noisy, dual, alpha, target, slope).sum(0), offset]

        means, offset = problem.store.sweep(
            visit, reads=[*_READS, weights], writes=list(_SWAPPED.values()), sums=[(2,), ()]
        )
        gap, energy = means.tolist()
        penalty = self.penalty * beta / (1 + beta) * matrix.trace().item()
        return Point(
            matrix=matrix, objective=offset.item() + energy + penalty, gap=gap
        ), offset.item()

    def _error(self, solution: Callable[[Chunk], Tensor]) -> float:
        def visit(chunk: Chunk) -> list[Tensor]:
            fields = solution(chunk), chunk.noisy, chunk.clean, chunk.mixing
            return [2 * _energy(self.predictor.residuals(*fields)[0])]

        return self.problem.store.sweep(visit, reads=_READS, sums=[()])[0].item()


def _energy(values: Tensor) -> Tensor:
    return values.square().flatten(1).sum(1).sum(dtype=torch.float64) / 2
