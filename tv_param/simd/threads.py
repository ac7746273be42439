"""A thread pool for kernels that release the GIL.

Numba's own pools do not mix with torch: its OpenMP pool aborts in a forked DataLoader worker,
and its fallback may not be entered from two threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from functools import cache, partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class _Pool:
    """Daemon threads. ``ThreadPoolExecutor`` refuses work once the main thread has ended."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.size = 0

    def offer(self, job: Callable[[], None], helpers: int) -> None:
        # Where no thread can be started, the caller does the work.
        with suppress(RuntimeError):
            while self.size < helpers and self.size < (os.cpu_count() or 1):
                threading.Thread(target=self._serve, name="tv-param", daemon=True).start()
                self.size += 1
        for _ in range(min(helpers, self.size)):
            self.jobs.put(partial(copy_context().run, job))

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


_pool = cache(_Pool)
if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the tasks side by side and return their results.

    The calling thread runs the first, and then any that no other thread has begun. So a task may
    wait for the first, and for no other.
    """
    if len(tasks) <= 1:
        return [task() for task in tasks]
    waiting = deque(list(enumerate(tasks))[1:])
    finished: SimpleQueue[tuple[int, Any, BaseException | None]] = SimpleQueue()

    def work() -> None:
        with suppress(IndexError):
            while True:
                index, task = waiting.popleft()
                try:
                    finished.put((index, task(), None))
                except BaseException as error:
                    finished.put((index, None, error))

    _pool().offer(work, len(waiting))
    try:
        first = tasks[0]()
    finally:
        work()
        outcomes = sorted(finished.get() for _ in tasks[1:])
    for _, _, error in outcomes:
        if error is not None:
            raise error
    return [first, *(result for _, result, _ in outcomes)]


def split_evenly(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into at most ``parts`` non-empty ``(start, stop)`` spans."""
    parts = max(1, min(parts, count))
    return list(pairwise(count * part // parts for part in range(parts + 1)))
