"""Write a file whole or not at all."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden temporary path that replaces ``path`` once the block ends without error.

    A file that is replaced passes on its permissions and, if this user may give it, its group.
    """
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{target.suffix}")
    old = target.stat() if os.path.isfile(target) else None
    try:
        if old:
            temporary.touch(0o600)  # What replaces a private file is private from the start.
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            _inherit(temporary, old)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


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
