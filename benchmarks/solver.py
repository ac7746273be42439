"""The solver against scikit-image and DeepInverse at equal error; its gradient and scaling.

The peers know when to stop for free: they get the iteration count that matches our error.
``--headline`` prints the main ratios at 512×512 instead, also with the kernels held to AVX2.
"""

import argparse
import math
import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from unittest.mock import patch

import psutil
import skimage.data
import torch
from measure import peak_bytes, print_table, seconds, timed
from numba.core.codegen import get_host_cpu_features
from peak import peak_flops
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from tv_param import solve_rof, tv_denoise
from tv_param.rof import relax

SIGMA, ALPHA = 0.1, 0.08
#: The longest run of a peer, in seconds. One that needs more is reported as a lower bound.
PATIENCE = 12.0
#: Of an iteration on a grey pixel: 9 for u and 17 for v. A root and a quotient count as one each.
OPERATIONS = 26
AVX2_ONLY = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "ATEN_CPU_CAPABILITY": "avx2"}

Peer = Callable[[Tensor, float | Tensor, int], Tensor]


def scikit_image(noisy: Tensor, alpha: float, iterations: int) -> Tensor:
    solve = partial(denoise_tv_chambolle, weight=alpha, eps=0, max_num_iter=iterations)
    planes = [torch.from_numpy(solve(plane.numpy())) for plane in noisy.flatten(0, 1)]
    return torch.stack(planes).view_as(noisy)


def deep_inverse(noisy: Tensor, alpha: float | Tensor, iterations: int) -> Tensor:
    from deepinv.models import TVDenoiser

    # A fresh one for each call, as it starts from its last result.
    return TVDenoiser(n_it_max=iterations, crit=0)(noisy, alpha)


def camera() -> Tensor:
    return torch.from_numpy(skimage.data.camera())[None, None] / 255


def add_noise(clean: Tensor) -> Tensor:
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return (clean + SIGMA * noise).contiguous()


def cases() -> Iterator[tuple[str, Tensor, float]]:
    grey = camera()
    colour = torch.from_numpy(skimage.data.astronaut()).movedim(-1, 0)[None] / 255
    patches = grey[0, 0].unfold(0, 16, 32).unfold(1, 16, 32).reshape(-1, 1, 16, 16)
    panning = torch.stack([grey[..., 100:164, 200 + x : 264 + x] for x in range(64)], 2)
    yield "512×512", add_noise(grey), ALPHA
    yield "256 patches of 16×16", add_noise(patches), ALPHA
    yield "Colour 256×256, uncoupled", add_noise(colour[..., ::2, ::2]), ALPHA
    yield "Volume 64×64×64", add_noise(panning), ALPHA
    yield "128×128, α = 0.5", add_noise(grey[..., ::4, ::4]), 0.5


def rms(difference: Tensor) -> float:
    return difference.double().square().mean().sqrt().item()


def true_error(noisy: Tensor, alpha: float) -> Callable[[Tensor], float]:
    """The distance from a solution in float64 whose certificate is 50 times tighter."""
    exact = tv_denoise(noisy.double(), alpha, tol=2e-5, coupled=False)
    return lambda image: rms(image - exact)


def match(
    peer: Peer, noisy: Tensor, alpha: float, error_of: Callable[[Tensor], float], goal: float
) -> tuple[int, float, float]:
    """The iterations and seconds that ``peer`` needs for ``goal``, and the error that it reached.

    Each run predicts the next by a secant through the logarithms of the count and the error.
    """
    images: list[Tensor] = []

    def attempt(count: int) -> tuple[int, float, float]:
        elapsed = timed(lambda: images.append(peer(noisy, alpha, count)))
        return count, elapsed, error_of(images.pop())

    earlier, latest = attempt(20), attempt(60)
    for _ in range(8):
        count, elapsed, error = latest
        rate = math.log(earlier[2] / error) / math.log(count / earlier[0])
        factor = min(8.0, (error / goal) ** (1 / max(rate, 0.3)))
        if abs(factor - 1) < 0.1:
            return round(count * factor), elapsed * factor, goal
        if factor > 1 and elapsed > 0.7 * PATIENCE:
            break
        following = max(1, round(count * min(factor, PATIENCE / elapsed)))
        if following == count:
            break
        earlier, latest = latest, attempt(following)
    return latest


