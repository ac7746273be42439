"""Lines for the terminal, which stay clear of progress bars and of control characters."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from tqdm import tqdm

from tv_param.errors import CheckpointWarning, ConvergenceWarning
from tv_param.text import printable


def explain(error: BaseException) -> str:
    """Return the cause of an error in plain words."""
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


def say(line: str) -> None:
    """Print a result on standard output."""
    _write(line, sys.stdout)


def report(line: str) -> None:
    """Print a problem on standard error."""
    _write(f"tv-param: {line}", sys.stderr)


@contextmanager
def warnings_as_lines(shown: bool) -> Iterator[None]:
    """Other ranks than the first show only what concerns their own checkpoints."""
    with warnings.catch_warnings():
        warnings.simplefilter("always" if shown else "ignore", ConvergenceWarning)
        warnings.simplefilter("always", CheckpointWarning)
        warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
        yield


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    tqdm.write(printable(line).encode(encoding, "backslashreplace").decode(encoding), stream)
