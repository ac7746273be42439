"""These fail when a new Numba ignores the private settings that ``simd/compiler.py`` makes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.errors import NumbaError

import tv_param
from tv_param.simd.compiler import inline

KERNEL = """
from demo.helpers import shifted
from tv_param.simd.compiler import kernel

@kernel
def answer(value):
    return shifted(value)
"""
HELPERS = """
from demo.constants import SHIFT
from tv_param.simd.compiler import inline

@inline
def shifted(value):
    return value + SHIFT
"""
PROGRAM = """
import sys
from demo.kernels import answer
print(answer(1), len(answer.stats.cache_hits), "numba.np.arraymath" in sys.modules)
"""


@pytest.fixture
def run(tmp_path):
    def run(shift, prelude=""):
        (package / "constants.py").write_text(f"SHIFT = {shift}")
        command = [sys.executable, "-B", "-c", prelude + PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    package = tmp_path / "demo"
    package.mkdir()
    (package / "kernels.py").write_text(KERNEL)
    (package / "helpers.py").write_text(HELPERS)
    environment = os.environ | {
        "PYTHONPATH": str(Path(tv_param.__file__).parents[1]),
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
    }
    return run


def test_the_cache_loads_without_the_compiler_and_sees_a_change_two_imports_away(run):
    assert run(10) == ["11", "0", "True"]
    assert run(10) == ["11", "1", "False"]
    assert run(20) == ["21", "0", "True"]


def test_a_full_or_damaged_cache_costs_only_a_compilation(run, tmp_path):
    pytest.importorskip("resource", reason="Windows cannot limit the size of files")
    assert run(10)[0] == "11"
    index, code = (next(tmp_path.rglob(pattern)) for pattern in ("*.nbi", "*.nbc"))
    room = (index.stat().st_size + code.stat().st_size) // 2  # for the index alone
    full = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    assert run(20, full)[:2] == run(20)[:2] == ["21", "0"]
    code.write_bytes(b"")
    assert run(20)[:2] == ["21", "0"]


def test_a_cache_that_names_a_record_of_an_earlier_release_is_replaced(run, tmp_path):
    def with_record(name):
        (tmp_path / "demo/records.py").write_text(
            f"import typing\nclass {name}(typing.NamedTuple):\n    value: int"
        )
        return f"from demo import kernels, records; kernels.first(records.{name}(1))"

    more = "\n@kernel\ndef first(record):\n    return record.value\n"
    (tmp_path / "demo/kernels.py").write_text(KERNEL + more)
    run(10, with_record("Before"))
    hits = "; print(len(kernels.first.stats.cache_hits))"
    assert [run(10, with_record("After") + hits)[0] for _ in range(2)] == ["0", "1"]


def test_kernels_are_built_without_the_runtime():
    with pytest.raises(NumbaError, match="NRT"):
        inline(lambda size: np.empty(size).size).compile("int64(int64)")
