"""Learn a predictor's matrix with HPGCG."""

import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.host import copy_on_host, needs_host
from tv_param.models import AlphaPredictor
from tv_param.optim import Iterate, hpgcg
from tv_param.optim.loop import check_stopping_rule
from tv_param.training.advice import check_amount
from tv_param.training.checkpoints.manager import (
    Checkpoints,
    Progress,
    list_checkpoints,
    parameter_checksum,
)
from tv_param.training.convex.corrective import CorrectiveProblem
from tv_param.training.convex.problem import LearningProblem, Point
from tv_param.training.convex.rounds import Rounds, start_at
from tv_param.training.convex.schedule import WARM_BETA, Schedule
from tv_param.training.group import Group
from tv_param.training.process_state import deferred_signals, plain_arithmetic
from tv_param.training.report import Report, TrainingResult
from tv_param.training.store.chunk import PatchLayout, Shapes
from tv_param.training.store.loading import load_store
from tv_param.training.store.memory import Allocator
from tv_param.training.store.patches import StopRequested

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
            loader: yields ``(noisy, clean)`` batches, each ``(B, C, H, W)``. A model of grey
                images takes each channel as a patch of its own.
            resume: carry on from the last checkpoint, or warn and start afresh if there is none.
                Different patches or settings are refused; ``max_iter`` may change.
            settings: more named values, fit for JSON, that a resumed run must share.
        """
        self.__post_init__()
        began, device = time.perf_counter(), self.predictor.A.device
        if needs_host(device):
            twin = replace(self, predictor=copy_on_host(self.predictor))
            result = twin.fit(loader, resume=resume, settings=settings)
            self.predictor.A.detach().copy_(twin.predictor.A.detach())
            return result
        group = Group(device, self.distributed)
        budget = None if self.memory_budget is None else int(self.memory_budget)
        with plain_arithmetic(self.predictor, device), ExitStack() as cleanup:
            with group.together("prepare its folders"):
                folder, scratch = self._prepare_folders(resume)
            allocator = Allocator(device, budget, scratch)
            store = load_store(
                loader, self.predictor, self._extra_fields, allocator, group, self.both_noisy
            )
            cleanup.callback(store.close)
            if not self.penalty:
                check_amount(store, self.predictor)
            exact = self.line_search or self.method == "corrective"
            problem = METHODS[self.method](
                store, lam=self.lam, tol=self.tol, penalty=self.penalty, line_search=exact
            )
            checkpoints = None
            if folder is not None:
                fixed = {**(settings or {}), **self._settings()}
                checkpoints = Checkpoints(folder, self.checkpoint_every, store, fixed)
            restored = checkpoints.restore() if checkpoints and resume else None
            resumed_from = restored.iteration if restored else None
            progress = restored or self._start(problem)
            if not progress.converged:
                _Fit(
                    trainer=self,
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
            self.predictor.A.copy_(progress.matrix if schedule is None else schedule.best)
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

    def _extra_fields(self, layout: PatchLayout) -> Shapes:
        own = METHODS[self.method].extra_fields(layout)
        return own if self.objective == "gap" else own | Rounds.extra_fields(layout)

    def _start(self, problem: LearningProblem) -> Progress:
        matrix = torch.zeros(self.predictor.A.shape).double()
        if self.warm_start:
            matrix = start_at(problem, self.predictor.A.detach().cpu().double())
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
            "tol": float(self.tol),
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


@dataclass
class _Fit:
    """Drives ``hpgcg``, and keeps ``progress`` at the last iteration that it reported."""

    trainer: HPGCGTrainer
    problem: LearningProblem
    progress: Progress
    checkpoints: Checkpoints | None
    clock: float
    rounds: Rounds | None = None

    def finish(self) -> None:
        if self.checkpoints is None:
            self._iterate()
            return
        store, stopped = self.problem.store, False
        store.at_report = self.progress.iteration >= 0
        with deferred_signals(lambda: setattr(store, "stop_requested", True)):
            try:
                self._iterate()
            except StopRequested:
                stopped = True
            self.checkpoints.save(self.progress)
        if stopped:  # Another rank got the signal, or its handler returned.
            raise KeyboardInterrupt

    def _iterate(self) -> None:
        trainer, progress, schedule = self.trainer, self.progress, self.progress.schedule
        self.problem.memory = dict(progress.memory)
        if schedule is None:
            self._fit(progress.matrix, max(0, progress.iteration))
            return
        self.rounds = Rounds(
            problem=self.problem,
            predictor=trainer.predictor,
            schedule=schedule,
            penalty=trainer.penalty,
            both_noisy=trainer.both_noisy,
        )
        if not schedule.ended:
            self._fit(progress.matrix, max(0, progress.iteration))
        while not progress.converged and progress.iteration < trainer._max_iter:
            first = progress.iteration + 1
            progress.schedule = replace(schedule)  # What is saved if a stop cuts ``begin`` short.
            matrix = self.rounds.begin(progress.matrix, first)
            progress.schedule = schedule
            self._fit(matrix, first)
        if not progress.converged and progress.residuals[-1] <= self._tol:
            warnings.warn(
                f"HPGCG stopped after {progress.iteration} iterations, while the error was still "
                "falling; raise max_iter",
                ConvergenceWarning,
                stacklevel=4,
            )

    @property
    def _tol(self) -> float:
        """A warm start stands in for round 0, which then only measures it."""
        schedule = self.progress.schedule
        skipped = schedule is not None and schedule.number == 0 and self.trainer.warm_start
        return sys.float_info.max if skipped else self.trainer.tol

    @property
    def _min_iter(self) -> int:
        """A small β moves the target so little that D may start within the tolerance."""
        schedule = self.progress.schedule
        return schedule.began + 1 if schedule is not None and schedule.number else 0

    def _fit(self, matrix: Tensor, first: int) -> None:
        hpgcg(
            self.problem,
            self.problem.point_at(matrix),
            tol=self._tol,
            max_iter=self.trainer._max_iter,
            callback=self._record,
            first_iteration=first,
            min_iter=self._min_iter,
        )

    def _record(self, state: Iterate[Point]) -> None:
        progress, store, schedule = self.progress, self.problem.store, self.progress.schedule
        fitted = state.residual <= self._tol and state.iteration >= self._min_iter
        exhausted, error = state.iteration >= self.trainer._max_iter, None
        if self.rounds is not None and (fitted or exhausted):
            error = self.rounds.end(state.point.matrix, fitted)
        progress.converged = fitted and (schedule is None or not schedule.next_beta)
        if state.iteration == progress.iteration:
            return  # The run that was resumed has reported it.
        number, beta = (0, math.inf) if schedule is None else (schedule.number, schedule.beta)
        progress.matrix, progress.memory = state.point.matrix, dict(self.problem.memory)
        progress.residuals.append(state.residual)
        progress.objectives.append(state.point.objective / (beta if number else 1))
        progress.seconds += time.perf_counter() - self.clock
        store.at_report = True
        last = progress.converged or exhausted
        report = Report(
            iteration=state.iteration,
            residual=state.residual,
            objective=progress.objectives[-1],
            step=state.step,
            elapsed=progress.seconds,
            A=progress.matrix.clone(),
            last=last,
            num_patches=store.count,
            _store=store,
            round=number,
            beta=beta,
            error=error,
        )
        for callback in self.trainer.callbacks:
            callback(report)
        self.clock = time.perf_counter()
        if self.checkpoints is not None and not last:
            store.stop_if_agreed()
            if self.checkpoints.is_due():
                self.checkpoints.save(progress)
