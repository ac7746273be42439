"""Join the other processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist


@contextmanager
def joined(device: torch.device, timeout: float) -> Iterator[torch.device]:
    """Yield this process's device, within a process group if torchrun started several."""
    if not 0 < timeout < 1e9:
        raise ValueError(f"--timeout must be a positive number of seconds, not {timeout}")
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    if device.type == "cuda":
        index = int(os.environ.get("LOCAL_RANK", "0")) + (device.index or 0)
        if index >= (count := torch.cuda.device_count()):
            raise ValueError(f"each process needs a GPU of its own, and there are only {count}")
        device = torch.device("cuda", index)
        torch.cuda.set_device(device)
    backend = "gloo"
    if device.type == "cuda" and dist.is_nccl_available():  # Windows has no NCCL.
        backend = "nccl"
        # Then a time-out raises an error. Otherwise a watchdog thread aborts the process.
        os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
    try:
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    except RuntimeError as error:
        raise ConnectionError(f"cannot join the other processes: {error}") from error
    try:
        yield device
    finally:
        dist.destroy_process_group()
