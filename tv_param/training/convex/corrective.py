"""The learning problem with a step that may stand in for HPGCG's own.

Each iteration tries the ``A`` that minimises a model of the objective, with dual fields solved
for it. The trial is kept only if it is at least as good as HPGCG's step, whose objective the exact
line search gives in advance. So the objective falls at least as the paper's Lemma 2 says.
"""

from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace

import torch
from torch import Tensor

from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.convex.problem import LearningProblem, Point, Vertex
from tv_param.training.convex.secant_model import SecantModel
from tv_param.training.convex.semidefinite import Whitening
from tv_param.training.convex.slope_tables import SlopeTables
from tv_param.training.store.patches import Layout

TRIAL_FIELDS = ("dual", "alpha", "slope")
FIRST_STEPS = 25
GROWTH = 2.5
POLISH_GAP = 0.8
POLISH_RESIDUAL = 30
POLISH_DIVISOR = 3
MAX_STEPS = 2000
BACKTRACKING = (0.4, 0.1, 0.01)


class CorrectiveProblem(LearningProblem):
    _curvature: float

    @staticmethod
    def extra_fields(layout: Layout) -> dict[str, tuple[int, ...]]:
        trial = {f"trial_{name}": layout.fields()[name] for name in TRIAL_FIELDS}
        return trial | _model_type(layout).FIELDS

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
            self.store.stop_if_agreed()
            trial = self._try(factor, steps // POLISH_DIVISOR if polishing else steps)
            if trial.objective <= promised:
                break
            polishing = False
        else:
            return super().move(point, target, step)

        # Solve more closely when the dual fields hold back more than A still gains.
        if not polishing and trial.gap > max(point.objective - trial.objective, self.tol) / 2:
            self.memory["steps"] = torch.tensor(min(MAX_STEPS, int(steps * GROWTH)))
        for name in TRIAL_FIELDS:
            self.store.swap(name, f"trial_{name}")
        return trial

    def _candidates(self, point: Point, target: Vertex) -> Iterator[Tensor]:
        """Factors of the model's minimiser, and then of matrices ever nearer to the current one."""
        factor = self.store.group.agree(self.model.suggest(point, target))
        yield factor
        for share in BACKTRACKING:
            nearer = forms.positive_factor(point.matrix.lerp(factor @ factor.T, share))
            yield forms.without_zero_columns(self.store.group.agree(nearer))

    def _try(self, factor: Tensor, steps: int) -> Point:
        """Fill the trial fields for ``A = factor · factorᵀ``, and leave the others alone."""
        self.write_weights(factor, "trial_alpha")

        def visit(chunk: SimpleNamespace) -> list[Tensor]:
            dual, alpha = chunk.trial_dual, chunk.trial_alpha
            self.kernels.settle(chunk.noisy, chunk.dual, alpha, steps, dual)
            fields = chunk.noisy, dual, alpha, chunk.target, chunk.trial_slope
            return [self.kernels.measure(*fields).sum(0)]

        (means,) = self.store.sweep(
            visit,
            reads=["noisy", "target", "dual", "trial_alpha"],
            writes=["trial_dual", "trial_slope"],
            sums=[(2,)],
        )
        return self.point_from_sums(factor @ factor.T, means)


def _model_type(layout: Layout) -> type[SlopeTables] | type[SecantModel]:
    return SecantModel if layout.per_pixel else SlopeTables
