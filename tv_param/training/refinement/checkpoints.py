"""Checkpoints of the refinement stage, in the same archive format as the trainer's."""

import json
import time
from pathlib import Path
from typing import Any

from torch import Tensor

from tv_param.training.checkpoints.archive import write_archive
from tv_param.training.checkpoints.manager import KEPT, open_checkpoint


class Snapshots:
    """With no folder, nothing is ever due or saved."""

    def __init__(self, folder: Path | None, interval: float, settings: dict[str, Any]) -> None:
        self.folder, self.interval = folder, interval
        self.settings = json.loads(json.dumps(settings))
        self._due = time.monotonic() + interval

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("refinement-*.zip")) if self.folder else []

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, step: int, state: dict[str, Tensor]) -> None:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            path = self.folder / f"refinement-{step:08}.zip"
            write_archive(path, {"settings": self.settings}, state, ())
            for old in self._files()[:-KEPT]:
                old.unlink()
        self._due = time.monotonic() + self.interval

    def restore(self, resume: bool) -> dict[str, Tensor]:
        """The newest sound state, or nothing."""
        if not resume and self._files():
            raise FileExistsError(f"{self.folder} has checkpoints; resume, or use another folder")
        for path in reversed(self._files()):
            if archive := open_checkpoint(path, self.settings):
                return archive.state
        return {}
