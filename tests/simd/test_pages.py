import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, sys, numpy as np
from tv_param.simd.pages import keep_freed_pages
if sys.argv[1] == "hint":
    keep_freed_pages()
def work():
    maps = [np.ones(3 << 20, np.uint8) for _ in range(8)]
work()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
work(), work(), work()
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the hint is for glibc")
def test_freed_maps_are_used_again_without_page_faults(monkeypatch):
    for name in [x for x in os.environ if x.startswith(("MALLOC_", "GLIBC_TUNABLES"))]:
        monkeypatch.delenv(name)
    plain, hinted = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS, mode])) for mode in ("", "hint")
    )
    assert hinted < plain / 10
