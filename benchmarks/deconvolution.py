"""Blind `deconvolve`: its quality on photon counts, its speed, and its growth with the size.

    python benchmarks/deconvolution.py --scenes MICROSCOPE/clean
    python benchmarks/deconvolution.py --speed --scaling

--scenes blurs each distinct image with real borders, scales its peak to so many photons, and draws
counts. Richardson–Lucy knows the borders too, and is stopped at its least error.

--speed gives DeepInverse the constant that `reconstruct` chose. Its ADMM and its FISTA each run
until the objective is within 0.1 % of that of `reconstruct`, and the faster one counts.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from inverse_problems import disc, shake
from measure import of_process, print_table, seconds
from scipy.signal import fftconvolve
from skimage import data

from tv_param import deconvolve, reconstruct
from tv_param.data import load_images

PHOTONS, WIDTHS = (30, 300, 3000), (1.5, 3.0)
#: Richardson–Lucy ends once it has run this many times as long as its best step.
PATIENCE = 2


def bell(width: float) -> np.ndarray:
    line = np.exp(-((np.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1) / width) ** 2) / 2)
    return np.outer(line, line) / line.sum() ** 2


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return 10 * math.log10(clean.max() ** 2 / np.mean((image - clean) ** 2))


def count_photons(scene: np.ndarray, kernel: np.ndarray, peak: float) -> tuple[np.ndarray, ...]:
    """The counts, and the part of the scene that they show."""
    scene, reach = scene * (peak / scene.max()), len(kernel) // 2
    counts = np.random.default_rng(0).poisson(fftconvolve(scene, kernel, "valid").clip(0))
    return counts.astype(np.float32), scene[reach:-reach, reach:-reach]


def stopped_richardson_lucy(counts: np.ndarray, kernel: np.ndarray, clean: np.ndarray) -> float:
    counts, reach, figures = counts.astype(float), len(kernel) // 2, []
    seen = fftconvolve(np.ones_like(counts), kernel[::-1, ::-1]).clip(1e-9)
    scene = np.full(seen.shape, counts.mean())
    while len(figures) < 5 + PATIENCE * np.argmax(figures or [0]):
        ratio = counts / fftconvolve(scene, kernel, "valid").clip(1e-9)
        scene *= fftconvolve(ratio, kernel[::-1, ::-1]).clip(0) / seen
        figures.append(psnr(scene[reach:-reach, reach:-reach], clean))
    return max(figures)


def photon_rows(folder: Path) -> Iterator[list[str]]:
    scenes = {x.numpy().tobytes(): x[0].double().numpy() for x in load_images(folder)}.values()
    all_gains = []
    for photons in PHOTONS:
        records = []
        for scene, width in product(scenes, WIDTHS):
            counts, clean = count_photons(scene, bell(width), photons)
            ours, peer = (
                deconvolve(counts, width),
                stopped_richardson_lucy(counts, bell(width), clean),
            )
            gain, light = psnr(ours, clean) - peer, ours.sum() / clean.sum() - 1
            records.append((psnr(counts, clean), peer, gain, abs(light)))
        blurred, peers, gains, lights = zip(*records, strict=True)
        all_gains += gains
        means = (f"{statistics.mean(x):.2f}" for x in (blurred, peers))
        yield [photons, *means, *_mean_and_worst(gains), f"{max(lights):.2%}"]
    yield ["All", "", "", *_mean_and_worst(all_gains), ""]


def _mean_and_worst(gains: list[float]) -> tuple[str, str]:
    return f"{statistics.mean(gains):+.2f}", f"{min(gains):+.2f}"


def speed_rows() -> Iterator[list[str]]:
    import deepinv as dinv

    clean = torch.from_numpy(data.camera() / 255).float()[None, None]
    kernels = {"Shake": shake(np.random.default_rng(0), 19), "Defocus": disc(3)}
    for name, kernel in kernels.items():
        kernel /= kernel.sum()
        physics = dinv.physics.BlurFFT(
            clean.shape[1:], torch.from_numpy(kernel).float()[None, None]
        )
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        y = physics.A(clean) + 0.01 * noise
        found = reconstruct(y, physics, model=None)
        weight, fidelity, prior = found.alpha.item(), dinv.optim.L2(), dinv.optim.TVPrior

        def objective(x: torch.Tensor) -> float:
            return (fidelity(x, y, physics) + weight * prior()(x)).item()  # noqa: B023

        theirs = math.inf
        for algorithm, step in (dinv.optim.ADMM, 0.03 / weight), (dinv.optim.FISTA, 1.0):
            solver = algorithm(fidelity, prior(), lambda_reg=weight, stepsize=step, max_iter=1000)
            run = partial(solver, y, physics)
            theirs = min(
                theirs, _time_to(1.001 * objective(found.image), objective, solver, run, theirs)
            )
        ours = [
            seconds(call, repeats=1)
            for call in (
                partial(deconvolve, y[0, 0], kernel),
                partial(reconstruct, y, physics),
                partial(reconstruct, y, physics, alpha=weight),
            )
        ]
        yield [name, f"{theirs:.1f} s", *(f"{x:.2f} s, {x / theirs:.3f}" for x in ours)]


def _time_to(goal: float, objective, solver, run, patience: float) -> float:
    """The clock stands still while the objective is evaluated."""
    prior, paused, start = solver.prior[0], 0.0, time.perf_counter()
    prox = prior.prox

    def watched(*arguments, **keywords):
        nonlocal paused
        x = prox(*arguments, **keywords)
        now = time.perf_counter()
        if objective(x) <= goal or now - start - paused > patience:
            raise TimeoutError(now - start - paused)
        paused += time.perf_counter() - now
        return x

    prior.prox = watched
    try:
        run()
    except TimeoutError as stop:
        return stop.args[0]
    return math.inf


def run_once(function: str, side: int) -> None:
    """The scene is mirrored out to the size, so that its detail stays the same."""
    scene = np.pad(data.camera() / 255, (0, max(0, side - 512)), "symmetric")[:side, :side]
    if function == "deconvolve":
        deconvolve(count_photons(np.pad(scene, 6, "symmetric"), bell(1.5), 1000)[0], 1.5)
        return
    from inverse_problems import fourier, pose

    pair = fourier(3, side, np.random.default_rng(0), lines=True)
    problem = pose("", torch.from_numpy(scene).cfloat(), pair, 0.01, 0)
    reconstruct(problem.y, problem.operator, problem.adjoint)


def scaling_rows() -> Iterator[list[str]]:
    sides = {"deconvolve": (512, 1620, 3240), "reconstruct": (256, 810)}
    for function in sides:
        for side in sides[function]:
            elapsed, _, peak = of_process([sys.executable, __file__, "--once", function, str(side)])
            yield [f"`{function}`", f"{side}×{side}", f"{elapsed} s", f"{peak} GB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=Path, help="a folder of clean fluorescence images")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.once:
        run_once(args.once[0], int(args.once[1]))
    elif not (args.scenes or args.speed or args.scaling):
        parser.error("choose --scenes, --speed or --scaling")
    if args.scenes:
        header = "Photons", "Counts", "Richardson–Lucy", "Gain on it", "Worst", "Light, at worst"
        print_table(header, photon_rows(args.scenes))
    if args.speed:
        header = "Blur", "DeepInverse", "`deconvolve`", "`reconstruct`", "With the weight given"
        print_table(header, speed_rows())
    if args.scaling:
        print_table(("Call", "Pixels", "Time", "Peak memory"), scaling_rows())


if __name__ == "__main__":
    main()
