"""The share of a long call that is done. Work is marked where it happens, however deep that is."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tqdm.auto import tqdm

#: False, True for a bar, or a function that takes the share done.
Progress = bool | Callable[[float], object]

_BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@dataclass
class _Stage:
    report: Callable[[float], object]
    done: float  # as a share of the whole call, like the next two
    end: float
    unit: float


_CURRENT: ContextVar[_Stage | None] = ContextVar("stage", default=None)


@contextmanager
def _inside(current: _Stage) -> Iterator[None]:
    token = _CURRENT.set(current)
    try:
        yield
    finally:
        _CURRENT.reset(token)
    current.report(current.end)


@contextmanager
def reported(progress: Progress, holds: float = 1.0) -> Iterator[None]:
    """Report the stages inside, whose amounts add up to ``holds``."""
    if not (isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function, not {progress!r}")
    with ExitStack() as stack:
        if progress is True:
            bar = stack.enter_context(tqdm(total=1000, bar_format=_BAR, smoothing=0, miniters=0))
            progress = lambda share: bar.update(round(1000 * share) - bar.n)  # noqa: E731
        if progress:
            stack.enter_context(_inside(_Stage(report=progress, done=0.0, end=1.0, unit=1 / holds)))
        yield


@contextmanager
def stage(amount: float, holds: float = 1.0) -> Iterator[None]:
    """So much of the stage around it. The amounts of those inside should add up to ``holds``."""
    if (outer := _CURRENT.get()) is None:
        yield
        return
    start, outer.done = outer.done, min(outer.done + amount * outer.unit, outer.end)
    unit = (outer.done - start) / holds
    with _inside(_Stage(report=outer.report, done=start, end=outer.done, unit=unit)):
        yield
