"""Puts off compiling a kernel until that would pay, so that a small first job does not wait.

While a kernel is in no cache, plain code does its work, and an estimate of that time goes into an
account that processes share. The call that would overdraw the account compiles instead. So nobody
loses much more than the compilation's own time, and nothing runs in the background.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from numba.core import event

from tv_param.simd.compiler import cache_folder

Result = TypeVar("Result")

#: In seconds. It is about what compiling the solver and the network takes.
_PATIENCE = 15.0
#: The account is a file with a byte for each of these, so that processes add to it without a lock.
_TICK = 0.005

_forbidden: ContextVar[bool] = ContextVar("forbidden", default=False)
_at_once: ContextVar[bool] = ContextVar("at_once", default=False)


class _NotCompiledError(Exception):
    pass


class _Guard(event.Listener):
    """Numba tells it of a compilation only after a look into the cache."""

    def on_start(self, _: Any) -> None:
        if _forbidden.get():
            raise _NotCompiledError

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Guard())


class _Account:
    def __init__(self) -> None:
        folder = cache_folder()
        self.path = None if folder is None else folder / "deferred-time"
        self.ticks = 0.0  # All that is known, where the file cannot be written.

    def charge(self, seconds: float) -> bool:
        """Add the time if there is room. If not, this process compiles from now on."""
        with suppress(OSError):
            self.ticks = max(self.ticks, self.path.stat().st_size if self.path else 0)
        added = 1 + seconds / _TICK
        self.ticks += added
        has_room = self.ticks * _TICK < _PATIENCE
        with suppress(OSError):
            if self.path and has_room:
                with self.path.open("ab") as file:
                    file.write(bytes(int(added)))
            elif self.path:  # Later processes start anew, for the kinds that this one lacks.
                self.path.unlink()
        return has_room


_account = cache(_Account)


def defer(
    compiled: Callable[[], Result], plain: Callable[[], Result], seconds: Callable[[], float]
) -> Result:
    """``compiled()`` if its kernels are ready or worth compiling, and otherwise ``plain()``.

    ``seconds`` estimates the time of ``plain``. ``compiled`` may be stopped at any kernel and
    started again, so it must not change its inputs.
    """
    if _at_once.get():
        return compiled()
    token = _forbidden.set(True)
    try:
        return compiled()
    except _NotCompiledError:
        pass
    finally:
        _forbidden.reset(token)
    return plain() if _account().charge(seconds()) else compiled()


@contextmanager
def compiling_at_once(wanted: bool = True) -> Iterator[None]:
    """For work that is known to be long, or whose bits must not depend on the cache."""
    token = _at_once.set(wanted or _at_once.get())
    try:
        yield
    finally:
        _at_once.reset(token)
