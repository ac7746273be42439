"""Copies between the host and a device, and how much work a device should be given at once."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

#: Sizes that suit a CPU's memory grow by one for so many bytes of a GPU's, up to a limit.
_BYTES_A_FACTOR, _LARGEST_FACTOR = 2 << 30, 16


def upload(values: Tensor, device: torch.device) -> Tensor:
    """A tensor of the host on ``device``, without waiting for the work that is queued there."""
    if device.type != "cuda" or not values.is_cpu or torch.compiler.is_compiling():
        return values.to(device)
    # A copy from pageable memory would wait.
    return values.contiguous().pin_memory().to(device, non_blocking=True)


def download(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Small tensors as float64 arrays, for which the host waits only once."""
    flat = torch.cat([x.detach().flatten() for x in tensors]).numpy(force=True).astype(np.float64)
    parts = np.split(flat, np.cumsum([x.numel() for x in tensors[:-1]]))
    return [part.reshape(x.shape) for part, x in zip(parts, tensors, strict=True)]


@cache
def work_factor(device: torch.device) -> int:
    """How many times a CPU's chunk, window or tile a device takes at once.

    It follows the device's whole memory and not what is free, so that results repeat.
    """
    if device.type != "cuda":
        return 1
    memory = torch.cuda.get_device_properties(device).total_memory
    return int(min(_LARGEST_FACTOR, max(1, memory // _BYTES_A_FACTOR)))
