"""What a run tells whoever is watching it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from tv_param.training.report import Report, TrainingResult
from tv_param.training.run.patches import RunPatches
from tv_param.training.trainer import HPGCGTrainer


class Monitor:
    """Override any of these to follow :func:`train_model`.

    Example:
        >>> class Printer(Monitor):
        ...     def fitting(self, trainer):
        ...         return nullcontext(lambda report: print(report.residual))
    """

    def starting(self, patches: RunPatches, folder: Path | None) -> Path | None:
        """The input has passed its checks, and nothing is written yet. Return the folder to use."""
        return folder

    def fitting(self, trainer: HPGCGTrainer) -> AbstractContextManager[Callable[[Report], None]]:
        """A context around one HPGCG fit, whose value is called at every iteration."""
        return nullcontext(lambda report: None)

    def fitted(self, result: TrainingResult) -> None:
        """One fit has ended."""

    def choosing(self) -> None:
        """All fits have ended, and the ranks will exchange nothing more."""

    def stepping(self, label: str, steps: int) -> AbstractContextManager[Callable[[int], object]]:
        """A context around a later stage, whose value is called with the steps done so far."""
        return nullcontext(lambda done: None)