def compare_speed() -> Iterator[list[str]]:
    for name, noisy, alpha in cases():
        # Neither peer couples channels.
        ours = partial(tv_denoise, noisy, alpha, coupled=False)
        error_of = true_error(noisy, alpha)
        goal, elapsed = error_of(ours()), seconds(ours, 31)
        count = solve_rof(noisy, alpha, coupled=False).iterations.double().mean()
        row = [name, f"{goal:.1e}", f"{1e3 * elapsed:.1f} ms ({count:.0f})"]
        for peer in scikit_image, deep_inverse:
            count, theirs, error = match(peer, noisy, alpha, error_of, goal)
            more, short = ("> ", f", stopped at {error:.1e}") if error > goal else ("", "")
            row += [f"{more}{theirs:.2f} s ({count}{short})", f"{more}{theirs / elapsed:.0f}×"]
        yield row


def gradients(
    solve: Callable[..., Tensor], clean: Tensor, alpha: Tensor, white: bool = False
) -> tuple[Tensor, ...]:
    """For the noisy image and α: those of the squared error, or of a product with white noise."""
    noisy, alpha = add_noise(clean).to(alpha.dtype).requires_grad_(), alpha.clone().requires_grad_()
    image = solve(noisy, alpha)
    weights = torch.randn(clean.shape, generator=torch.Generator().manual_seed(1))
    loss = image * weights if white else (image - clean).square()
    return torch.autograd.grad(loss.sum(), (noisy, alpha))


