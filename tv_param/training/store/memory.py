"""Where the patch store's bytes go: the device, then host memory, then mapped files."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tv_param.devices import free_memory
from tv_param.mapped import MappedFiles
from tv_param.training.store.budget import DEFAULT_SHARE, default_host_budget

# The rest of a budget is for a sweep's temporaries, the loader and the libraries.
RESIDENT_SHARE = 0.5


class Allocator:
    """Hands out zeroed blocks from the fastest kind of memory that the budget has room in."""

    def __init__(self, device: torch.device, budget: int | None, folder: Path | None) -> None:
        self.device = device
        self.files = MappedFiles(folder)
        self.budget = default_host_budget() if budget is None else budget
        self.used: Counter[str] = Counter()
        self._room = {"host": RESIDENT_SHARE * self.budget}
        if device.type == "cuda":
            free = DEFAULT_SHARE * free_memory(device)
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
        try:
            return torch.from_numpy(self.files.take(size))
        except OSError as error:
            folder = self.files.folder or tempfile.gettempdir()
            raise OSError(
                f"the patches exceed the memory budget and cannot be kept in {folder}: "
                f"{error.strerror}"
            ) from error
