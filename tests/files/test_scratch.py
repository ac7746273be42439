import sys

import numpy as np
import psutil
import pytest

from tv_param.files import scratch


def test_arrays_beyond_the_allowance_go_to_files_and_keep_their_values(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_IN_MEMORY_BYTES", 100)
    monkeypatch.setattr(scratch, "_FILE_BYTES", 1000)
    room, random = scratch.Scratch(tmp_path), np.random.default_rng(0)
    arrays = [random.integers(0, 99, (n, 3)).astype(t) for n in (7, 41, 500) for t in ("u1", "f8")]
    kept = [room.keep(array) for array in arrays]
    assert [x is y for x, y in zip(kept, arrays, strict=True)] == [True] + [False] * 5
    for array, expected in zip(kept, arrays, strict=True):
        scratch.release(array[::-1, 1:])
        np.testing.assert_array_equal(array, expected, strict=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives the memory back at once")
def test_a_copy_leaves_its_target_out_of_memory(tmp_path):
    target = scratch.Scratch(tmp_path).zeros((128, 1 << 20), np.uint8)
    before = psutil.Process().memory_info().rss
    scratch.copy(np.broadcast_to(np.uint8(7), target.shape), target)
    assert psutil.Process().memory_info().rss - before < target.nbytes / 8
    assert target.min() == 7
    assert psutil.Process().memory_info().rss - before > target.nbytes / 2
