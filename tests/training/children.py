"""Training runs for real processes, which a server forks so that torch is imported only once."""

import multiprocessing
import os
import signal
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.training.toys import KINDS, METHODS, fit, patches
from tv_param.training.checkpoints import manager as checkpoints
from tv_param.training.convex.corrective import CorrectiveProblem
from tv_param.training.store import patches as store

DATA = patches(count=21)
OPTIONS = {"tol": 0, "max_iter": 4}
ROUNDS = {"objective": "error", "tol": 1e-3, "max_iter": 100}
KIND = {"isotropic": False, "spacing": (4, 2, 2), "tol": 1e-9}
PATIENCE = 120


def launch(function, folder, *arguments, ranks=1):
    """Run ``function(rank, folder, *arguments)``: each rank's exit code, and result or error."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tv_param.training", "tv_param.training.kernels.cpu"])
    outcomes = [folder / f"outcome-{rank}" for rank in range(ranks)]
    for leftover in (*outcomes, folder / "rendezvous"):
        leftover.unlink(missing_ok=True)
    processes = [
        context.Process(target=_main, args=(function, rank, ranks, folder, arguments))
        for rank in range(ranks)
    ]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(PATIENCE)
        codes = [process.exitcode for process in processes]
    finally:
        for process in processes:
            process.kill()
    return codes, [torch.load(path) if path.exists() else None for path in outcomes]


def _main(function, rank, ranks, folder, arguments):
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if ranks > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo" if Path("/sys/class/net/lo").exists() else "lo0"
        address, timeout = (folder / "rendezvous").as_uri(), timedelta(seconds=PATIENCE / 2)
        dist.init_process_group("gloo", address, timeout, ranks, rank)
    try:
        outcome = function(rank, folder, *arguments)
    except (Exception, KeyboardInterrupt) as error:
        outcome = f"{type(error).__name__}: {error}"
    torch.save(outcome, folder / f"outcome-{rank}")


def share(rank, cut=8):
    if not dist.is_initialized():
        return DATA
    return tuple(x[cut:] if rank else x[:cut] for x in DATA)


def summary(*arguments, **options):
    A, result = fit(*arguments, **OPTIONS | options)
    return {"A": A, "D": result.residuals, "count": result.num_patches, "from": result.resumed_from}


def every_case(rank, folder):
    cases = {(k, m): summary(k, share(rank), method=m) for k in KINDS for m in METHODS}
    dataset = TensorDataset(*DATA)
    padded = DataLoader(dataset, batch_size=5, sampler=DistributedSampler(dataset))
    cases["pixel", "corrective", "padded"] = summary("pixel", padded)
    cases["pixel", "corrective", "empty"] = summary("pixel", share(rank, cut=0))
    cases["pixel", "corrective", "error"] = summary("pixel", share(rank), **ROUNDS)
    cases["constant", "corrective", "volumes"] = summary("constant", volumes(share(rank)), **KIND)
    return cases


def volumes(data):
    return tuple(torch.stack([x, x.mT], 2).expand(-1, 2, -1, -1, -1) for x in data)


def bad_share(rank, folder):
    noisy, clean = share(rank)
    return summary("constant", (noisy / rank, clean))


def checkpointed(rank, folder, fault=None, resume=False):
    """A run whose last rank suffers ``fault`` around iteration 2."""
    store.CHUNK_BYTES = 6000
    victim = not dist.is_initialized() or rank == dist.get_world_size() - 1

    def strike(report):
        if victim and fault and report.iteration == 2:
            FAULTS[fault]()

    return summary(
        "quadratic",
        share(rank),
        callbacks=[strike],
        checkpoint_dir=folder / "saved",
        checkpoint_every=1000 if fault in ("terminated", "interrupted") else 0,
        resume=resume,
    )


def killed_in_a_round(rank, folder):
    def strike(report):
        if report.round == 3:
            _die()

    options = {"checkpoint_dir": folder / "saved", "checkpoint_every": 0}
    return summary("pixel", DATA, callbacks=[strike], **options, **ROUNDS)


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def _die_after_one_part():
    parts = checkpoints.Checkpoints._parts

    def one_part(self):
        yield next(parts(self))
        _die()

    checkpoints.Checkpoints._parts = one_part


def _fill_the_disk():
    """The kernel refuses to let files grow, as it does on a full disk."""
    import resource

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))


FAULTS = {
    "killed before saving": _die,
    "killed while writing": _die_after_one_part,
    "killed before renaming": lambda: setattr(os, "fsync", _die),
    "killed before pruning": lambda: setattr(checkpoints, "list_checkpoints", _die),
    "killed within a step": lambda: setattr(CorrectiveProblem, "point_from_sums", _die),
    "terminated": lambda: signal.raise_signal(signal.SIGTERM),
    "interrupted": lambda: signal.raise_signal(signal.SIGINT),
    "disk full": _fill_the_disk,
}