def cost_of_gradients(solve: Callable[..., Tensor], repeats: int) -> tuple[float, int]:
    """Seconds and added peak memory. It needs a process of its own."""
    clean, alpha = camera()[..., ::2, ::2], torch.tensor(ALPHA)
    gradients(solve, clean[..., :16, :16], alpha)
    before = psutil.Process().memory_info().rss
    times = sorted(timed(partial(gradients, solve, clean, alpha)) for _ in range(repeats))
    return times[repeats // 2], peak_bytes() - before


def compare_gradient_cost() -> Iterator[list[str]]:
    noisy = add_noise(camera()[..., ::2, ::2])
    error_of = true_error(noisy, ALPHA)
    count, *_ = match(deep_inverse, noisy, ALPHA, error_of, error_of(tv_denoise(noisy, ALPHA)))
    runs = (tv_denoise, 15), (partial(deep_inverse, iterations=count), 1)
    gradients(tv_denoise, noisy, torch.tensor(ALPHA))  # Fills the compile cache.
    # A spawned process would inherit this one's peak memory.
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        ours, theirs = (pool.apply(cost_of_gradients, run) for run in runs)
    yield ["Time", f"{1e3 * ours[0]:.1f} ms", f"{theirs[0]:.2f} s", f"{theirs[0] / ours[0]:.0f}×"]
    megabytes = [f"{cost[1] / 1e6:.0f} MB" for cost in (ours, theirs)]
    yield ["Added peak memory", *megabytes, f"{theirs[1] / ours[1]:.0f}×"]


def gradient_accuracy() -> Iterator[list[str]]:
    clean = camera()[..., ::2, ::2]
    alphas = {"A number": torch.tensor(ALPHA), "A map": ALPHA * (0.5 + clean)}
    for white, (name, alpha) in product((False, True), alphas.items()):
        converged = gradients(partial(tv_denoise, tol=4e-5), clean, alpha.double(), white)
        pairs = zip(gradients(tv_denoise, clean, alpha, white), converged, strict=True)
        errors = (f"{100 * rms(found - exact) / rms(exact):.2f} %" for found, exact in pairs)
        yield ["White noise" if white else "Of a squared error", name, *errors]


def scaling() -> Iterator[list[str]]:
    first = None
    for repeat, runs in (1, 31), (2, 9), (4, 5), (8, 3):
        noisy = add_noise(camera().repeat(1, 1, repeat, repeat))
        each = seconds(partial(tv_denoise, noisy, ALPHA), runs) / noisy.numel()
        first = first or each
        yield [f"{512 * repeat}×{512 * repeat}", f"{1e9 * each:.1f} ns", f"{each / first:.2f}"]


def own_times() -> dict[tuple[str, int], float]:
    """Median seconds for each task and number of threads. They take turns, to share any drift."""
    clean = camera()
    noisy, alpha = add_noise(clean), torch.full((1, 1, 1, 1), ALPHA)
    tiles = noisy[0, 0].unfold(0, 32, 64).unfold(1, 32, 64).reshape(-1, 1, 1, 32, 32).unbind()

    def both_passes() -> None:
        leaves = noisy.detach().requires_grad_(), alpha.detach().requires_grad_()
        torch.autograd.grad((tv_denoise(*leaves) - clean).square().sum(), leaves)

    tasks = {
        "forward": partial(tv_denoise, noisy, ALPHA),
        "both": both_passes,
        "small": lambda: [tv_denoise(tile, ALPHA) for tile in tiles],
        "iteration": lambda: relax(noisy, alpha, torch.zeros(1, 1, 2, 512, 512), 512),
    }
    shares = {"small": len(tiles), "iteration": 512}
    times: dict[tuple[str, int], list[float]] = {}
    for _, threads in product(range(7), (1, 2)):
        torch.set_num_threads(threads)
        times.setdefault(("flop", threads), []).append(1 / peak_flops())
        for name, task in tasks.items():
            each = seconds(task, 5 if name in ("forward", "small") else 1) / shares.get(name, 1)
            times.setdefault((name, threads), []).append(each)
    return {key: statistics.median(values) for key, values in times.items()}


def headline() -> None:
    clean = camera()
    # α is nearly the best constant, so the sum of its gradient over the pixels is nearly zero.
    noisy, alpha = add_noise(clean), torch.full_like(clean, ALPHA)
    error_of = true_error(noisy, ALPHA)
    goal = error_of(tv_denoise(noisy, ALPHA))
    count, theirs, reached = match(scikit_image, noisy, ALPHA, error_of, goal)
    print(f"Our true RMS error is {goal:.1e}.")
    print(f"scikit-image reaches {reached:.1e} in {count} iterations and {theirs:.2f} s.")
    converged = gradients(partial(tv_denoise, tol=1e-4), clean, alpha.double())
    pairs = zip(gradients(tv_denoise, clean, alpha), converged, strict=True)
    errors = (f"{100 * rms(found - exact) / rms(exact):.2f} %" for found, exact in pairs)
    print("The gradient's error is {} for the image and {} for α as a map.\n".format(*errors))

    def column(times: dict[tuple[str, int], float]) -> Iterator[str]:
        for name, threads in product(("forward", "both"), (2, 1)):
            yield f"{theirs / times[name, threads]:.0f}× ({1e3 * times[name, threads]:.1f} ms)"
        for threads in 2, 1:
            small = times["small", threads]
            yield f"{256 * small / times['forward', threads]:.1f} ({1e6 * small:.0f} µs)"
        for name in "forward", "both":
            yield f"{times[name, 1] / times[name, 2]:.2f}×"
        flops, peak = OPERATIONS * noisy.numel() / times["iteration", 1], 1 / times["flop", 1]
        yield f"{100 * flops / peak:.0f} % ({flops / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s)"

    columns = {"This processor": column(own_times())}
    if "+avx512f" in get_host_cpu_features():
        with (
            patch.dict(os.environ, AVX2_ONLY),
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            columns["Held to AVX2"] = column(pool.apply(own_times))
    labels = [
        "Forward, against scikit-image at equal error",
        "The same on one thread",
        "Forward and backward, against that same solve",
        "The same on one thread",
        "A pixel of a 32×32 call, over a pixel of 512×512",
        "The same on one thread",
        "Two threads over one",
        "The same for both passes",
        "The iteration's share of one core's measured peak",
    ]
    print_table(["512×512, two threads", *columns], zip(labels, *columns.values(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--headline", action="store_true")
    if parser.parse_args().headline:
        headline()
        return
    print(f"σ = {SIGMA}, α = {ALPHA}, float32, {torch.get_num_threads()} threads.\n")
    peers = ["scikit-image", "Ratio", "DeepInverse", "Ratio"]
    print_table(["Case", "True RMS error", "tv-param (iterations)", *peers], compare_speed())
    header = ["Forward and backward, 256×256", "tv-param", "DeepInverse", "Ratio"]
    print_table(header, compare_gradient_cost())
    print_table(
        ["Incoming gradient", "α", "Error for the image", "Error for α"], gradient_accuracy()
    )
    print_table(["Image", "Time a pixel", "Relative to 512×512"], scaling())


if __name__ == "__main__":
    main()
