"""The adapters inside DeepInverse's and PyProximal's own algorithms.

    python benchmarks/reconstruction.py DATA --speed deepinv-blur deepinv-mri
    python benchmarks/reconstruction.py DATA --speed pyproximal-blur pyproximal-inpainting
    python benchmarks/reconstruction.py DATA --tolerance
    python benchmarks/reconstruction.py DATA --deblur BSD68 --every 4 --noise 2.55

DATA holds `levin-kernels.npz` (Levin et al. 2009). Each flag adds its table.
Times are the CPU time of one thread.

--speed times a whole reconstruction until its objective is within 0.1 % of the minimum. Where the
library's default never gets there, a second row takes the lowest objective that it does reach as
the minimum. The library's best setting is the fastest of a grid, for that very row.

--deblur blurs image i with kernel i mod 8, circularly. Results are clipped, and a figure is the
mean of the images' PSNR. TV's constants are chosen with the references in hand, which favours it.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import deepinv as dinv
import numpy as np
import pylops
import pyproximal
import torch
from measure import print_table, summit
from pyproximal.optimization.primal import ProximalGradient
from skimage import data, transform
from torch import Tensor

from tv_param.data import load_images
from tv_param.integrations.deepinv import Denoiser, TVPrior
from tv_param.integrations.pyproximal import TV

#: An objective counts as reached from this share above it on.
MARGIN = 1e-3
OUTER_STEPS = 80
#: Half-quadratic splitting: its steps, the first σ, the last σ over the noise, and the step size
#: over (σ / noise)². They were chosen on crops of Train400.
PNP_STEPS, PNP_FIRST, PNP_LAST, PNP_TRUST = 12, 49 / 255, 1.2, 3.8
#: Forward differences favour one corner, so the steps take the four in turn.
FLIPS = [], [2, 3], [2], [3]


class Problem(NamedTuple):
    solve: Callable[[Any, int], object]  # runs the library's algorithm with a TV for some steps
    objective: Callable[[Any], float]  # by the library's own TV
    ours: Callable[..., Any]
    theirs: Callable[..., Any]
    settings: list[dict[str, float]]


class Step(NamedTuple):
    seconds: float
    objective: float


def kernels(folder: Path) -> list[Tensor]:
    with np.load(folder / "levin-kernels.npz") as stored:
        return [torch.from_numpy(stored[name])[None, None] for name in sorted(stored)]


def camera(side: int) -> Tensor:
    return torch.from_numpy(transform.resize(data.camera(), (side, side))).float()[None, None]


def noise_like(values: Tensor, level: float, seed: int = 0) -> Tensor:
    return level * torch.randn(values.shape, generator=torch.Generator().manual_seed(seed))


def blur(clean: Tensor, kernel: Tensor, level: float, seed: int = 0) -> tuple[Tensor, Any]:
    physics = dinv.physics.BlurFFT(clean.shape[1:], kernel)
    return physics.A(clean) + noise_like(clean, level, seed), physics


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * math.log10((image.clamp(0, 1) - clean).square().mean())


def reconstruct(
    algorithm: Any, y: Tensor, physics: Any, weight: float, step: float, prior: Any, steps: int
) -> Tensor:
    model = algorithm(dinv.optim.L2(), prior, lambda_reg=weight, stepsize=step, max_iter=steps)
    return model(y, physics)


def in_deepinv(algorithm: Any, y: Tensor, physics: Any, weight: float, step: float) -> Problem:
    fidelity, variation = dinv.optim.L2(), dinv.optim.TVPrior()
    return Problem(
        partial(reconstruct, algorithm, y, physics, weight, step),
        lambda x: (fidelity(x, y, physics) + weight * variation(x)).item(),
        TVPrior,
        dinv.optim.TVPrior,
        [{"n_it_max": count} for count in (10, 5, 20, 3, 2, 50, 1)],
    )


def in_pyproximal(operator: Any, clean: np.ndarray, level: float, weight: float) -> Problem:
    y = operator @ clean.ravel()
    y = y + np.random.default_rng(0).normal(0, level, y.shape)
    fidelity, variation = pyproximal.L2(operator, y), pyproximal.TV(clean.shape, weight)
    return Problem(
        lambda tv, steps: ProximalGradient(
            fidelity, tv, operator.H @ y, tau=1.0, niter=steps, acceleration="fista"
        ),
        lambda x: fidelity(x) + variation(x),
        partial(TV, clean.shape, weight),
        partial(pyproximal.TV, clean.shape, weight),
        [{"niter": count, "rtol": 0} for count in (20, 10, 40, 5, 3, 2, 80)],
    )


def deepinv_blur(folder: Path) -> Problem:
    return in_deepinv(dinv.optim.ADMM, *blur(camera(256), kernels(folder)[0], 0.03), 0.005, 8.0)


def deepinv_mri(_: Path) -> Problem:
    clean = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (128, 128))).float()
    clean = torch.stack([0.8 * clean, 0.6 * clean])[None]
    masks = dinv.physics.generator.GaussianMaskGenerator((2, 128, 128), 4, rng=torch.Generator())
    physics = dinv.physics.MRI(masks.step(seed=0)["mask"])
    y = physics.A(clean) + physics.mask * noise_like(clean, 0.02)
    return in_deepinv(dinv.optim.FISTA, y, physics, 0.02, 1.0)


def pyproximal_blur(folder: Path) -> Problem:
    clean, kernel = camera(256)[0, 0].double().numpy(), kernels(folder)[0][0, 0].double().numpy()
    operator = pylops.signalprocessing.Convolve2D(clean.shape, kernel, (len(kernel) // 2,) * 2)
    return in_pyproximal(operator, clean, 0.03, 0.005)


def pyproximal_inpainting(_: Path) -> Problem:
    clean = camera(256)[0, 0].double().numpy()
    known = np.flatnonzero(np.random.default_rng(1).random(clean.size) < 0.5)
    return in_pyproximal(pylops.Restriction(clean.size, known), clean, 0.1, 0.06)


PROBLEMS = {
    make.__name__.replace("_", "-"): make
    for make in (deepinv_blur, deepinv_mri, pyproximal_blur, pyproximal_inpainting)
}


class Enough(Exception):
    """Ends a library's algorithm from inside."""


