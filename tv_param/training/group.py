"""The one place where training processes talk to each other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor


class Group:
    """The default process group, or this process alone if there is none."""

    def __init__(self, device: torch.device, distributed: bool = True) -> None:
        joined = distributed and dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.size = dist.get_world_size() if joined else 1
        self._device = _exchange_device(device) if joined else torch.device("cpu")

    def sum(self, values: Tensor) -> Tensor:
        """Add ``values`` over the processes, in float64. The result is on the host."""
        values = values.to(self._device, torch.float64, copy=True).contiguous()
        if self.size > 1:
            try:
                dist.all_reduce(values)
            except RuntimeError as error:
                cause = str(error).splitlines()[0]
                raise ConnectionError(
                    f"rank {self.rank} lost contact with another training process: {cause}"
                ) from error
        return values.cpu()

    def gather(self, numbers: Sequence[int]) -> list[list[int]]:
        """Every rank's numbers, which must lie below 2⁵³."""
        table = torch.zeros(self.size, len(numbers), dtype=torch.float64)
        table[self.rank] = torch.tensor(numbers, dtype=torch.float64)
        return self.sum(table).long().tolist()

    def agree(self, values: Tensor) -> Tensor:
        """Rank 0's ``values``: unlike processors may differ in, say, an eigenvector's sign."""
        return self.sum(values if self.rank == 0 else torch.zeros_like(values))

    @contextmanager
    def together(self, task: str) -> Iterator[None]:
        """Wait until all ranks have run the block. If it failed on one, raise on all."""
        try:
            yield
        except Exception:
            self.gather([1])
            raise
        for rank, (failed,) in enumerate(self.gather([0])):
            if failed:
                raise ConnectionAbortedError(f"rank {rank} could not {task}; see its message")


def _exchange_device(own: torch.device) -> torch.device:
    """The host if the group has a back end for it: sums end there, and gloo reports a time-out."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return own if own.type in kinds else torch.device(kinds[0])
