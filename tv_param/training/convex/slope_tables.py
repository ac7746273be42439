"""A model of the objective for one α a patch.

With its dual field at the optimum, a patch contributes a convex function of the single number α,
whose slope is ``TV(clean) − TV(u^α)``. That slope is tabulated once. Before each use it is shifted
to agree with the patch's current slope, so the table's errors do not move the solution.
"""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from tv_param.training.convex.problem import LearningProblem, Point, Vertex
from tv_param.training.convex.semidefinite import Whitening, minimise_factored, starting_factor
from tv_param.training.kernels import products
from tv_param.training.store.chunk import Chunk, Shapes

# α in units of the patch's own noise level. They are closest where the best α usually lies.
KNOTS = (0.0, 0.4, 0.7, 1.0, 1.5, 3.0)
# Few will do: each knot starts from the last one's dual field, and the shift absorbs the error.
STEPS_A_KNOT = 8
# For each pixel. It keeps the model bounded below.
LEAST_CURVATURE = 1e-3
# Each evaluation is a sweep, and the next iteration carries on where this one stops.
MAX_ITER = 200
# The model is minimised until it gains this share of the gap.
ACCURACY = 4e-3


class SlopeTables:
    FIELDS: ClassVar[Shapes] = {Chunk.unit: (), Chunk.table: (len(KNOTS), 3), Chunk.shift: ()}

    def __init__(self, problem: LearningProblem, whitening: Whitening) -> None:
        self.problem, self.store, self.whitening = problem, problem.store, whitening
        self.values = torch.Size(self.store.layout.image).numel()
        self.knots = self.store.to_device(torch.tensor(KNOTS, dtype=torch.float64))
        self.store.sweep(
            self._tabulate, reads=[Chunk.noisy, Chunk.sigma], writes=[Chunk.unit, Chunk.table]
        )

    def suggest(self, point: Point, vertex: Vertex) -> Tensor:
        """A factor of the ``A`` that minimises the model."""
        store, whitening, penalty = self.store, self.whitening, self.problem.penalty

        def anchor(chunk: Chunk) -> None:
            _, slope = self._look_up(chunk, chunk.alpha.flatten())
            chunk.shift.copy_(chunk.slope.flatten() - slope)

        def model(whitened: Tensor) -> tuple[float, Tensor]:
            factor = whitening.forward @ whitened
            on_device = store.to_device(factor)
            value, gradient = store.sweep(
                lambda chunk: self._evaluate(on_device, chunk),
                reads=[Chunk.features, *self.FIELDS],
                sums=[(), factor.shape],
            )
            gradient = 2 * whitening.forward.T @ (gradient + penalty * factor)
            return (value + penalty * factor.square().sum()).item(), gradient

        store.sweep(
            anchor, reads=[Chunk.alpha, Chunk.slope, Chunk.unit, Chunk.table], writes=[Chunk.shift]
        )
        matrix = whitening.of_matrix(point.matrix)
        size = matrix.trace().item() or self.problem.noise
        spectrum = torch.linalg.eigh(whitening.of_gradient(vertex.gradient))
        start = starting_factor(matrix, spectrum.eigenvectors, size)
        if not point.matrix.any():  # Begin along the vertex, with α near half the noise level.
            lead = whitening.inverse @ vertex.factor[:, :1]
            start = torch.cat([lead * (0.5 * size) ** 0.5 / lead.norm(), start], 1)
        whitened = minimise_factored(
            model,
            store.group.agree(start),
            spectrum,
            self.values,
            tolerance=ACCURACY * min(vertex.residual, point.gap or self.problem.noise_energy / 100),
            max_iter=MAX_ITER,
        )
        return whitening.forward @ whitened

    def _evaluate(self, factor: Tensor, chunk: Chunk) -> Sequence[Tensor]:
        """The model's value, and half its gradient in the factor."""
        if products.suits(chunk.features):
            fields = chunk.features, chunk.unit, chunk.table, chunk.shift
            return products.tabulated(factor, self.knots, *fields)
        projected = factor.T @ chunk.features.T
        alpha = projected.square().sum(0).double()
        value, slope = self._look_up(chunk, alpha)
        projected *= (chunk.shift + slope).to(projected.dtype)
        return (chunk.shift * alpha + value).sum(), (projected @ chunk.features).T

    def _tabulate(self, chunk: Chunk) -> None:
        noisy = chunk.noisy
        # The floor gives knots to a patch without noise.
        chunk.unit.copy_(chunk.sigma.clamp(min=self.problem.noise / 10 or 1))
        dual = noisy.new_zeros(len(noisy), *self.store.layout.dual)
        zero = noisy.new_zeros(len(noisy), *self.store.layout.weights)
        slopes = noisy.new_empty(len(KNOTS), *zero.shape)
        for knot, slope in zip(KNOTS, slopes, strict=True):
            alpha = (knot * chunk.unit).view_as(zero)
            if knot:
                self.problem.kernels.run_dual_steps(noisy, dual, alpha, STEPS_A_KNOT, dual)
            self.problem.kernels.measure(noisy, dual, alpha, zero, slope)
        widths = self.knots.diff() * chunk.unit[:, None]
        curvature = slopes.flatten(1).T.diff().double() / widths
        curvature = curvature.clamp(min=LEAST_CURVATURE * self.values)
        rise = curvature * widths
        slope = rise.cumsum(1)
        chunk.table[:, 0, :2] = 0
        chunk.table[:, 1:, 0] = ((slope - rise / 2) * widths).cumsum(1)
        chunk.table[:, 1:, 1] = slope
        chunk.table[:, :-1, 2] = curvature
        chunk.table[:, -1, 2] = curvature[:, -1] / 2

    def _look_up(self, chunk: Chunk, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """The tabulated function and its slope."""
        index = torch.bucketize((alpha / chunk.unit).to(self.knots.dtype), self.knots[1:])
        entries = chunk.table.gather(1, index.view(-1, 1, 1).expand(-1, 1, 3))
        value, slope, curvature = entries[:, 0].T.double()
        beyond = alpha - self.knots.take(index) * chunk.unit
        rise = curvature * beyond
        return value + (slope + rise / 2) * beyond, slope + rise
