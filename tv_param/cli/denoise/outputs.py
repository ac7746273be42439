"""Writing what ``denoise`` makes, without replacing anything unasked."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from tv_param.atomic import atomic_write, check_writable, clear_abandoned
from tv_param.cli.denoise.plan import Job
from tv_param.files.formats.ome_zarr import copy_folder, is_zarr
from tv_param.files.sidecars import Sidecar, find_sidecars

#: Makes a file, or a folder, at a temporary path.
Fill = Callable[[Path], object]


class _WriteError(OSError):
    pass


class Outputs:
    def __init__(self, overwrite: bool) -> None:
        self.overwrite = overwrite
        self.written: set[tuple[int, int]] = set()
        self.cleared: set[Path] = set()

    def check(self, job: Job) -> None:
        """Raise OSError before the work, if a result of the job could not be written."""
        for path in [*(target.path for target in job.targets), *_still_to_copy(job)]:
            self.check_path(path)

    def check_path(self, path: Path) -> None:
        if path.parent not in self.cleared:
            self.cleared.add(path.parent)
            clear_abandoned(path.parent)
        self._check_free(path)
        check_writable(path)

    def write(self, files: dict[Path, Fill]) -> None:
        """None appears before all are complete, and the first one last: it marks a job as done."""
        with ExitStack() as waiting:
            for path, fill in files.items():
                fill(waiting.enter_context(self._writing(path)))

    @contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path, replace=self.overwrite) as temporary:
                yield temporary
                self._check_free(path)  # it may have appeared during the solve
        except _WriteError:
            raise  # It names another file of the job.
        except OSError as error:
            raise _WriteError(f"cannot write {path}: {error.strerror or error}") from error
        self.written.add(_identity(path))

    def _check_free(self, path: Path) -> None:
        if not os.path.lexists(path):
            return
        if path.is_dir() and not is_zarr(path):
            raise IsADirectoryError(f"{path} is a folder")
        # Where the file system ignores case, two names can be one file.
        if _identity(path) in self.written:
            raise FileExistsError(f"{path} is already the result of another input")
        if not self.overwrite:
            raise FileExistsError(f"{path} exists; --overwrite replaces it")


def copy_of(source: Path) -> Fill:
    return partial(copy_folder if source.is_dir() else shutil.copyfile, source)


def sidecars_of(job: Job) -> dict[Path, Fill]:
    return {path: partial(Path.write_bytes, data=x) for path, x in _still_to_copy(job).items()}


def sidecar_notes(job: Job) -> list[str]:
    """Of those that stay behind, and of others that programs would take for the result's."""
    copies = _copies(job)
    left = [x.path for x in job.sidecars if x not in copies.values()]
    notes = [f"not written beside the result: {', '.join(x.name for x in left)}"] if left else []
    own = {name.name.lower() for name in copies}
    for path, _ in find_sidecars(job.output.path) if job.output.format.sidecars else ():
        if path.name.lower() not in own:
            notes.append(f"{path} was not made for this result, but programs will read it as such")
    return notes


def _copies(job: Job) -> dict[Path, Sidecar]:
    """The source of each sidecar of the result."""
    wanted = job.sidecars if job.output.format.sidecars else []
    return {x.beside(job.output.path): x for x in wanted if x.outlives_denoising}


def _still_to_copy(job: Job) -> dict[Path, bytes]:
    """Images may share a sidecar, and a result may lie beside its input."""
    contents = {
        path: x.content(job.output.path) for path, x in _copies(job).items() if path != x.path
    }
    return {
        path: content
        for path, content in contents.items()
        if not (os.path.isfile(path) and path.read_bytes() == content)
    }


def _identity(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_dev, status.st_ino
