"""One call on a thread of its own. The interface looks at it now and then, and never waits."""

import threading
from collections.abc import Callable
from typing import Any


class _Cancelled(Exception):
    pass


class Task:
    """Calls ``work(progress)`` once the task before it has ended, so that one runs at a time."""

    def __init__(self, work: Callable[..., Any], after: "Task | None" = None) -> None:
        self.share = 0.0
        self.result: Any = None
        self.error: Exception | None = None
        self._is_cancelled = False
        before = after and after._thread
        self._thread: threading.Thread = threading.Thread(
            target=self._run, args=(work, before), name="tv-param"
        )
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def cancel(self) -> None:
        self._is_cancelled = True

    def _tell(self, share: float) -> None:
        # Python waits for this thread when it exits.
        if self._is_cancelled or not threading.main_thread().is_alive():
            raise _Cancelled
        self.share = share

    def _run(self, work: Callable[..., Any], before: threading.Thread | None) -> None:
        if before is not None:
            before.join()
        try:
            self._tell(0.0)
            self.result = work(self._tell)
        except _Cancelled:
            pass
        except Exception as error:
            self.error = error
