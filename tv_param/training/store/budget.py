"""How much memory a process may take without asking."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# The share of free memory that is taken.
DEFAULT_SHARE = 0.8
MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller's name, which is empty in version 2: the files that hold a limit, and the
# entries of memory.stat that count against it and that the system cannot take back.
_CONTROLLERS = {
    "": (("memory.max", "memory.high"), ("anon", "shmem")),
    "memory": (("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
}
# Set by torchrun, Open MPI and srun. The first may run within either of the others.
_PROCESS_COUNTS = "LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"


def default_host_budget() -> int:
    """Most of the available memory, shared among this machine's training processes."""
    available = min([psutil.virtual_memory().available, *_room_in_cgroups()])
    return int(DEFAULT_SHARE * max(0, available)) // _local_processes()


def _room_in_cgroups() -> Iterator[int]:
    """Slurm, systemd or a container may limit the process's own group, or any above it."""
    for line in _lines(MEMBERSHIP):
        _, controllers, group = line.split(":", 2)
        for name in _CONTROLLERS.keys() & controllers.split(","):
            limit_files, held = _CONTROLLERS[name]
            own = PurePosixPath(group.lstrip("/"))
            for folder in (CGROUPS / name / path for path in (own, *own.parents)):
                entries = dict(entry.split() for entry in _lines(folder / "memory.stat"))
                used = sum(int(entries.get(key, 0)) for key in held)
                for file in limit_files:
                    yield from (int(x) - used for x in _lines(folder / file) if x.isdecimal())


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def _local_processes() -> int:
    """Slurm lists all machines, as in ``4(x2),3``. The fullest one counts."""
    counts = next(filter(None, map(os.environ.get, _PROCESS_COUNTS)), "")
    return max([1, *map(int, re.findall(r"(?:^|,)(\d+)", counts))])
