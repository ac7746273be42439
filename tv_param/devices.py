"""Copies between the host and a device, and how much work a device should be given at once."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.interop import is_readable

#: Sizes that suit a CPU's memory grow by one for so many bytes of a GPU's, up to a limit.
_BYTES_A_FACTOR, _LARGEST_FACTOR = 2 << 30, 16


def upload(values: Tensor, device: torch.device) -> Tensor:
    """A tensor of the host on ``device``, without waiting for the work that is queued there."""
    if device.type != "cuda" or not values.is_cpu or torch.compiler.is_compiling():
        return values.to(device)
    # A copy from pageable memory would wait.
    return values.contiguous().pin_memory().to(device, non_blocking=True)


def constant(values: Tensor | tuple[Any, ...], like: Tensor) -> Tensor:
    """A fixed table in the type and place of ``like``. A GPU is sent it only once."""
    if like.is_cuda and is_readable(like):
        return _uploaded(values, like.device, like.dtype)
    return values.to(like, copy=True) if isinstance(values, Tensor) else like.new_tensor(values)


@lru_cache(256)
def _uploaded(values: Tensor | tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # Autograd may need it in a later call.
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(device)


def arange(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device)


def download(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Small tensors as float64 arrays, for which the host waits only once."""
    flat = torch.cat([x.detach().flatten() for x in tensors]).numpy(force=True).astype(np.float64)
    parts = np.split(flat, np.cumsum([x.numel() for x in tensors[:-1]]))
    return [part.reshape(x.shape) for part, x in zip(parts, tensors, strict=True)]


def work_factor(device: torch.device) -> int:
    """How many times a CPU's chunk, window or tile a device takes at once.

    It follows the device's whole memory and not what is free, so that results repeat.
    """
    if device.type != "cuda":
        return 1
    memory = torch.cuda.get_device_properties(device).total_memory
    # A power of two, to which pinned allocations are rounded up.
    return min(_LARGEST_FACTOR, 1 << max(0, int(memory // _BYTES_A_FACTOR).bit_length() - 1))


def free_memory(device: torch.device) -> int:
    """The bytes of a GPU that this process can still take. Those in torch's cache are free too."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
