"""One call of ``HPGCGTrainer.fit``: its iterations and rounds, reports and checkpoints."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from tv_param.errors import ConvergenceWarning
from tv_param.models import AlphaPredictor
from tv_param.models.fitted import FittedTo
from tv_param.optim import Iterate, hpgcg
from tv_param.training.checkpoints.manager import Checkpoints, Progress
from tv_param.training.convex.problem import LearningProblem, Point
from tv_param.training.convex.rounds import Rounds
from tv_param.training.process_state import deferred_signals
from tv_param.training.report import Report
from tv_param.training.store.patches import StopRequested


@dataclass
class Fit:
    """Drives ``hpgcg``, and keeps ``progress`` at the last iteration that it reported."""

    predictor: AlphaPredictor
    fitted: FittedTo
    max_iter: int
    warm_start: bool
    both_noisy: bool
    callbacks: Sequence[Callable[[Report], None]]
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
        progress, schedule = self.progress, self.progress.schedule
        # A resumed run measures its last point again. A reopened one has moved on from it.
        first = progress.iteration + 1 if progress.reopened else max(0, progress.iteration)
        self.problem.memory = dict(progress.memory)
        if schedule is None:
            self._fit(progress.matrix, first)
            return
        self.rounds = Rounds(
            problem=self.problem,
            predictor=self.predictor,
            schedule=schedule,
            penalty=self.problem.penalty,
            both_noisy=self.both_noisy,
        )
        if not schedule.ended:
            self._fit(progress.matrix, first)
        while not progress.converged and progress.iteration < self.max_iter:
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
        skipped = schedule is not None and schedule.number == 0 and self.warm_start
        return sys.float_info.max if skipped else self.problem.tol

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
            max_iter=self.max_iter,
            callback=self._record,
            first_iteration=first,
            min_iter=self._min_iter,
        )

    def _record(self, state: Iterate[Point]) -> None:
        progress, store, schedule = self.progress, self.problem.store, self.progress.schedule
        fitted = state.residual <= self._tol and state.iteration >= self._min_iter
        exhausted, error = state.iteration >= self.max_iter, None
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
            A=progress.matrix * self.fitted.finest_step,
            last=last,
            num_patches=store.count,
            _store=store,
            round=number,
            beta=beta,
            error=error,
            _fitted=self.fitted,
        )
        for callback in self.callbacks:
            callback(report)
        self.clock = time.perf_counter()
        if self.checkpoints is not None and not last:
            store.stop_if_agreed()
            if self.checkpoints.is_due():
                self.checkpoints.save(progress)
