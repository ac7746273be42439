"""The share of a long call that is done. Work is marked where it happens, however deep that is."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tqdm import tqdm

#: False, True for a bar, or a function that takes the share done.
Progress = bool | Callable[[float], object]


class Clock:
    """The time left, at the pace of the latter half of the time so far.

    That forgets a slow start, as when kernels are compiled, and a fast one, as when a run resumes.
    """

    def __init__(self) -> None:
        self.start = time.monotonic()
        self.marks = deque([(self.start, 0.0)])

    def left(self, share: float) -> str:
        now = time.monotonic()
        while len(self.marks) > 1 and self.marks[1][0] <= (self.start + now) / 2:
            self.marks.popleft()
        then, before = self.marks[0]
        self.marks.append((now, share))
        if share <= before:
            return "the time left is not yet known"
        return f"about {tqdm.format_interval((1 - share) * (now - then) / (share - before))} left"


@contextmanager
def bar(leave: bool = True) -> Iterator[Callable[[float], object]]:
    clock, layout = Clock(), "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1000, bar_format=layout, miniters=0, leave=leave) as shown:

        def show(share: float) -> None:
            shown.set_postfix_str(clock.left(share), refresh=False)
            shown.update(round(1000 * share) - shown.n)

        yield show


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
            progress = stack.enter_context(bar())
        if progress:
            stack.enter_context(
                _inside(_Stage(report=progress, done=0.0, end=1.0, unit=1 / (holds or 1)))
            )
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