def follow(
    problem: Problem, tv: Any, goal: float = 0, patience: float = math.inf
) -> tuple[list[Step], float]:
    """The time and objective after each prox, and the time spent in the prox.

    The clock stands still while the objective is evaluated.
    """
    prox, steps, paused, inside = tv.prox, [], 0.0, 0.0

    def watched(*arguments: Any, **keywords: Any) -> Any:
        nonlocal paused, inside
        before = time.process_time()
        x = prox(*arguments, **keywords)
        after = time.process_time()
        inside += after - before
        steps.append(Step(after - start - paused, problem.objective(x)))
        if steps[-1].objective <= goal or steps[-1].seconds > patience:
            raise Enough
        paused += time.process_time() - after
        return x

    tv.prox, start = watched, time.process_time()
    with suppress(Enough):
        problem.solve(tv, OUTER_STEPS)
    return steps, inside


def time_to(goal: float, steps: list[Step]) -> float:
    return next((step.seconds for step in steps if step.objective <= goal), math.inf)


def lowest(steps: list[Step]) -> float:
    return min(step.objective for step in steps)


def minimum_of(problem: Problem) -> float:
    return lowest(follow(problem, problem.ours(tol=1e-4))[0])


def speed_rows(folder: Path, names: list[str]) -> Iterator[list[str]]:
    for name in names:
        problem = PROBLEMS[name](folder)
        minimum = minimum_of(problem)
        goals = [minimum * (1 + MARGIN)]
        default, _ = follow(problem, problem.theirs(), goals[0])
        if lowest(default) > goals[0]:
            goals.append(lowest(default) * (1 + MARGIN))
        for goal in goals:
            runs = [follow(problem, problem.ours(), goal) for _ in range(4)][1:]
            steps, inside = sorted(runs, key=lambda run: run[0][-1].seconds)[1]
            ours, usual = time_to(goal, steps), time_to(goal, default)
            best, choice = usual, "the default"
            for setting in problem.settings:
                tried = time_to(goal, follow(problem, problem.theirs(**setting), goal, best)[0])
                if tried < best:
                    best, choice = tried, ", ".join(f"{k}={v}" for k, v in setting.items())
            yield [
                name,
                f"{goal / minimum - 1:.2%}",
                f"{ours:.3f} s, {len(steps)} steps",
                f"{inside / steps[-1].seconds:.0%}",
                *(
                    f"{seconds:.2f} s, {seconds / ours:.1f}×" if seconds < math.inf else "Never"
                    for seconds in (usual, best)
                ),
                choice,
            ]


