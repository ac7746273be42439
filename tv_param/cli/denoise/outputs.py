"""Writing what ``denoise`` makes, without replacing anything unasked."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO

from tv_param.atomic import atomic_write, check_writable
from tv_param.cli.denoise.plan import Job
from tv_param.files.sidecars import find_sidecars


class Outputs:
    def __init__(self, overwrite: bool) -> None:
        self.overwrite = overwrite
        self.written: set[tuple[int, int]] = set()

    def check(self, job: Job) -> None:
        """Raise OSError before the work, if a result of the job could not be written."""
        for path in [*(target.path for target in job.targets), *_still_to_copy(job)]:
            self.check_path(path)

    def check_path(self, path: Path) -> None:
        self._check_free(path)
        check_writable(path)

    def write(self, path: Path, fill: Callable[[IO[bytes]], None]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                with temporary.open("wb") as stream:
                    fill(stream)
                self._check_free(path)  # it may have appeared during the solve
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        self.written.add(_identity(path))

    def copy(self, source: Path, path: Path) -> None:
        def fill(stream: IO[bytes]) -> None:
            with source.open("rb") as original:
                shutil.copyfileobj(original, stream)

        self.write(path, fill)

    def copy_sidecars(self, job: Job) -> None:
        for path, source in _still_to_copy(job).items():
            self.copy(source, path)

    def _check_free(self, path: Path) -> None:
        if not os.path.lexists(path):
            return
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder")
        # Where the file system ignores case, two names can be one file.
        if _identity(path) in self.written:
            raise FileExistsError(f"{path} is already the result of another input")
        if not self.overwrite:
            raise FileExistsError(f"{path} exists; --overwrite replaces it")


def sidecar_notes(job: Job) -> list[str]:
    """Of those that stay behind, and of others that programs would take for the result's."""
    copies = _copies(job)
    left = [x.path for x in job.sidecars if x.path not in copies.values()]
    notes = [f"not written beside the result: {', '.join(x.name for x in left)}"] if left else []
    own = {name.name.lower() for name in copies}
    for path, _ in find_sidecars(job.output.path) if job.output.format.sidecars else ():
        if path.name.lower() not in own:
            notes.append(f"{path} was not made for this result, but programs will read it as such")
    return notes


def _copies(job: Job) -> dict[Path, Path]:
    """The source of each sidecar of the result."""
    wanted = job.sidecars if job.output.format.sidecars else []
    return {x.beside(job.output.path): x.path for x in wanted if x.outlives_denoising}


def _still_to_copy(job: Job) -> dict[Path, Path]:
    """Images may share a sidecar, and a result may lie beside its input."""
    return {
        path: source
        for path, source in _copies(job).items()
        if not (os.path.isfile(path) and path.read_bytes() == source.read_bytes())
    }


def _identity(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_dev, status.st_ino
