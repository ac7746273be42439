"""The learning problem with a step that may stand in for HPGCG's own.

Each iteration tries the ``A`` that minimises a model of the objective, with dual fields solved
for it. The trial is kept only if it is at least as good as HPGCG's step, whose objective the exact
line search gives in advance. So the objective falls at least as the paper's Lemma 2 says.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.convex.problem import LearningProblem, Point, Vertex
from tv_param.training.convex.secant_model import SecantModel
from tv_param.training.convex.semidefinite import Whitening
from tv_param.training.convex.slope_tables import SlopeTables
from tv_param.training.store.chunk import Chunk, PatchLayout, Shapes

TRIAL_FIELDS = {
    Chunk.dual: Chunk.trial_dual,
    Chunk.alpha: Chunk.trial_alpha,
    Chunk.slope: Chunk.trial_slope,
}
# These constants set only the speed: whatever they are, a trial must pass the same test.
# Steps of the first dual solves. A still moves far then, so closer solves would be thrown away.
FIRST_STEPS = 32
# The gap falls about as 1/steps², so this factor takes most of a digit off it.
GROWTH = 2.5
# Bounds an iteration's time where rounding keeps the gap from falling, as with tol = 0.
MAX_STEPS = 2000
# Polishing begins at a gap of this share of tol, which leaves the rest of tol to A's part of D,
POLISH_GAP = 0.8
# and only within this many tol of the end. Further out, A moves enough to need whole solves.
POLISH_RESIDUAL = 30
# A solve this many times shorter follows a small change of α, and stirs the slopes less.
POLISH_DIVISOR = 3
# Shares of the model's step to try after it fails. Each costs a solve, so they fall fast.
BACKTRACKING = (0.4, 0.1, 0.01)


class CorrectiveProblem(LearningProblem):
    _curvature: float

    @staticmethod
    def extra_fields(layout: PatchLayout) -> Shapes:
        shapes = {trial: layout.fields()[field] for field, trial in TRIAL_FIELDS.items()}
        return shapes | _model_type(layout).FIELDS

    @cached_property
    def model(self) -> SlopeTables | SecantModel:
        return _model_type(self.store.layout)(self, Whitening(self.store))

    def curvature(self, point: Point, target: Vertex) -> float:
        self._curvature = super().curvature(point, target)
        return self._curvature

    def move(self, point: Point, target: Vertex, step: float) -> Point:
        promised = point.objective - step * target.descent + step**2 * self._curvature
        promised += torch.finfo(self.store.dtype).eps * abs(point.objective)
        steps = int(self.memory.get("steps", FIRST_STEPS))
        # Once the gap is small enough, long solves only keep the slopes from coming to rest.
        polishing = 0 < point.gap < POLISH_GAP * self.tol
        polishing &= target.residual < POLISH_RESIDUAL * self.tol

        for factor in self._candidates(point, target):
            trial = self._try(factor, steps // POLISH_DIVISOR if polishing else steps)
            if trial.objective <= promised:
                break
            polishing = False
        else:
            return super().move(point, target, step)

        # Solve more closely when the dual fields hold back more than A still gains.
        if not polishing and trial.gap > max(point.objective - trial.objective, self.tol) / 2:
            self.memory["steps"] = torch.tensor(min(MAX_STEPS, int(steps * GROWTH)))
        for fields in TRIAL_FIELDS.items():
            self.store.swap(*fields)
        return trial

    def shift_gradients(self, change: Tensor) -> None:
        if "history" in self.memory:  # The curvature is as it was, so the secants stay true.
            shift = self.model.whitening.of_gradient(change)
            self.memory["history"] = self.memory["history"] + torch.stack([0 * shift, shift])

    def _candidates(self, point: Point, target: Vertex) -> Iterator[Tensor]:
        """Factors of the model's minimiser, and then of matrices ever nearer to the current one."""
        factor = self.store.group.agree(self.model.suggest(point, target))
        yield factor
        for share in BACKTRACKING:
            nearer = forms.positive_factor(point.matrix.lerp(factor @ factor.T, share))
            yield forms.without_zero_columns(self.store.group.agree(nearer))

    def _try(self, factor: Tensor, steps: int) -> Point:
        """Fill the trial fields for ``A = factor · factorᵀ``, and leave the others alone."""
        self.write_weights(factor, Chunk.trial_alpha)

        def visit(chunk: Chunk) -> list[Tensor]:
            dual, alpha = chunk.trial_dual, chunk.trial_alpha
            self.kernels.run_dual_steps(chunk.noisy, chunk.dual, alpha, steps, dual)
            fields = chunk.noisy, dual, alpha, chunk.target, chunk.trial_slope
            return [self.kernels.measure(*fields).sum(0)]

        (means,) = self.store.sweep(
            visit,
            reads=[Chunk.noisy, Chunk.target, Chunk.dual, Chunk.trial_alpha],
            writes=[Chunk.trial_dual, Chunk.trial_slope],
            sums=[(2,)],
        )
        return self.point_from_sums(factor @ factor.T, means)


def _model_type(layout: PatchLayout) -> type[SlopeTables] | type[SecantModel]:
    return SecantModel if layout.per_pixel else SlopeTables
