"""Threads, forks and processes."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import tv_param
from tests.rof.problems import blocks
from tv_param import tv_denoise
from tv_param.simd.threads import run_all, split_evenly


def test_tasks_run_side_by_side_and_results_keep_their_order():
    barrier = threading.Barrier(2, timeout=30)

    def meet(value):
        barrier.wait()
        return value

    assert run_all([partial(meet, "first"), partial(meet, "second")]) == ["first", "second"]


@pytest.mark.parametrize("failing", [0, 2])
def test_a_failure_is_raised_after_every_task_has_ended(failing):
    ended = []
    tasks = [partial(ended.append, index) for index in range(4)]
    tasks[failing] = partial([].pop)
    with pytest.raises(IndexError):
        run_all(tasks)
    assert len(ended) == 3


def test_tasks_may_start_tasks():
    inner = partial(run_all, [int] * 50)
    assert run_all([inner] * 50) == [[0] * 50] * 50


def test_spans_cover_the_range():
    assert split_evenly(7, 3) == [(0, 2), (2, 4), (4, 7)]
    assert split_evenly(2, 5) == [(0, 1), (1, 2)]


@pytest.mark.parametrize("threads", [1, 3])
def test_the_thread_count_is_torchs(threads, set_threads, monkeypatch):
    from tv_param.rof.backends.cpu import driver

    counts = []
    monkeypatch.setattr(
        driver, "run_all", lambda tasks: counts.append(len(tasks)) or run_all(tasks)
    )
    set_threads(threads)
    for shape in (1, 1, 400, 400), (40, 1, 64, 64):
        counts.clear()
        tv_denoise(blocks(*shape), 0.02)
        assert max(counts) == threads


def test_calls_from_several_threads(set_threads):
    set_threads(2)
    images = [blocks(1, 1, 256, 260, seed=seed) for seed in range(6)]
    denoise = partial(tv_denoise, alpha=0.05)
    with ThreadPoolExecutor(3, initializer=set_threads, initargs=(2,)) as pool:
        found = list(pool.map(denoise, images))
    assert all(map(torch.equal, found, map(denoise, images)))


def denoise_on_two_threads(image):
    torch.set_num_threads(2)
    result = tv_denoise(image, 0.05)
    torch.set_num_threads(1)
    return result


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_forked_workers_after_the_parent_has_used_its_threads(set_threads):
    images = [blocks(1, 1, 256, 260, seed=seed) for seed in range(2)]
    expected = [denoise_on_two_threads(image) for image in images]
    loader = DataLoader(
        images,
        batch_size=None,
        num_workers=1,
        collate_fn=denoise_on_two_threads,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert list(map(torch.equal, loader, expected)) == [True, True]


FRESH_PROCESS = """
import sys, threading, torch, tv_param

def denoise():
    threading.main_thread().join()
    torch.set_num_threads(2)
    step = torch.tensor([0.0, 0.0, 1.0, 1.0]).repeat(20_000, 1)
    print(round(tv_param.tv_denoise(step, 0.2)[0, 0].item(), 2))
    print(len(stages.work.signatures), stages.work.stats.cache_path)
    print([name for name in ("triton", "torch._dynamo") if name in sys.modules])

from tv_param.rof.backends.cpu import stages
threading.Thread(target=denoise).start()
"""


@pytest.mark.skipif(os.name == "nt", reason="no variable moves the user's cache on Windows")
def test_a_read_only_install_compiles_only_what_it_uses_and_outlives_the_main_thread(tmp_path):
    package = tmp_path / "tv_param"
    unneeded = shutil.ignore_patterns("__pycache__", "*.zip", "*.safetensors")
    shutil.copytree(Path(tv_param.__file__).parent, package, ignore=unneeded)
    # A file in the place of each cache folder stops even root from writing there.
    blocked = tmp_path / "home"
    for path in blocked, *(init.with_name("__pycache__") for init in package.rglob("__init__.py")):
        path.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    finished = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS],
        cwd=tmp_path,
        env=os.environ | folders,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.stdout.splitlines() == ["0.1", "1 None", "[]"], finished.stderr


WARM_PROCESS = """
import sys, torch, tv_param

tv_param.tv_denoise(torch.rand(8, 8, requires_grad=True), 0.1).sum().backward()
print([name for name in ("numba.np.arraymath", "sympy", "torch._dynamo") if name in sys.modules])
"""


def test_a_warm_start_loads_no_compiler():
    tv_denoise(torch.rand(8, 8, requires_grad=True), 0.1).sum().backward()
    assert subprocess.check_output([sys.executable, "-c", WARM_PROCESS], text=True) == "[]\n"
