"""Training past the memory budget, across processes and with checkpoints.

Needs 8 GB of free disk in the temporary folder (TMPDIR). Each run is a fresh process.
Arguments choose among the parts: size, ranks and checkpoints.
"""

import multiprocessing
import os
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
from measure import print_table

from tv_param import ConvergenceWarning, HPGCGTrainer, PatchDataset, QuadraticAlphaPredictor
from tv_param.data import cartoons
from tv_param.training.checkpoints.manager import Checkpoints

SMALL, LARGE, BUDGET = 100_000, 1_000_000, 10**9
BATCH = 2048


def heap_bytes():
    """Resident memory without mapped files, which the system can take back at will."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def watch_heap(samples):
    while True:
        samples.append(heap_bytes())
        time.sleep(0.05)


def time_calls(owner, name, durations):
    function = getattr(owner, name)

    def wrapper(*arguments):
        start = time.perf_counter()
        function(*arguments)
        durations.append(time.perf_counter() - start)

    setattr(owner, name, wrapper)


def train(count, folder, rank, ranks, threads, options):
    warnings.simplefilter("ignore", ConvergenceWarning)  # Some runs are cut short on purpose.
    heap, saves, hashing = [heap_bytes()], [], []
    threading.Thread(target=watch_heap, args=(heap,), daemon=True).start()
    time_calls(Checkpoints, "save", saves)
    time_calls(Checkpoints, "__init__", hashing)
    torch.set_num_threads(threads or torch.get_num_threads())
    dataset = PatchDataset(cartoons("train"), stride=8, flips=True, max_patches=count)
    for method in ("corrective", "paper"):  # Compile or load the kernels.
        trainer = HPGCGTrainer(QuadraticAlphaPredictor(), max_iter=1, method=method)
        trainer.fit([dataset.batch(range(100))])
    if ranks > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
        dist.init_process_group("gloo", Path(folder, "group").as_uri(), world_size=ranks, rank=rank)

    if "checkpoint_every" in options:
        options["checkpoint_dir"] = folder
    share = range(count * rank // ranks, count * (rank + 1) // ranks)
    batches = (dataset.batch(share[at : at + BATCH]) for at in range(0, len(share), BATCH))
    start = time.perf_counter()
    result = HPGCGTrainer(QuadraticAlphaPredictor(), **options).fit(batches)
    duration = time.perf_counter() - start
    if ranks > 1:
        dist.destroy_process_group()
    return {
        "seconds": duration,
        "text": f"{duration:.1f} s; D = {result.residuals[-1]:.1e} after {result.iterations}",
        "heap": (max(heap) - heap[0], max(heap)),
        "saves": saves,
        "hashing": sum(hashing),
    }


def run(count, ranks=1, threads=None, **options):
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(ranks, spawn) as pool:
        jobs = [pool.submit(train, count, folder, r, ranks, threads, options) for r in range(ranks)]
        return max((job.result() for job in jobs), key=lambda outcome: outcome["seconds"])


def size_rows():
    small = run(SMALL)
    yield f"{SMALL:,} patches in memory", f"{small['text']} iterations"
    large = run(LARGE, memory_budget=BUDGET)
    yield f"{LARGE:,} patches under a 1 GB budget", f"{large['text']} iterations"
    growth, peak = (size / 1e9 for size in large["heap"])
    yield "Its peak heap", f"{growth:.2f} GB above the imports, {peak:.2f} GB with them"
    ratio = large["seconds"] / LARGE / (small["seconds"] / SMALL)
    yield f"Its time a patch, against {SMALL:,}", f"{ratio:.2f} times"


def rank_rows():
    # The median of three pairs, since a core that is slow for a while holds up both ranks.
    pairs = [[run(2 * SMALL, ranks, threads=1) for ranks in (1, 2)] for _ in range(3)]
    pairs.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
    ratios = ", ".join(f"{one['seconds'] / two['seconds']:.2f}" for one, two in pairs)
    one, two = pairs[1]
    yield f"{2 * SMALL:,} patches, one rank of one thread", f"{one['text']} iterations"
    yield "The same on two such ranks", f"{two['text']} iterations"
    yield "Speed-up", f"{one['seconds'] / two['seconds']:.2f} times, the median of {ratios}"


def checkpoint_rows():
    saved = run(SMALL, method="paper", max_iter=120, checkpoint_every=5)
    share = (sum(saved["saves"]) + saved["hashing"]) / saved["seconds"]
    yield (
        'Checkpoints, asked for every 5 s of `method="paper"`',
        f"{len(saved['saves'])} in {saved['seconds']:.0f} s, {share:.1%} of the time",
    )


if __name__ == "__main__":
    parts = {"size": size_rows, "ranks": rank_rows, "checkpoints": checkpoint_rows}
    rows = (row for name in sys.argv[1:] or parts for row in parts[name]())
    print_table(["Scaling", "Measured"], rows)
