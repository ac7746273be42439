"""Time and peak memory of `tv-param denoise` on a colour photograph, at two sizes.

The photograph is made here: the same noisy tile repeated, so that only the size differs between
the runs. Each run is a new process, with its imports, and reads and writes a JPEG file.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib import cbook
from measure import print_table
from PIL import Image


def save_photograph(path: Path, megapixels: float) -> None:
    clean = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    noisy = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    tile = noisy.round().clip(0, 255).astype(np.uint8)
    height = round(math.sqrt(megapixels * 1e6 / 1.5))
    width = round(1.5 * height)
    repeats = math.ceil(height / tile.shape[0]), math.ceil(width / tile.shape[1]), 1
    Image.fromarray(np.tile(tile, repeats)[:height, :width]).save(path, quality=95, subsampling=0)


def measure(folder: Path, megapixels: float, flags: list[str]) -> tuple[float, float]:
    """Return the seconds and the peak resident gigabytes of one run."""
    photograph = folder / "noisy.jpg"
    save_photograph(photograph, megapixels)
    command = [sys.executable, "-m", "tv_param", "denoise", str(photograph), "--overwrite"]
    command += ["-o", str(folder / "clean.jpg"), "--device", "cpu", *flags]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)  # the usage of this run alone
    if status:
        sys.exit(f"the command failed at {megapixels:g} megapixels")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the command.")
    parser.add_argument("--megapixels", type=float, default=24, help="larger size (default: 24)")
    args, flags = parser.parse_known_args()
    sizes = (0.001, args.megapixels / 10, args.megapixels)
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), sizes[0], flags)  # compiles the kernels
        runs = [measure(Path(folder), size, flags) for size in sizes]
    print_table(
        ("Megapixels", "Seconds", "Peak memory, GB"),
        ((f"{size:g}", f"{s:.1f}", f"{gb:.2f}") for size, (s, gb) in zip(sizes, runs, strict=True)),
    )
    start_up, small, large = (elapsed for elapsed, _ in runs)
    print(f"Ten times the pixels take {large / small:.1f} times as long", end="")
    print(f", or {(large - start_up) / (small - start_up):.1f} times without the start-up.")


if __name__ == "__main__":
    main()
