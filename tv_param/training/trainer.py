"""Learn a predictor's matrix with HPGCG."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from tv_param.errors import ConvergenceWarning
from tv_param.host import copy_on_host, needs_host
from tv_param.models import AlphaPredictor
from tv_param.optim.loop import check_stopping_rule
from tv_param.rof.arguments import check_spatial_dims
from tv_param.rof.operators import Spacing
from tv_param.training.advice import check_amount
from tv_param.training.baseline import check_against_constant
from tv_param.training.checkpoints.manager import (
    Checkpoints,
    Progress,
    list_checkpoints,
    parameter_checksum,
)
from tv_param.training.convex.corrective import CorrectiveProblem
from tv_param.training.convex.problem import LearningProblem
from tv_param.training.convex.rounds import Rounds, start_at
from tv_param.training.convex.schedule import LAST_BETA, WARM_BETA, Schedule
from tv_param.training.fit import Fit
from tv_param.training.group import Group
from tv_param.training.process_state import plain_arithmetic
from tv_param.training.report import Report, TrainingResult
from tv_param.training.store.chunk import PatchLayout, Shapes
from tv_param.training.store.loading import load_store
from tv_param.training.store.memory import Allocator

METHODS = {"corrective": CorrectiveProblem, "paper": LearningProblem}
DEFAULT_MAX_ITER = {"corrective": 200, "paper": 100_000}
OBJECTIVES = ("gap", "error")
# There are some twenty rounds, but warm starts make each far shorter than a whole fit.
FITS_IN_ROUNDS = 5


@dataclass
class HPGCGTrainer:
    """Fits ``α = zᵀAz`` to pairs of noisy and clean patches, without autograd.

    It solves the convex problem, over ``A ⪰ 0`` and one dual field a patch with ``|v| ≤ α``::

        minimise  mean over patches of  ½‖noisy + div v‖² + Σ_j α_j |∇clean|_j

    from ``A = 0`` and ``v = 0``, in the predictor's dtype and on its device. For Apple's MPS,
    that is the CPU.

    TV is that of ``solve_rof``, with coupled channels. The predictor's ``fitted_to`` records its
    kind, so that ``TVDenoiseLayer`` poses the same problem. A fit that has more error than the best
    constant α draws a ``WorseThanConstantWarning``.

    That objective is a loose bound on the error, and smooths photographs too little. With
    ``objective="error"`` more rounds of it follow, until ``‖u − clean‖²`` stops falling. In each,
    ``u_β = ROF((noisy + β clean) / (1 + β), α / (1 + β))`` at the current α replaces ``clean``.

    Args:
        predictor: gets the learned ``A`` when ``fit`` returns, and is untouched if it raises.
        lam: λ > 0, the weight of ``‖A‖²`` in HPGCG's proximal term.
        tol: stop once the paper's residual ``D`` is this small. ``D`` is a sum over a patch's
            pixels, in the square of the image's units.
        max_iter: otherwise stop here with a ``ConvergenceWarning``; by default 200 for the
            corrective method and 100,000 for the paper's, or five times that for all rounds.
        method: ``"paper"`` is Algorithm 2. ``"corrective"`` takes a far better step when it
            finds one, and needs a few iterations where the former needs thousands.
        objective: ``"gap"`` is the paper's. ``"error"`` gives the ``A`` of the round with the
            least training error.
        warm_start: begin at the predictor's ``A`` and not at zero. On the true error, the result
            is then no worse on the training patches than that ``A``.
        both_noisy: ``clean`` is a second capture, whose noise is independent of the first's.
            It needs ``objective="error"``.
        line_search: with ``"paper"``, take the exact step in place of the published bound.
        penalty: adds ``penalty · trace(A)`` to the objective, against overfitting. Without
            it, fewer than two examples for each free entry of ``A`` draw an ``OverfitWarning``.
        callbacks: each receives a :class:`Report` at every iteration.
        memory_budget: bytes that this process may use for patches, on the device and again on
            the host. The rest goes to mapped files. By default, 80 % of the available memory.
        scratch_dir: where those files go; by default ``checkpoint_dir`` or the system's choice.
        checkpoint_dir: save the run there at intervals, on Ctrl-C and on SIGTERM.
        checkpoint_every: the interval in seconds; 0 saves every iteration.
        distributed: if ``torch.distributed`` is initialised, train one model on the patches of
            all ranks' loaders.
        spatial_dims: how many axes of space a patch has. Only signals need it said.
        isotropic, spacing: as in ``solve_rof``. Anisotropic TV has the same α for all axes.

    Example:
        >>> from torch.utils.data import DataLoader
        >>> from tv_param import ConstantAlphaPredictor, PatchDataset
        >>> from tv_param.data import cartoons
        >>> dataset = PatchDataset(cartoons("test"), sigma=0.05, max_patches=500)
        >>> predictor = ConstantAlphaPredictor()
        >>> result = HPGCGTrainer(predictor).fit(DataLoader(dataset, batch_size=100))
        >>> result.converged, 0.03 < predictor.A.item() < 0.04
        (True, True)
    """

    predictor: AlphaPredictor
    lam: float = 50.0
    tol: float = 1e-4
    max_iter: int | None = None
    method: str = "corrective"
    _: KW_ONLY
    objective: str = "gap"
    warm_start: bool = False
    both_noisy: bool = False
    line_search: bool = False
    penalty: float = 0.0
    callbacks: Sequence[Callable[[Report], None]] = ()
    memory_budget: int | None = None
    scratch_dir: str | os.PathLike[str] | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None
    checkpoint_every: float = 300.0
    distributed: bool = True
    spatial_dims: int | None = None
    isotropic: bool = True
    spacing: Spacing = None

    def __post_init__(self) -> None:
        if not isinstance(self.predictor, AlphaPredictor):
            raise TypeError(f"predictor must be an AlphaPredictor, not {type(self.predictor)}")
        if (dtype := self.predictor.A.dtype) not in (torch.float32, torch.float64):
            raise TypeError(f"the predictor must be float32 or float64, not {dtype}")
        if self.method not in METHODS:
            raise ValueError(f"method must be 'corrective' or 'paper', not {self.method!r}")
        if self.objective not in OBJECTIVES:
            raise ValueError(f"objective must be 'gap' or 'error', not {self.objective!r}")
        if self.both_noisy and self.objective == "gap":
            raise ValueError(
                "two noisy captures need the objective 'error': the gap would take the second "
                "one's noise for detail to keep"
            )
        if not 0 < self.lam < math.inf:
            raise ValueError(f"lam must be positive and finite, got {self.lam}")
        if not 0 <= self.penalty < math.inf:
            raise ValueError(f"penalty must be finite and not negative, got {self.penalty}")
        if self.memory_budget is not None and not 0 < self.memory_budget < math.inf:
            raise ValueError(f"memory_budget must be positive, got {self.memory_budget}")
        if not self.checkpoint_every >= 0:
            raise ValueError(f"checkpoint_every must not be negative, got {self.checkpoint_every}")
        if not all(map(callable, self.callbacks)):
            raise TypeError("every callback must be callable")
        check_spatial_dims(self.spatial_dims)
        if self.spatial_dims and self.predictor.spatial_dims not in (None, self.spatial_dims):
            raise ValueError(
                f"spatial_dims is {self.spatial_dims}, but the predictor takes "
                f"{self.predictor.spatial_dims}; give its constructor the same"
            )
        if self.predictor.recipe.measures and (self.spacing is not None or not self.isotropic):
            raise ValueError("this model poses its own problems; leave out spacing and isotropic")
        check_stopping_rule(self.tol, self._max_iter)

    def fit(
        self,
        loader: Iterable[Any],
        *,
        resume: bool = False,
        settings: Mapping[str, Any] | None = None,
    ) -> TrainingResult:
        """Read ``loader`` once, train, and write the result into ``predictor.A``.

        Args:
            loader: yields ``(noisy, clean)`` batches, each ``(B, C, *space)``. A model of grey
                images takes each channel as a patch of its own, and the layer then does too.
            resume: carry on from the last checkpoint, or warn and start afresh if there is none.
                Different patches or settings are refused; ``max_iter`` and ``tol`` may change.
            settings: more named values, fit for JSON, that a resumed run must share.
        """
        self.__post_init__()
        began, device = time.perf_counter(), self.predictor.A.device
        if needs_host(device):
            twin = replace(self, predictor=copy_on_host(self.predictor))
            result = twin.fit(loader, resume=resume, settings=settings)
            self.predictor.A.detach().copy_(twin.predictor.A.detach())
            self.predictor.fitted_to = twin.predictor.fitted_to
            return result
        group = Group(device, self.distributed)
        budget = None if self.memory_budget is None else int(self.memory_budget)
        with plain_arithmetic(self.predictor, device), ExitStack() as cleanup:
            with group.together("prepare its folders"):
                folder, scratch = self._prepare_folders(resume)
            allocator = Allocator(device, budget, scratch)
            store, fitted = load_store(
                loader,
                self.predictor,
                self._extra_fields,
                allocator,
                group,
                both_noisy=self.both_noisy,
                spatial_dims=self.spatial_dims,
                isotropic=self.isotropic,
                spacing=self.spacing,
            )
            # The fit is made with a finest step of 1, so the units of the spacing do not slow it.
            step = fitted.finest_step
            cleanup.callback(store.close)
            if not self.penalty:
                check_amount(store, self.predictor)
            exact = self.line_search or self.method == "corrective"
            problem = METHODS[self.method](
                store, lam=self.lam, tol=self.tol, penalty=self.penalty * step, line_search=exact
            )
            checkpoints = None
            if folder is not None:
                fixed = {**(settings or {}), **self._settings()}
                checkpoints = Checkpoints(folder, self.checkpoint_every, store, fixed)
            restored = checkpoints.restore() if checkpoints and resume else None
            resumed_from = restored.iteration if restored else None
            progress = restored or self._start(problem, step)
            if progress.converged and progress.residuals[-1] > self.tol:
                _reopen(progress, problem)
            if not progress.converged:
                Fit(
                    predictor=self.predictor,
                    fitted=fitted,
                    max_iter=self._max_iter,
                    warm_start=self.warm_start,
                    both_noisy=self.both_noisy,
                    callbacks=self.callbacks,
                    problem=problem,
                    progress=progress,
                    checkpoints=checkpoints,
                    clock=began,
                ).finish()
            idle = progress.converged and progress.iteration == 0 and not self.warm_start
            if idle and progress.residuals[0] > 0:
                warnings.warn(
                    f"A = 0 already has D = {progress.residuals[0]:.3g}, so nothing was learned; "
                    "lower tol to suit the scale of the data",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            schedule = progress.schedule
            matrix = step * (progress.matrix if schedule is None else schedule.best)
            if progress.converged and not idle:
                check_against_constant(store, self.predictor, fitted, matrix, self._advice)
            self.predictor.A.copy_(matrix)
            self.predictor.fitted_to = fitted
        return TrainingResult(
            converged=progress.converged,
            iterations=progress.iteration,
            residuals=progress.residuals,
            objectives=progress.objectives,
            num_patches=store.total,
            seconds=progress.seconds,
            resumed_from=resumed_from,
            rounds=0 if schedule is None else schedule.number,
        )

    @property
    def _max_iter(self) -> int:
        default = DEFAULT_MAX_ITER[self.method] * (1 if self.objective == "gap" else FITS_IN_ROUNDS)
        return default if self.max_iter is None else self.max_iter

    @property
    def _advice(self) -> str:
        """For a fit that loses to a constant."""
        if self.objective == "gap":
            return "the gap is only a bound on the error, so try objective='error'"
        return "lower tol or penalty, or give the predictor a feature that is constant"

    def _extra_fields(self, layout: PatchLayout) -> Shapes:
        own = METHODS[self.method].extra_fields(layout)
        return own if self.objective == "gap" else own | Rounds.extra_fields(layout)

    def _start(self, problem: LearningProblem, finest_step: float) -> Progress:
        matrix = torch.zeros(self.predictor.A.shape).double()
        if self.warm_start:
            matrix = start_at(problem, self.predictor.A.detach().cpu().double() / finest_step)
        if self.objective == "gap":
            return Progress(matrix)
        schedule = Schedule(matrix, matrix)
        if self.warm_start:
            schedule.next_beta = WARM_BETA
        return Progress(matrix, schedule=schedule)

    def _settings(self) -> dict[str, Any]:
        return {
            "predictor": type(self.predictor).__name__,
            "number of features": len(self.predictor.A),
            "feature map (checksum)": parameter_checksum(self.predictor),
            "dtype": str(self.predictor.A.dtype),
            "method": self.method,
            "objective": self.objective,
            "calibration": f"{self.predictor.calibration or 0:.4g}",
            "both_noisy": self.both_noisy,
            "start (checksum)": self.predictor.A.double().sum().item() if self.warm_start else 0,
            "line_search": self.line_search,
            "lam": float(self.lam),
            "isotropic": bool(self.isotropic),
            "spacing": None if self.spacing is None else [float(step) for step in self.spacing],
            "penalty": float(self.penalty),
        }

    def _prepare_folders(self, resume: bool) -> tuple[Path | None, Path | None]:
        folder = None if self.checkpoint_dir is None else Path(self.checkpoint_dir)
        scratch = folder if self.scratch_dir is None else Path(self.scratch_dir)
        if folder is None and resume:
            raise ValueError("resume=True needs a checkpoint_dir")
        if folder is not None and not resume and list_checkpoints(folder):
            raise FileExistsError(
                f"{folder} holds an earlier run's checkpoints; pass resume=True or another folder"
            )
        for path in filter(None, (folder, scratch)):
            path.mkdir(parents=True, exist_ok=True)
            if not os.access(path, os.W_OK):
                raise PermissionError(f"cannot write to {path}")
        if folder is not None:
            for leftover in folder.glob(".partial-*.zip"):  # From a write that was killed.
                leftover.unlink(missing_ok=True)
        return folder, scratch


def _reopen(progress: Progress, problem: LearningProblem) -> None:
    """Go on with a finished run under a tighter tol. Its checkpoint has no dual fields."""
    progress.matrix = start_at(problem, progress.matrix)
    progress.converged, progress.reopened = False, True
    if progress.schedule is not None:
        progress.schedule.next_beta = LAST_BETA
        progress.memory.pop("history", None)  # Those gradients belong to the last round's target.
