"""The progress of one file: a bar in a terminal, and a line now and then anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tv_param.cli.messages import report
from tv_param.progress import Clock, bar, reported

LOG_SECONDS = 30.0


@contextmanager
def showing_progress(source: Path, work: float) -> Iterator[None]:
    """The stages inside have amounts that add up to ``work``."""
    clock, due = Clock(), time.monotonic() + LOG_SECONDS

    def log(share: float) -> None:
        nonlocal due
        left = clock.left(share)
        if time.monotonic() >= due:
            report(f"{source}: {share:.0%} done, {left}")
            due = time.monotonic() + LOG_SECONDS

    if sys.stderr.isatty():
        with bar(leave=False) as show, reported(show, work):
            yield
    else:
        with reported(log, work):
            yield
