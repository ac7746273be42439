"""What the first call costs in a new process, with a cold and with a warm compile cache."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import print_table

PROGRAM = """
import json, time
clock = [time.perf_counter()]
import torch
noisy = torch.rand(512, 512, requires_grad=True)
clock.append(time.perf_counter())
from tv_param import tv_denoise
image = tv_denoise(noisy, 0.08)
clock.append(time.perf_counter())
image.square().sum().backward()
clock.append(time.perf_counter())
print(json.dumps([later - earlier for earlier, later in zip(clock, clock[1:])]))
"""


def stages(cache: str) -> list[float]:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment))


def row(name: str, cache: str, repeats: int) -> list[object]:
    def kernels() -> int:
        return len(list(Path(cache).rglob("*.nbc")))

    before = kernels()
    times = zip(*(stages(cache) for _ in range(repeats)), strict=True)
    return [name, *(f"{statistics.median(stage):.2f} s" for stage in times), kernels() - before]


def main() -> None:
    steps = ["Import torch", "Import tv_param and denoise 512×512", "First backward pass"]
    with tempfile.TemporaryDirectory() as cache:
        rows = (row(name, cache, repeats) for name, repeats in (("Cold", 1), ("Warm", 5)))
        print_table(["Compile cache", *steps, "Kernels compiled"], rows)


if __name__ == "__main__":
    main()
