"""Lines for the terminal, which stay clear of progress bars and of control characters."""

import sys
from typing import TextIO

from tqdm import tqdm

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


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    tqdm.write(printable(line).encode(encoding, "backslashreplace").decode(encoding), stream)
