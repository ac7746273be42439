"""How often `denoise`, blind, harms a scene that looks like noise, and whether noise is left.

    python benchmarks/harm.py [--model NAME|FILE] [--no-check] [--seed 0] [--scenes 4] [--time]

It makes all its scenes itself. Each is denoised as it is, and with white noise of σ = 2 and 10 on
a range of 255. A result is harmed if its RMS error exceeds 1.4 times the input's plus 1 % of the
scene's range.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import scenes
from measure import print_table, timed
from skimage import data

from tv_param import denoise

SIGMAS = 0, 2, 10


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def heard(noisy: np.ndarray, args: argparse.Namespace) -> tuple[np.ndarray, str]:
    """The result, and any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {} if args.check else {"check": False}
        result = denoise(noisy.astype(np.float32), model=args.model, **options)
    return result, " ".join(str(x.message) for x in caught)


def harm_rows(kinds: list, args: argparse.Namespace) -> Iterator[list[object]]:
    def row(name: str, counts: Counter, left: list[float]) -> list[object]:
        columns = "results", "harmed", "silent", "given back"
        return [name, *(counts[x] for x in columns), f"{np.median(left):.2f}", f"{max(left):.2f}"]

    total, all_left = Counter(), []
    for number, make in enumerate(kinds):
        counts, left = Counter(), []
        for scene in range(args.scenes):
            random = np.random.default_rng([args.seed, number, scene])
            clean = make(random)
            for sigma in SIGMAS:
                result, said = heard(random.normal(clean, sigma), args)
                harmed = rms(result - clean) > 1.4 * sigma + 0.01 * np.ptp(clean)
                backed_off = "left as it was" in said
                counts += {"results": 1, "harmed": harmed, "given back": backed_off}
                counts["silent"] += harmed and not backed_off
            left.append(rms(result - clean) / SIGMAS[-1])
        total, all_left = total + counts, all_left + left
        yield row(make.__name__.replace("_", " ").capitalize(), counts, left)
    yield row("All", total, all_left)


def noise_rows(args: argparse.Namespace) -> Iterator[list[object]]:
    for number, (name, make) in enumerate(scenes.NOISES.items()):
        left, warned = [], 0
        for scene in range(args.scenes):
            noise = make(np.random.default_rng([args.seed, number, scene]))
            result, said = heard(100 + 10 * noise / rms(noise), args)
            left, warned = [*left, result.std() / 10], warned + bool(said)
        yield [name, f"{np.median(left):.2f}", f"{max(left):.2f}", warned]


def time_rows() -> Iterator[list[object]]:
    random = np.random.default_rng(0)
    for name, clean, axis in ("Grey", data.camera(), None), ("Colour", data.astronaut(), -1):
        run = partial(denoise, random.normal(clean, 25).astype(np.float32), channel_axis=axis)
        rounds = [[timed(partial(run, check=x)) for x in (True, False)] for _ in range(31)]
        checked, plain = np.median(rounds[1:], 0)
        yield [name, f"{checked:.3f}", f"{plain:.3f}", f"{checked / plain - 1:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="auto")
    parser.add_argument("--no-check", dest="check", action="store_false")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=4, help="of each kind")
    parser.add_argument("--time", action="store_true", help="also time the check on 512×512")
    args = parser.parse_args()
    columns = "Results", "Harmed", "In silence", "Given back", "Error left at σ = 10", "At worst"
    print_table(("Kinds like those in training", *columns), harm_rows(scenes.TRAINED, args))
    print_table(("Kinds that were held out", *columns), harm_rows(scenes.HELD_OUT, args))
    print_table(("Noise alone", "Share left", "At worst", "Warnings"), noise_rows(args))
    if args.time:
        print_table(("512×512", "Seconds", "Without the check", "It adds"), time_rows())


if __name__ == "__main__":
    main()
