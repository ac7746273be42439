"""Keep what a decoder logs away from the terminal."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what this thread sends to the named logger, in place of emitting it."""
    records: list[logging.LogRecord] = []
    logger, thread = logging.getLogger(name), threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger.addFilter(intercept)
    try:
        yield records
    finally:
        logger.removeFilter(intercept)
