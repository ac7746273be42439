"""Write a file whole or not at all."""

import os
import platform
import re
import secrets
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: A temporary name says which machine and process are writing it.
_PARTIAL = re.compile(
    r"\.partial-[0-9a-f]{16}(?:-(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9}))?(\.|$)"
)
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def atomic_write(path: str | os.PathLike[str], replace: bool = True) -> Iterator[Path]:
    """Yield a hidden temporary path that replaces ``path`` once the block ends without error.

    A file that is replaced passes on its permissions and, if this user may give it, its group.
    Without ``replace``, a file that is there by then stays, and FileExistsError is raised.
    The block may make a folder at that path, in place of a file.
    """
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    temporary = _temporary(target)
    old = target.stat() if os.path.isfile(target) else None
    try:
        if old:
            temporary.touch(0o600)  # What replaces a private file is private from the start.
        yield temporary
        if temporary.is_dir():
            _publish_folder(temporary, target, replace)
            return
        _sync(temporary)
        if old:
            _inherit(temporary, old)
        if replace:
            temporary.replace(target)
        else:
            _publish_new(temporary, target)
    finally:
        _remove(temporary)


def _temporary(target: Path) -> Path:
    writer = f"{_machine()}-{os.getpid()}"
    return target.with_name(f".partial-{secrets.token_hex(8)}-{writer}{target.suffix}")


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def _publish_new(temporary: Path, target: Path) -> None:
    """Take the name in one step, which only one of several processes can."""
    try:
        os.link(temporary, target)
    except FileExistsError:
        raise
    except OSError:  # The file system has no hard links.
        target.touch(exist_ok=False)
        temporary.replace(target)


def _publish_folder(temporary: Path, target: Path, replace: bool) -> None:
    """No folder can be renamed onto one that holds files, so the old one steps aside first."""
    for path in filter(Path.is_file, temporary.rglob("*")):
        _sync(path)
    if not (replace and target.is_dir()):
        temporary.rename(target)
        return
    temporary.chmod(target.stat().st_mode & 0o777)
    # Not under a temporary name, which the next run would clear if this one were killed now.
    old = target.rename(target.with_name(f"{target.name}.replaced-{secrets.token_hex(4)}"))
    try:
        temporary.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _remove(old)


def _sync(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def clear_abandoned(folder: Path) -> None:
    """Remove the temporary files of writers that were killed.

    Nobody here can ask about a process on another machine, so its files get a day.
    """
    import psutil

    for path in folder.glob(".partial-*"):
        if found := _PARTIAL.match(path.name):
            with suppress(OSError):
                if found["machine"] == _machine():
                    is_abandoned = not psutil.pid_exists(int(found["pid"]))
                else:
                    is_abandoned = time.time() - path.lstat().st_mtime > _ABANDONED_SECONDS
                if is_abandoned:
                    _remove(path)


def check_writable(path: Path) -> None:
    """Raise OSError now if the file, or the folders above it, could not be made later."""
    try:
        with suppress(FileNotFoundError):
            path.lstat()  # A name may be too long, or lead through a file.
        folder = next(above for above in path.absolute().parents if os.path.lexists(above))
        with tempfile.TemporaryFile(buffering=0, dir=folder, prefix=".partial-") as trial:
            trial.write(b"\0")
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error


def _inherit(path: Path, old: os.stat_result) -> None:
    """Some file systems have neither groups nor permissions."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
    with suppress(OSError):
        path.chmod(old.st_mode & 0o777)
