"""The paper's learning problem, in the form that ``hpgcg`` runs: together they are Algorithm 2.

Over ``A ⪰ 0`` and dual fields with ``|v| ≤ α = zᵀAz``, minimise the mean over the patches of
``½‖noisy + div v‖² + Σ α |∇clean|``, plus ``penalty · trace(A)``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tv_param.optim import Proposal
from tv_param.rof.operators import divergence
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.kernels import passes_for
from tv_param.training.store.chunk import Chunk, Field, PatchLayout, Shapes
from tv_param.training.store.patches import PatchStore


@dataclass(frozen=True)
class Point:
    """``A`` on the host in float64, with two means over the dual fields, which are in the store.

    ``objective`` includes the constant that makes it the mean primal-dual gap at the clean
    patches. ``gap`` is the mean gap at the reconstructions: the dual fields' part of ``D``.
    """

    matrix: Tensor
    objective: float
    gap: float


@dataclass(frozen=True)
class Vertex:
    """The subproblem's solution ``Ã = factor · factorᵀ``, and what was learnt on the way to it."""

    factor: Tensor
    matrix: Tensor
    gradient: Tensor  # Of the objective in A.
    residual: float
    descent: float  # How fast the objective falls towards the vertex.


class LearningProblem:
    """Algorithm 2, line by line. ``hpgcg`` calls ``propose``, ``curvature`` and ``move`` in turn.

    The paper's ξ_i is ``noisy``, u†_i is ``clean``, v_i is ``dual``, and ξ̄_i is z, the
    ``features``. Each is a field of the store's chunks. Write ``u_i = ξ_i + div v_i``::

        The paper                                   Here
        A⁰ = 0, v⁰_i = 0                            point_at
        for k = 0, 1, ...                           hpgcg
          c_i = TV(u†_i) − TV(u_i)                  slope = target − TV(u), by kernels.measure
          Ã = Proj₊(A − Σ c_i ξ̄_i ⊗ ξ̄_i / λN)       propose: gram, and then positive_factor
          ṽ_ij = ξ̄_iᵀÃξ̄_i · (∇u_i)_j / ‖(∇u_i)_j‖   vertex_alpha times the direction, which
                                                    kernels.distance and .advance work out
          θ = min(1, (D + ½‖·‖²_P) / 2D_f)          hpgcg: residual, proximity and curvature
          A ← A + θ (Ã − A)                         move: matrix.lerp
          v_i ← v_i + θ (ṽ_i − v_i)                 move: kernels.advance

    ``D`` is the paper's residual, and the run ends once it is at most ``tol``. The norm of P is
    ``λ‖A − Ã‖²``. ``D_f`` is the paper's bound, or with ``line_search`` the exact curvature. Where
    each pixel has its own features, c and α are maps, and the sum runs over the pixels too.

    Nothing here needs one channel or two axes. TV is any sum of norms of ``∇u``, and the dual
    field lies in the product of their unit balls, scaled by α.
    """

    def __init__(
        self, store: PatchStore, lam: float, tol: float, penalty: float, line_search: bool
    ) -> None:
        self.store, self.lam, self.penalty, self.line_search = store, lam, penalty, line_search
        self.tol = tol
        self.kernels = passes_for(store.device, store.layout)
        (variance,) = store.sweep(
            lambda chunk: [chunk.sigma.double().square().sum()], reads=[Chunk.sigma], sums=[()]
        )
        self.noise = variance.item() ** 0.5
        self.noise_energy = variance.item() * torch.Size(store.layout.image).numel() / 2
        # The constant in the objective. It changes with the target.
        self.offset = self.noise_energy
        # What a checkpoint must hold besides the point.
        self.memory: dict[str, Tensor] = {}

    @staticmethod
    def extra_fields(layout: PatchLayout) -> Shapes:
        return {}

    def image_of(self, noisy: Tensor, dual: Tensor) -> Tensor:
        """``u = noisy + div dual``."""
        return noisy + divergence(dual, self.store.layout.spacing)

    def point_at(self, matrix: Tensor) -> Point:
        """Measure the dual fields and weights that are in the store."""
        return self._measure(matrix, lambda chunk: None, reads=(), writes=())

    def propose(self, point: Point) -> Proposal[Vertex]:
        size = len(point.matrix)
        (gradient,) = self.store.sweep(
            lambda chunk: [forms.gram(chunk.features, chunk.slope)],
            reads=[Chunk.features, Chunk.slope],
            sums=[(size, size)],
        )
        if not gradient.isfinite().all():
            raise ValueError(f"the patches' values overflow {self.store.dtype}; scale them down")
        gradient = gradient + self.penalty * torch.eye(size).double()
        factor = self.store.group.agree(forms.positive_factor(point.matrix - gradient / self.lam))
        factor = forms.without_zero_columns(factor)
        matrix = factor @ factor.T
        change = point.matrix - matrix
        proximity = self.lam / 2 * change.square().sum().item()
        descent = point.gap + (gradient * change).sum().item()
        residual = descent - proximity
        return Proposal(
            target=Vertex(
                factor=factor, matrix=matrix, gradient=gradient, residual=residual, descent=descent
            ),
            residual=residual,
            proximity=proximity,
            rounding=math.inf,  # The subproblem is solved exactly, so any shortfall is rounding.
        )

    def curvature(self, point: Point, target: Vertex) -> float:
        def visit(chunk: Chunk) -> list[Tensor]:
            fields = chunk.noisy, chunk.dual, chunk.vertex_alpha
            return [self.kernels.distance(*fields, self.line_search).sum()]

        self.write_weights(target.factor, Chunk.vertex_alpha)
        (distance,) = self.store.sweep(
            visit, reads=[Chunk.noisy, Chunk.dual, Chunk.vertex_alpha], sums=[()]
        )
        if self.line_search:
            return distance.item() / 2
        # The paper's L/2 (‖v − ṽ‖² + ‖A − Ã‖²) with L = ‖∇‖²/N, which is 8/N for an image.
        squares = distance + (point.matrix - target.matrix).square().sum() / self.store.total
        return 2 * self.store.layout.stiffness * squares.item()

    def move(self, point: Point, target: Vertex, step: float) -> Point:
        def update(chunk: Chunk) -> None:
            self.kernels.advance(chunk.noisy, chunk.dual, chunk.vertex_alpha, step)
            chunk.alpha.lerp_(chunk.vertex_alpha, step)

        matrix = point.matrix.lerp(target.matrix, step)
        return self._measure(
            matrix, update, reads=[Chunk.vertex_alpha], writes=[Chunk.dual, Chunk.alpha]
        )

    def write_weights(self, factor: Tensor, field: Field) -> None:
        """Put α for ``A = factor · factorᵀ`` into a field.

        This is a sweep of its own because torch's threads spin for a while after a product, and
        would compete with a kernel's threads in every chunk.
        """
        on_device = self.store.to_device(forms.triangular(factor))
        self.store.sweep(
            lambda chunk: forms.evaluate(chunk.features, on_device, out=chunk[field]),
            reads=[Chunk.features],
            writes=[field],
        )

    def target_moments(self) -> Tensor:
        """The part of the gradient in A that comes from the target and the penalty."""
        size = self.store.layout.num_features
        (moments,) = self.store.sweep(
            lambda chunk: [forms.gram(chunk.features, chunk.target)],
            reads=[Chunk.features, Chunk.target],
            sums=[(size, size)],
        )
        return moments + self.penalty * torch.eye(size).double()

    def shift_gradients(self, change: Tensor) -> None:
        """A new target has added ``change`` to the gradient in A, at every point."""

    def point_from_sums(self, matrix: Tensor, means: Tensor) -> Point:
        """``means`` are those of the kernels' ``measure``."""
        gap, energy = means.tolist()
        return Point(
            matrix=matrix,
            objective=self.offset + energy + self.penalty * matrix.trace().item(),
            gap=gap,
        )

    def _measure(
        self,
        matrix: Tensor,
        update: Callable[[Chunk], None],
        reads: Sequence[Field],
        writes: Sequence[Field],
    ) -> Point:
        def visit(chunk: Chunk) -> list[Tensor]:
            update(chunk)
            fields = chunk.noisy, chunk.dual, chunk.alpha, chunk.target, chunk.slope
            return [self.kernels.measure(*fields).sum(0)]

        (means,) = self.store.sweep(
            visit,
            reads=[Chunk.noisy, Chunk.dual, Chunk.alpha, Chunk.target, *reads],
            writes=[Chunk.slope, *writes],
            sums=[(2,)],
        )
        return self.point_from_sums(matrix, means)
