"""A model of the objective for one α a pixel, where the weights of a patch interact.

With the dual fields at their optimum, the objective is a convex function of ``A`` alone. The model
is quadratic, with the exact gradient. Its Hessian starts from fourth moments of the features at
the reconstruction's edges, the only pixels where α acts. BFGS updates from the earlier iterations
then correct it for the interaction.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.convex.problem import LearningProblem, Point, Vertex
from tv_param.training.convex.semidefinite import Whitening, minimise_factored
from tv_param.training.store.chunk import Chunk, Shapes

# The Hessian changes as edges come and go, so only the latest secants describe it.
HISTORY = 3
# The moments only shape the step, so a sample will do, and their cost stops growing with the data.
SAMPLED_PIXELS = 40_000
# The fourth moments have F⁴/4 entries. With more features than this, the identity stands in.
MAX_FEATURES_FOR_MOMENTS = 48
# A gradient of this many σ makes a pixel half an edge.
EDGE = 0.05
# Flat pixels keep some curvature, since a smaller α would turn them into edges.
LEAST_WEIGHT = 0.01
# Keeps the model bounded along directions that the sample misses.
RIDGE = 1e-5
# The objective curves most near α = 0, and a first step that is too long takes many to undo.
FIRST_SCALE = 8.0
# The model needs no sweep, so it is minimised until it gains this share of the residual.
ACCURACY = 1e-6
MAX_ITER = 300


class SecantModel:
    FIELDS: ClassVar[Shapes] = {}

    def __init__(self, problem: LearningProblem, whitening: Whitening) -> None:
        self.problem, self.store, self.whitening = problem, problem.store, whitening
        layout = self.store.layout
        self.pixels = layout.pixels
        self.upper = torch.triu_indices(layout.num_features, layout.num_features)
        self.stride = min(self.pixels // 2, self.store.total * self.pixels // SAMPLED_PIXELS) + 1
        while math.gcd(self.stride, layout.space[-1]) > 1:
            self.stride -= 1

    def suggest(self, point: Point, vertex: Vertex) -> Tensor:
        """A factor of the ``A`` that minimises the model."""
        matrix = self.whitening.of_matrix(point.matrix)
        gradient = self.whitening.of_gradient(vertex.gradient)
        hessian = self._hessian(self._remember(matrix, gradient))

        def model(factor: Tensor) -> tuple[float, Tensor]:
            change = factor @ factor.T - matrix
            response = hessian(change)
            value = (change * (gradient + response / 2)).sum().item()
            return value, 2 * (gradient + response) @ factor

        size = matrix.trace().item() or self.problem.noise
        identity = torch.eye(len(matrix), dtype=torch.float64)
        whitened = minimise_factored(
            model,
            forms.positive_factor(matrix + 1e-4 * size * identity),
            torch.linalg.eigh(gradient),
            self.pixels,
            tolerance=ACCURACY * min(vertex.residual, self.problem.noise_energy),
            max_iter=MAX_ITER,
        )
        return self.whitening.forward @ whitened

    def _remember(self, matrix: Tensor, gradient: Tensor) -> Tensor:
        """The latest points and gradients: ``(iterations, 2, F, F)``."""
        memory = self.problem.memory
        latest = torch.stack([matrix, gradient])[None]
        memory["history"] = torch.cat([memory.get("history", latest[:0])[-HISTORY:], latest])
        return memory["history"]

    def _hessian(self, history: Tensor) -> Callable[[Tensor], Tensor]:
        base = self._fourth_moments()
        pairs = [(s, y) for s, y in history.diff(dim=0) if (s * y).sum() > 0]
        scale = FIRST_SCALE
        if pairs:
            scale = (pairs[-1][0] * pairs[-1][1]).sum() / (pairs[-1][0] * base(pairs[-1][0])).sum()
            scale = float(scale.clamp(0.3, 10))
        vectors = history.new_zeros(0, history[0, 0].numel())
        signs = history.new_zeros(0)

        def apply(change: Tensor) -> Tensor:
            updates = (signs * (vectors @ change.flatten())) @ vectors
            return scale * base(change) + updates.view_as(change)

        for shift, response in pairs:
            expected = apply(shift)
            predicted, seen = (shift * expected).sum(), (shift * response).sum()
            if not 0.1 * predicted < seen < 10 * predicted:
                continue
            new = torch.stack([response / seen.sqrt(), expected / predicted.sqrt()])
            vectors = torch.cat([vectors, new.flatten(1)])
            signs = torch.cat([signs, signs.new_tensor([1, -1])])
        return apply

    def _fourth_moments(self) -> Callable[[Tensor], Tensor]:
        """``S -> mean over patches of Σ weight · (zᵀSz) z zᵀ``, from a sample of the pixels."""
        store, size = self.store, self.store.layout.num_features
        if size > MAX_FEATURES_FOR_MOMENTS:
            return lambda change: self.pixels * change
        whiten = store.to_device(self.whitening.forward)
        rows, columns = store.to_device(self.upper)
        sample = slice(self.stride // 2, None, self.stride)

        def visit(chunk: Chunk) -> list[Tensor]:
            z = whiten.T @ chunk.features.flatten(2)[:, :, sample].transpose(0, 1).flatten(1)
            steepness = (
                chunk.target.flatten(1)[:, sample] - chunk.slope.flatten(1)[:, sample]
            ).clamp(min=0)
            floor = EDGE * chunk.sigma[:, None] + torch.finfo(z.dtype).tiny
            z = z * (LEAST_WEIGHT + steepness / (steepness + floor)).flatten() ** 0.25
            products = z.index_select(0, rows) * z.index_select(0, columns)
            return [products @ products.T]

        (moments,) = store.sweep(
            visit,
            reads=[Chunk.features, Chunk.target, Chunk.slope, Chunk.sigma],
            sums=[(len(rows),) * 2],
        )
        moments *= self.pixels / len(range(self.pixels)[sample])
        moments.diagonal().add_(RIDGE * moments.diagonal().mean() + RIDGE * self.pixels)
        rows, columns = self.upper
        moments *= 2 - (rows == columns).double()  # Entries off the diagonal count twice.
        packed = rows * size + columns
        unpacked = torch.empty(size, size, dtype=torch.int64)
        unpacked[rows, columns] = unpacked[columns, rows] = torch.arange(len(rows))
        return lambda change: (moments @ change.take(packed)).take(unpacked)
