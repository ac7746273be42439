"""Where the patch store's bytes go: the device, then host memory, then mapped files."""

import os
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

# The rest of a budget is for a sweep's temporaries, the loader and the libraries.
RESIDENT_SHARE = 0.5
# The share of free memory that is taken without asking.
DEFAULT_SHARE = 0.8
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_host_budget() -> int:
    """Most of the available memory, shared among this machine's training processes."""
    available = psutil.virtual_memory().available
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            available = min(available, int(Path(path).read_text()))
    return int(DEFAULT_SHARE * available) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


class Allocator:
    """Hands out zeroed blocks from the fastest kind of memory that the budget has room in."""

    def __init__(self, device: torch.device, budget: int | None, folder: Path | None) -> None:
        self.device = device
        self.folder = folder
        self.budget = default_host_budget() if budget is None else budget
        self.used: Counter[str] = Counter()
        self._room = {"host": RESIDENT_SHARE * self.budget}
        if device.type == "cuda":
            free = DEFAULT_SHARE * torch.cuda.mem_get_info(device)[0]
            room = free if budget is None else min(free, self._room["host"])
            self._room = {"device": room} | self._room

    def allocate(self, size: int) -> Tensor:
        fitting = (place for place, room in self._room.items() if self.used[place] + size <= room)
        place = next(fitting, "disk")
        self.used[place] += size
        if place == "disk":
            return self._map_file(size)
        if place == "device":
            return torch.zeros(size, dtype=torch.uint8, device=self.device)
        if self.device.type == "cuda":
            return torch.zeros(size, dtype=torch.uint8, device="cpu", pin_memory=True)
        # NumPy asks for huge pages and touches none, which makes the first sweep much cheaper.
        block = np.zeros(size + 64, np.uint8)
        return torch.from_numpy(block[-block.ctypes.data % 64 :][:size])

    def _map_file(self, size: int) -> Tensor:
        """The file loses its name at once, so even a killed run leaves nothing behind."""
        folder = self.folder or tempfile.gettempdir()
        try:
            with tempfile.NamedTemporaryFile(dir=folder, prefix=".patches-") as file:
                # Reserve the blocks now: a mapped write to a full disk kills the process.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                return torch.from_file(file.name, shared=True, size=size, dtype=torch.uint8)
        except OSError as error:
            raise OSError(
                f"the patches exceed the memory budget and cannot be kept in {folder}: "
                f"{error.strerror}"
            ) from error
