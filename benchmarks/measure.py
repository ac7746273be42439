"""Timing, memory, searches and tables for the benchmarks."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence


def seconds(run: Callable[[], object], repeats: int = 7) -> float:
    """The median wall time of ``run``, after one call that warms it up."""
    run()
    return statistics.median(timed(run) for _ in range(repeats))


def timed(run: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    """The most resident memory so far, of this process or of its largest child."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def of_process(command: Sequence[str]) -> list[str]:
    """The seconds, the CPU seconds and the peak resident gigabytes of a command."""
    # A process inherits its parent's peak, so this small file stands in between.
    said = subprocess.run([sys.executable, __file__, *command], stdout=subprocess.PIPE, check=True)
    return said.stdout.decode().split()


def summit(height: Callable[[int], float]) -> float:
    """Climb to the best rung, and take the top of the parabola through it and its neighbours."""
    rung = 0
    while (better := max(rung, rung - 1, rung + 1, key=height)) != rung:
        rung = better
    left, middle, right = map(height, (rung - 1, rung, rung + 1))
    return middle + (right - left) ** 2 / (8 * (2 * middle - left - right))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


if __name__ == "__main__":
    elapsed = timed(lambda: subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True))
    usage, peak = resource.getrusage(resource.RUSAGE_CHILDREN), peak_bytes(resource.RUSAGE_CHILDREN)
    print(f"{elapsed:.1f} {usage.ru_utime + usage.ru_stime:.1f} {peak / 1e9:.2f}")
