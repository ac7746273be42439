"""A thread pool for kernels that release the GIL.

Numba's own pools do not mix with torch: its OpenMP pool aborts in a forked DataLoader worker,
and its fallback may not be entered from two threads.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

Result = TypeVar("Result")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tv-param")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the tasks side by side, the first on the calling thread, and return their results."""
    if len(tasks) <= 1:
        return [task() for task in tasks]
    others = [_pool().submit(task) for task in tasks[1:]]
    try:
        return [tasks[0](), *(future.result() for future in others)]
    except BaseException:
        wait(others)
        raise


def split_evenly(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into at most ``parts`` non-empty ``(start, stop)`` spans."""
    parts = max(1, min(parts, count))
    return list(pairwise(count * part // parts for part in range(parts + 1)))
