"""The library's main jobs on one device, beside this machine's CPU, as a table to send us.

    python benchmarks/device.py [--device cuda] [--out FILE.md] [--quick]

Each time is a median after a call that compiles, with the device synchronised before and after.
The unit of the last column is both passes of a 3×3 convolution on the feature maps, which cuDNN
runs on a GPU. DeepInverse, if it is installed, iterates until its error is as small as ours.
"""

import argparse
import contextlib
import io
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from measure import print_table, timed
from skimage import data
from torch import Tensor, nn

from tv_param import (
    HPGCGTrainer,
    PatchDataset,
    QuadraticAlphaPredictor,
    TVDenoiseLayer,
    denoise,
    set_backend,
    tv_denoise,
)
from tv_param.cli.check.system import describe
from tv_param.data import cartoons
from tv_param.rof.backends import FUSED

SIGMA, ALPHA, PATCHES, FEATURES = 0.1, 0.08, 101_440, (16, 64, 32, 32)
Job = Callable[[], object]


def seconds(job: Job, device: torch.device, patience: float) -> float:
    def finished() -> None:
        job()
        if device.type == "cuda":
            torch.cuda.synchronize(device)

    finished()
    times = [timed(finished)]
    while sum(times) < patience and len(times) < 25:
        times.append(timed(finished))
    return statistics.median(times)


def noisy(clean: Tensor, device: torch.device) -> Tensor:
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return (clean + SIGMA * noise).to(device)


def both_passes(module: nn.Module, device: torch.device) -> Job:
    features = (noisy(torch.zeros(FEATURES), device) / SIGMA).relu().requires_grad_()
    leaves, incoming = (features, *module.to(device).parameters()), torch.randn_like(features)
    return lambda: torch.autograd.grad(module(features), leaves, incoming)


def deepinverse(image: Tensor) -> Job:
    from deepinv.models import TVDenoiser

    def solve(iterations: int) -> Tensor:
        return TVDenoiser(n_it_max=iterations, crit=0)(image, ALPHA)

    exact = tv_denoise(image.double(), ALPHA, tol=2e-5)
    iterations, ours = 50, (tv_denoise(image, ALPHA) - exact).norm()
    while (solve(iterations) - exact).norm() > ours and iterations < 5000:
        iterations = int(1.15 * iterations)
    return partial(solve, iterations)


def jobs(device: torch.device, quick: bool) -> Iterator[tuple[str, Job]]:
    grey, colour = (torch.from_numpy(x) / 255 for x in (data.camera(), data.astronaut()))
    image, count = noisy(grey[None, None], device), 4 if quick else 64
    yield "3×3 convolution, both passes", both_passes(nn.Conv2d(64, 64, 3, padding=1), device)
    for isotropic in False, True:
        layer = TVDenoiseLayer.learnable(0.1, FEATURES[1], isotropic=isotropic)
        yield f"The layer, both passes, `isotropic={isotropic}`", both_passes(layer, device)
    yield "A solve of 512×512", partial(tv_denoise, image, ALPHA)
    if find_spec("deepinv") and not quick:
        yield "The same by DeepInverse", deepinverse(image)
    batch = noisy(grey.expand(count, 1, -1, -1), device)
    yield f"A solve of {count} such images", partial(tv_denoise, batch, ALPHA)
    yield "`denoise`, colour 512×512", partial(denoise, noisy(colour, device), channel_axis=-1)
    frames = 6 if quick else 24
    movie = noisy(torch.stack([grey[100:244, k : k + 176] for k in range(frames)]), device)
    yield f"A movie of {frames}×144×176, together", partial(denoise, movie, axes="TYX", joint="T")
    patches = PatchDataset(cartoons("train"), max_patches=PATCHES // 20 if quick else PATCHES)
    batches = [patches.batch(range(len(patches)))]

    def fit() -> None:
        HPGCGTrainer(QuadraticAlphaPredictor().to(device)).fit(batches)

    yield f"The paper's fit on {len(patches):,} patches", fit


def times_on(device: torch.device, quick: bool) -> dict[str, float]:
    set_backend(FUSED[device.type])  # It then raises an error, and does not fall back.
    times = {}
    for name, job in jobs(device, quick):
        print(f"{device}: {name}", file=sys.stderr, flush=True)
        times[name] = seconds(job, device, patience=0 if quick else 2)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--out", type=Path, help="also write the table to this file")
    parser.add_argument("--quick", action="store_true", help="smaller jobs, each timed once")
    args, cpu = parser.parse_args(), torch.device("cpu")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU; --device cpu times the CPU alone")
    warnings.filterwarnings("ignore", module="deepinv")
    there = times_on(args.device, args.quick)
    here = there if args.device == cpu else times_on(cpu, args.quick)
    unit = next(iter(there.values()))
    rows = [
        (
            name,
            f"{1e3 * here[name]:,.1f}",
            f"{1e3 * x:,.2f}",
            f"{here[name] / x:.1f}×",
            f"{x / unit:,.1f}",
        )
        for name, x in there.items()
    ]
    with contextlib.redirect_stdout(io.StringIO()) as report:
        print(
            *(f"- {title}: {text}" for title, text in describe() if "cache" not in title), sep="\n"
        )
        print()
        print_table(("Job", "CPU, ms", f"{args.device}, ms", "Gain", "Convolutions"), rows)
    print(report.getvalue(), end="")
    if args.out:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        args.out.write_text(report.getvalue(), encoding="utf-8")


if __name__ == "__main__":
    main()
