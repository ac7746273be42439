"""Minimise a convex function of ``A ⪰ 0`` through ``A = LLᵀ``, on whitened features."""

from collections.abc import Callable

import torch
from torch import Tensor

from tv_param.optim import lbfgs
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.store.chunk import Chunk
from tv_param.training.store.patches import PatchStore

# Columns beyond A's rank. They start small but not at zero, where their gradient vanishes.
SPARE_COLUMNS = 6
SPARE_SIZE = 1e-4
# A column that adds less than this share of a typical α only slows each sweep.
RANK_THRESHOLD = 1e-4
# The preconditioner treats every column as having at least this share of the trace.
SHORTEST_COLUMN = 0.02


class Whitening:
    """Features ``Wᵀz`` with unit second moments. For them, ``A`` is ``W⁻¹ A W⁻ᵀ``."""

    def __init__(self, store: PatchStore) -> None:
        def visit(chunk: Chunk) -> list[Tensor]:
            return [forms.gram(chunk.features, torch.ones_like(chunk.target))]

        size = store.layout.num_features
        (moments,) = store.sweep(visit, reads=[Chunk.features, Chunk.target], sums=[(size, size)])
        moments = moments / torch.Size(store.layout.weights).numel()
        scale = moments.diagonal().sqrt()
        scale = scale.where(scale > 0, 1)
        values, vectors = torch.linalg.eigh(moments / scale / scale[:, None])
        # Directions that the data lack would magnify rounding errors without bound.
        values = values.clamp(min=max(values[-1].item(), 1) * 1e-6)
        self.forward = store.group.agree((vectors / values.sqrt()) @ vectors.T / scale[:, None])
        self.inverse = self.forward.inverse()

    def of_matrix(self, matrix: Tensor) -> Tensor:
        return self.inverse @ matrix @ self.inverse.T

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self.forward.T @ gradient @ self.forward


def starting_factor(matrix: Tensor, directions: Tensor, size: float) -> Tensor:
    """A factor of about ``matrix``, with spare columns along the first ``directions``.

    ``size`` is a typical α.
    """
    factor = forms.positive_factor(matrix)
    lengths = factor.square().sum(0)
    rank = int((lengths > RANK_THRESHOLD * size).sum())
    spare = directions[:, :SPARE_COLUMNS]
    return torch.cat([factor[:, :rank], spare * (SPARE_SIZE * size) ** 0.5], dim=1)


def minimise_factored(
    function: Callable[[Tensor], tuple[float, Tensor]],
    start: Tensor,
    spectrum: tuple[Tensor, Tensor],
    curvature: float,
    *,
    tolerance: float,
    max_iter: int,
) -> Tensor:
    """Descend on ``function(L) -> (value, gradient)`` until it gains less than ``tolerance``.

    ``spectrum`` is ``eigh`` of the gradient in ``A``, and ``curvature`` a typical second derivative
    in α. Both serve only to precondition.
    """

    rates, left = spectrum

    def precondition(factor: Tensor, vector: Tensor) -> Tensor:
        # The curvature along a column grows with its squared length.
        lengths, right = torch.linalg.eigh(factor.T @ factor)
        diagonal = (
            4 * curvature * (lengths + SHORTEST_COLUMN * lengths.sum())
            + 2 * rates.clamp(min=0)[:, None]
        )
        return left @ (left.T @ vector @ right / diagonal) @ right.T

    def finished(values: list[float]) -> bool:
        return len(values) > 2 and values[-3] - values[-1] <= tolerance

    return lbfgs.minimise(function, start, precondition, max_iter=max_iter, finished=finished)
