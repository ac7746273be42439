"""Lines for the terminal, which stay clear of progress bars and of control characters."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm

from tv_param.errors import CheckpointWarning, ConvergenceWarning, DenoiseWarning
from tv_param.text import printable, without_numbers

_SPELL_OUT = "tv_param.spell_out"
_LOOKALIKES = {"×": "x", "−": "-", "²": "^2", "‖": "||", "≤": "<=", "≥": ">=", "±": "+-"}


def explain(error: BaseException) -> str:
    """Return the cause of an error in plain words."""
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


def say(line: str) -> None:
    """Print a result on standard output."""
    tqdm.write(printable(line), sys.stdout)


def report(line: str) -> None:
    """Print a problem on standard error."""
    tqdm.write(printable(f"tv-param: {line}"), sys.stderr)


class Repeats:
    """Gathers messages about the parts of a file, to say each once however many it holds for."""

    def __init__(self) -> None:
        self.groups: dict[str, tuple[str, dict[str, None]]] = {}

    def add(self, part: str, message: str, kind: str = "") -> None:
        """Messages of one ``kind`` that differ only in their figures count as one."""
        self.groups.setdefault(kind + without_numbers(message), (message, {}))[1][part] = None

    def lines(self) -> Iterator[str]:
        for message, (first, *others) in self.groups.values():
            where = f"{first} and {len(others)} more" if others else first
            yield f"{where}: {message}" if where else message


@contextmanager
def warnings_as_lines(shown: bool) -> Iterator[None]:
    """Other ranks than the first show only what concerns their own checkpoints."""
    with warnings.catch_warnings():
        warnings.simplefilter("always" if shown else "ignore", ConvergenceWarning)
        warnings.simplefilter("always", CheckpointWarning)
        warnings.simplefilter("always", DenoiseWarning)
        warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
        yield


@contextmanager
def any_encoding() -> Iterator[None]:
    """Have both streams spell out what they cannot encode, such as α in Windows's cp1252."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    streams = [x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_SPELL_OUT)
    try:
        yield
    finally:
        for stream, handler in zip(streams, handlers, strict=True):
            with suppress(OSError):  # This flushes, and the reader of a pipe may have left.
                stream.reconfigure(errors=handler)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    _, is_greek, letter = unicodedata.name(character, "").partition("GREEK SMALL LETTER ")
    word = letter.lower().replace("lamda", "lambda") if is_greek else _LOOKALIKES.get(character)
    return word or ascii(character)[1:-1], error.start + 1
