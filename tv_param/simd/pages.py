"""A hint to glibc's allocator. ``tests/simd/test_pages.py`` fails if it stops working."""

from functools import cache

import numpy as np


@cache
def keep_freed_pages() -> None:
    """Fresh pages for each of a network's maps would take a sixth of its time.

    glibc keeps twice as much free memory as the largest block that it has seen freed, for blocks
    of up to 32 MiB. This one is never touched, so it costs nothing there or elsewhere. A process
    that sets its own thresholds, as Dask's workers do, keeps those.
    """
    np.empty(31 << 20, np.uint8)
