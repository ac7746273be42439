"""The learning problem with a step that may stand in for HPGCG's own.

Each iteration tries the ``A`` that minimises a model of the objective, with dual fields solved
for it. The trial is kept only if it is at least as good as HPGCG's step, whose objective the exact
line search gives in advance. So the objective falls at least as the paper's Lemma 2 says.
"""

from functools import cached_property
from types import SimpleNamespace

import torch
from torch import Tensor

from tv_param.rof import relax
from tv_param.training import forms
from tv_param.training.factored import Whitening
from tv_param.training.problem import LearningProblem, Point, Vertex
from tv_param.training.secant import SecantModel
from tv_param.training.store import Layout
from tv_param.training.tables import SlopeTables

TRIAL_FIELDS = ("dual", "alpha", "slope")
FIRST_STEPS = 30
MAX_STEPS = 2000
MAX_CAUTION = 1e6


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
        caution, steps = self.memory.get("controls", torch.tensor([1, FIRST_STEPS])).tolist()
        factor = self.store.group.agree(self.model.suggest(point, target, caution))
        trial = self._try(factor, int(steps))

        promised = point.objective - step * target.descent + step**2 * self._curvature
        rounding = torch.finfo(self.store.dtype).eps * abs(point.objective)
        better = trial.objective <= promised + rounding
        caution = max(1, caution / 2) if better else min(MAX_CAUTION, caution * 4)
        if trial.gap > point.gap / 3 and point.gap > target.residual / 10:
            steps = min(MAX_STEPS, steps * 1.5)
        self.memory["controls"] = torch.tensor([caution, steps], dtype=torch.float64)
        if not better:
            return super().move(point, target, step)
        for name in TRIAL_FIELDS:
            self.store.swap(name, f"trial_{name}")
        return trial

    def _try(self, factor: Tensor, steps: int) -> Point:
        """Fill the trial fields for ``A = factor · factorᵀ``, and leave the others alone."""
        on_device = self.store.to_device(factor)

        def visit(chunk: SimpleNamespace) -> list[Tensor]:
            dual, alpha = chunk.trial_dual.copy_(chunk.dual), chunk.trial_alpha
            forms.evaluate(chunk.features, on_device, out=alpha)
            relax(chunk.noisy, alpha, dual, steps)
            fields = chunk.noisy, dual, alpha, chunk.target, chunk.trial_slope
            return [self.kernels.measure(*fields).sum(0)]

        (means,) = self.store.sweep(
            visit,
            reads=["noisy", "features", "target", "dual"],
            writes=[f"trial_{name}" for name in TRIAL_FIELDS],
            sums=[(2,)],
        )
        return self.point_from_sums(factor @ factor.T, means)


def _model_type(layout: Layout) -> type[SlopeTables] | type[SecantModel]:
    return SecantModel if layout.per_pixel else SlopeTables