def tolerance_rows(folder: Path) -> Iterator[list[str]]:
    problem = deepinv_blur(folder)
    exact = problem.solve(TVPrior(tol=3e-5), OUTER_STEPS)
    for tol, warm in (1e-2, True), (3e-3, True), (1e-3, True), (1e-3, False), (3e-4, True):
        prior, start = TVPrior(tol=tol, warm_start=warm), time.process_time()
        x = problem.solve(prior, OUTER_STEPS)
        seconds = time.process_time() - start
        yield [
            f"{tol:g}" + ("" if warm else ", cold"),
            f"{problem.objective(x) / problem.objective(exact) - 1:.1e}",
            f"{(x - exact).square().mean().sqrt():.1e}",
            f"{prior.solver.iterations / OUTER_STEPS:.1f}",
            f"{seconds:.2f} s",
        ]


def plug_and_play(y: Tensor, physics: Any, level: float, denoiser: Denoiser) -> Tensor:
    def flipped(axes: list[int], x: Tensor, sigma: float) -> Tensor:
        return denoiser(x.flip(axes), sigma).flip(axes)

    sigmas = np.geomspace(PNP_FIRST, PNP_LAST * level, PNP_STEPS)
    return dinv.optim.HQS(
        dinv.optim.L2(),
        [dinv.optim.PnP(partial(flipped, FLIPS[k % len(FLIPS)])) for k in range(PNP_STEPS)],
        stepsize=(PNP_TRUST * (sigmas / level) ** 2).tolist(),
        sigma_denoiser=sigmas.tolist(),
        max_iter=PNP_STEPS,
    )(y, physics)


def constant_tv(clean: Tensor, y: Tensor, physics: Any, level: float) -> Callable[[int], float]:
    """The PSNR of converged TV at each rung of a ladder of weights, which are √2 apart."""

    @cache
    def at(rung: int) -> float:
        weight = level**1.5 * 2 ** (rung / 2)
        prior = TVPrior(coupled=True)  # That is the better TV for colour.
        x = reconstruct(dinv.optim.ADMM, y, physics, weight, 0.03 / weight, prior, 25)
        return psnr(x, clean)

    return at


def deblur_rows(args: argparse.Namespace) -> Iterator[list[str]]:
    images = list(load_images(args.deblur, colour=args.colour))[:: args.every]
    filters = kernels(args.data)
    for level in (noise / 255 for noise in args.noise):
        cases = [
            (clean[None], *blur(clean[None], filters[i % len(filters)], level, i))
            for i, clean in enumerate(images)
        ]
        ladders = [constant_tv(*case, level) for case in cases]
        one = summit(lambda rung, ladders=ladders: statistics.mean(at(rung) for at in ladders))
        each = statistics.mean(map(summit, ladders))
        blurred = statistics.mean(psnr(y, clean) for clean, y, _ in cases)
        for model in args.models:
            denoiser = Denoiser(model)
            ours = statistics.mean(
                psnr(plug_and_play(y, physics, level, denoiser), clean)
                for clean, y, physics in cases
            )
            figures = (f"{value:.2f}" for value in (blurred, one, each, ours))
            yield [f"{level * 255:g}/255", len(cases), model, *figures, f"{ours - one:+.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--speed", nargs="+", choices=PROBLEMS)
    parser.add_argument("--tolerance", action="store_true", help="the outer accuracy at each tol")
    parser.add_argument("--deblur", type=Path, metavar="DIR", help="a folder of clean images")
    parser.add_argument("--every", type=int, default=1, help="take every n-th of those")
    parser.add_argument("--colour", action="store_true", help="read them as RGB")
    parser.add_argument("--noise", type=float, nargs="+", default=[2.55, 7.65], help="of 255")
    parser.add_argument("--models", nargs="+", default=["auto", "photo"])
    args = parser.parse_args()
    if not (args.speed or args.tolerance or args.deblur):
        parser.error("choose --speed, --tolerance or --deblur")

    torch.set_num_threads(1)
    if args.speed:
        header = "Problem", "Above the minimum", "Ours", "In the prox", "Default", "Best", "With"
        print_table(header, speed_rows(args.data, args.speed))
    if args.tolerance:
        header = "tol", "Objective's excess", "RMS distance", "Iterations a prox", "Time"
        print_table(header, tolerance_rows(args.data))
    if args.deblur:
        header = "Noise", "Images", "Model", "Blurred", "TV, one constant", "TV, each image's"
        print_table([*header, "Plug-and-play", "Gain on one"], deblur_rows(args))


if __name__ == "__main__":
    main()
