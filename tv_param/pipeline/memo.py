"""Lets a second run, on nearly the same values, take the weights chosen in the first."""

from collections import deque
from collections.abc import Callable
from typing import Any

#: Is given the work of choosing some weights, and returns the weights.
Recall = Callable[[Callable[[], Any]], Any]


class Memo:
    """Its two methods are each a ``Recall``. Both runs must ask for the same things in turn."""

    def __init__(self) -> None:
        self._kept: deque[Any] = deque()
        self.was_used = False

    def keep(self, work: Callable[[], Any]) -> Any:
        self._kept.append(work())
        return self._kept[-1]

    def reuse(self, work: Callable[[], Any]) -> Any:
        self.was_used = True
        return self._kept.popleft()
