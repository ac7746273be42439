"""What three pieces of our own code give on a whole call, against doing without each."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from unittest.mock import patch

import dask.array as da
import torch
from measure import peak_bytes, print_table, seconds
from torch.utils.data import DataLoader

from tv_param import (
    HPGCGTrainer,
    PatchDataset,
    QuadraticAlphaPredictor,
    denoise,
    set_backend,
    tv_denoise,
)
from tv_param.data import cartoons
from tv_param.denoising.tiles import lazy
from tv_param.rof.backends import cpu
from tv_param.training.kernels import products


def small_solves(side: int) -> tuple[float, float]:
    image = torch.rand(side, side)

    def run() -> None:
        for _ in range(200):
            tv_denoise(image, 0.1)

    with_it = seconds(run)
    with patch.object(cpu, "solve_directly", lambda *_, **__: None):
        return with_it, seconds(run)


def fits() -> tuple[float, float]:
    patches = PatchDataset(cartoons("train"), max_patches=101_440)

    def run() -> None:
        HPGCGTrainer(QuadraticAlphaPredictor()).fit(DataLoader(patches, batch_size=2048))

    with_it = seconds(run, 1)
    with patch.object(products, "suits", lambda _: False):
        return with_it, seconds(run, 1)


def dask_peak(reread: bool) -> int:
    """The peak memory of this process, after an image of 2 GB."""
    image = da.random.default_rng(0).random((16_384, 16_384), chunks=1024)
    with nullcontext() if reread else patch.object(lazy, "read_again", lambda array, _: array):
        denoise(image, alpha=0.01, tol=0.1).mean().compute()
    return peak_bytes()


def rows() -> Iterator[list[str]]:
    def row(name: str, call: str, with_it: float, without: float) -> list[str]:
        return [f"`{name}`", call, f"{without / with_it:.2f}×"]

    set_backend("numba")
    for side in 16, 64:
        yield row("direct.py", f"Time of a solve of {side}×{side}", *small_solves(side))
    yield row("products.py", "Time of the paper's fit", *fits())
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        yield row("reread.py", "Peak memory, for 2 GB in Dask", *pool.map(dask_peak, (True, False)))


if __name__ == "__main__":
    print_table(("File", "Whole call", "Without it"), rows())
