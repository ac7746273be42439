"""What the trainer tells its callbacks and its caller."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.models.fitted import FittedTo
from tv_param.rof.operators import divergence
from tv_param.training.store.chunk import Chunk
from tv_param.training.store.patches import PatchStore

RANK_THRESHOLD = 1e-6


class Patches(NamedTuple):
    """Host copies of some patches. ``current = noisy + div dual``, and ``|dual| ≤ alpha``."""

    clean: Tensor
    noisy: Tensor
    current: Tensor
    alpha: Tensor
    dual: Tensor


@dataclass(frozen=True)
class Report:
    """The state after ``iteration`` steps. Every rank gets the same figures.

    Attributes:
        residual: the paper's ``D``.
        objective: the mean primal-dual gap at the clean patches, plus any penalty. It is the
            paper's objective plus a constant, and at its minimum at least half of MSE_u.
            In a later round it is that round's bound on the loss.
        step: the step size θ of the iteration before, or None at the start of a round.
        elapsed: seconds since ``fit`` began, without callbacks, and with the runs it resumed.
        A: the matrix, on the host in float64.
        last: whether training ends here.
        num_patches: how many patches this rank holds.
        round, beta: with ``objective="error"``, the round and its β. Round 0 is the paper's
            problem, whose β is infinite.
        error: at the end of such a round, the mean ``‖u − clean‖²`` of the training patches.
    """

    iteration: int
    residual: float
    objective: float
    step: float | None
    elapsed: float
    A: Tensor = field(repr=False)
    last: bool
    num_patches: int
    _store: PatchStore = field(repr=False)
    round: int = 0
    beta: float = math.inf
    error: float | None = None
    _fitted: FittedTo = field(default_factory=FittedTo, repr=False)

    @property
    def rank(self) -> int:
        """How many eigenvalues of ``A`` exceed 10⁻⁶ of the largest."""
        return int(torch.linalg.matrix_rank(self.A, rtol=RANK_THRESHOLD, hermitian=True))

    def patches(self, which: int | Sequence[int] = 64) -> Patches:
        """This rank's patches as they are now, so call it within the callback.

        ``which`` is a list of places in the loader's order, or a number of evenly spaced ones.
        """
        if self._store.count != self.num_patches:
            raise RuntimeError("training has ended; call patches() within the callback")
        if isinstance(which, int):
            count = min(which, self.num_patches)
            indices = torch.arange(count) * self.num_patches // max(count, 1)
        else:
            indices = torch.as_tensor(which, dtype=torch.int64)
            if ((indices < 0) | (indices >= self.num_patches)).any():
                raise IndexError(f"patches are numbered from 0 to {self.num_patches - 1}")
        clean, noisy, alpha, dual = (
            self._store.read(each, indices)
            for each in (Chunk.clean, Chunk.noisy, Chunk.alpha, Chunk.dual)
        )
        # The store's weights and dual fields are those for a finest step of 1.
        step = self._fitted.finest_step
        return Patches(
            clean=clean,
            noisy=noisy,
            current=noisy + divergence(dual, self._fitted.ratios),
            alpha=step * alpha,
            dual=step * dual,
        )


@dataclass(frozen=True)
class TrainingResult:
    """How ``fit`` ended.

    Attributes:
        converged: whether the last residual is within the tolerance, and with
            ``objective="error"`` whether that error has stopped falling too.
        iterations: the number of steps. A change of target counts as one.
        residuals: ``D`` at the start and after each step, so ``iterations + 1`` values.
        objectives: the objective at the same points; see :class:`Report`.
        num_patches: the number of patches on all ranks together.
        seconds: the time taken, without callbacks, and with the runs it resumed.
        resumed_from: the iteration of the checkpoint that it began with, if any.
        rounds: how many rounds on the true error were begun.
    """

    converged: bool
    iterations: int
    residuals: list[float] = field(repr=False)
    objectives: list[float] = field(repr=False)
    num_patches: int
    seconds: float
    resumed_from: int | None
    rounds: int = 0
