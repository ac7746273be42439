import errno
import os
import sys
import tempfile

import numpy as np
import pytest

from tv_param import mapped
from tv_param.mapped import MappedFiles


def unsupported(*_):
    raise OSError(errno.EOPNOTSUPP, "Operation not supported")


@pytest.fixture(params=["as it is", "no such call", "not on this file system"])
def _any_system(request, monkeypatch):
    if request.param == "no such call":
        monkeypatch.delattr(os, "posix_fallocate", raising=False)
    elif request.param == "not on this file system":
        monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)


@pytest.mark.usefixtures("_any_system")
def test_many_blocks_are_zeroed_apart_and_in_few_files(tmp_path):
    files = MappedFiles(tmp_path)
    blocks = [files.take(100) for _ in range(2000)]
    assert not np.any(blocks)
    for number, block in enumerate(blocks):
        block.view(np.int32).fill(number)
    assert [set(block.view(np.int32)) for block in blocks] == [{n} for n in range(2000)]
    assert len({block.base.base.address for block in blocks}) < 70


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count blocks only once written")
@pytest.mark.usefixtures("_any_system")
def test_the_file_has_no_holes(tmp_path):
    with tempfile.TemporaryFile(dir=tmp_path) as file:
        mapped._reserve(file, 100_000)
        status = os.fstat(file.fileno())
    assert status.st_size == 100_000 <= 512 * status.st_blocks


@pytest.mark.usefixtures("_any_system")
def test_a_full_disk_is_an_error_at_once(tmp_path, full_disk):
    with pytest.raises(OSError, match="too large"), full_disk(1000):
        MappedFiles(tmp_path).take(100_000)
