"""What a whole new process takes for a 512×512 image: after an install, and once compiled.

    python benchmarks/startup.py [--cpu-time]

The first call has an empty compile cache. A later one has the cache that ``tv-param check`` left.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import print_table
from PIL import Image
from skimage.data import astronaut

COMMAND = "-m", "tv_param"
LOAD = "import numpy as np; image = np.load('in.npy')\n"
JOBS = {
    "`tv-param denoise`, colour": [*COMMAND, "denoise", "in.png", "-o", "out.png", "--overwrite"],
    "`denoise`, colour": ["-c", LOAD + "import tv_param; tv_param.denoise(image, channel_axis=-1)"],
    "`tv_denoise` and its backward pass, grey": [
        "-c",
        LOAD + "import torch, tv_param\n"
        "grey = torch.tensor(image[..., 1] / np.float32(255), requires_grad=True)\n"
        "tv_param.tv_denoise(grey, 0.08).square().sum().backward()",
    ],
    "scikit-image's `denoise_tv_chambolle`, file to file": [
        "-c",
        "from skimage import io, restoration, util\n"
        "clean = restoration.denoise_tv_chambolle(io.imread('in.png'), channel_axis=-1)\n"
        "io.imsave('out.png', util.img_as_ubyte(clean.clip(0, 1)))",
    ],
    "Importing torch alone": ["-c", "import torch"],
}


def children_cpu_time() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="in place of wall time")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    clock: Callable[[], float] = children_cpu_time if args.cpu_time else time.perf_counter

    def run(arguments: list[str], cache: Path) -> float:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "TV_PARAM_BACKEND": "auto"}
        start = clock()
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
        return clock() - start

    def row(name: str) -> list[object]:
        run(JOBS[name], warm)  # Python's own caches are filled at an install.
        pairs = [
            (run(JOBS[name], Path(tempfile.mkdtemp(dir=folder))), run(JOBS[name], warm))
            for _ in range(args.repeats)
        ]
        first, later = map(statistics.median, zip(*pairs, strict=True))
        return [name, f"{first:.1f} s", f"{later:.1f} s", f"{first / later:.2f}"]

    with tempfile.TemporaryDirectory() as name:
        folder, warm = Path(name), Path(name, "warm")
        noisy = np.random.default_rng(0).normal(astronaut(), 25).clip(0, 255).astype(np.uint8)
        np.save(folder / "in.npy", noisy)
        Image.fromarray(noisy).save(folder / "in.png")
        compiling = run([*COMMAND, "check", "--size", "16"], warm)
        print_table(["A whole process", "First", "Later", "Ratio"], map(row, JOBS))
        print(f"Compiling ahead with `tv-param check` took {compiling:.0f} s.")
        if deferred := list(warm.rglob("deferred-time")):
            sys.exit(f"A later call lacked a kernel, as {deferred[0].name} shows.")


if __name__ == "__main__":
    main()
