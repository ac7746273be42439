"""The patches and their dual fields, kept in chunks and visited by sweeps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch import Tensor

from tv_param.training.group import Group
from tv_param.training.store.memory import Allocator

# Just under a power of two, to which pinned allocations are rounded up.
CHUNK_BYTES = 63 << 20
MIN_CHUNKS_IN_BUDGET = 12
ALIGNMENT = 64

Chunk = dict[str, Tensor]


class StopRequested(Exception):
    """Raised on all ranks at the same place, after one of them got a signal."""


@dataclass(frozen=True)
class Layout:
    """The shape of a patch, and how many features each of its weights has."""

    channels: int
    height: int
    width: int
    num_features: int
    per_pixel: bool

    @property
    def image(self) -> tuple[int, ...]:
        return (self.channels, self.height, self.width)

    @property
    def dual(self) -> tuple[int, ...]:
        return (self.channels, 2, self.height, self.width)

    @property
    def weights(self) -> tuple[int, ...]:
        return (1, self.height, self.width) if self.per_pixel else (1, 1, 1)

    def fields(self) -> dict[str, tuple[int, ...]]:
        """What both methods keep for a patch."""
        return {
            "noisy": self.image,
            "clean": self.image,
            "sigma": (),  # RMS(noisy − clean)
            "features": (self.num_features, *(self.weights[1:] if self.per_pixel else ())),
            "target": self.weights,  # |∇clean|, summed over the pixels that share a weight
            "dual": self.dual,
            "alpha": self.weights,
            "slope": self.weights,  # target − |∇u|, the objective's derivative in α
            "vertex_alpha": self.weights,  # α at the subproblem's solution
        }


class PatchStore:
    """One rank's share of the patches. ``count`` is its size and ``total`` that of all shares."""

    def __init__(
        self,
        layout: Layout,
        fields: dict[str, tuple[int, ...]],
        dtype: torch.dtype,
        allocator: Allocator,
        group: Group,
    ) -> None:
        self.layout, self.fields, self.dtype = layout, fields, dtype
        self.allocator, self.group, self.device = allocator, group, allocator.device
        self.patch_bytes = sum(map(math.prod, fields.values())) * dtype.itemsize
        chunk_bytes = min(CHUNK_BYTES, allocator.budget // MIN_CHUNKS_IN_BUDGET)
        self.chunk_size = max(1, chunk_bytes // self.patch_bytes)
        self.chunks: list[Chunk] = []
        self.total = 0
        # A signal handler sets the first. The next sweep carries it to the second on all ranks.
        self.stop_requested = False
        self.stop_agreed = False

    @property
    def count(self) -> int:
        return sum(len(chunk["noisy"]) for chunk in self.chunks)

    def add_chunk(self, count: int) -> Chunk:
        sizes = [count * math.prod(shape) * self.dtype.itemsize for shape in self.fields.values()]
        padded = [-(-size // ALIGNMENT) * ALIGNMENT for size in sizes]
        blocks = self.allocator.allocate(sum(padded)).split(padded)
        chunk = {
            name: block[:size].view(self.dtype).view(count, *shape)
            for (name, shape), block, size in zip(self.fields.items(), blocks, sizes, strict=True)
        }
        self.chunks.append(chunk)
        return chunk

    def visit(
        self,
        chunk: Chunk,
        function: Callable[[SimpleNamespace], Sequence[Tensor] | None],
        reads: Sequence[str],
        writes: Sequence[str],
    ) -> Sequence[Tensor]:
        """Call ``function`` on the named fields of one chunk, brought to the device."""
        if self._is_resident(chunk):
            return function(SimpleNamespace(**{n: chunk[n] for n in (*reads, *writes)})) or ()
        staged = {n: torch.empty_like(chunk[n], device=self.device) for n in (*reads, *writes)}
        for name in reads:
            staged[name].copy_(chunk[name], non_blocking=True)
        results = function(SimpleNamespace(**staged))
        for name in writes:
            chunk[name].copy_(staged[name], non_blocking=True)
        return results or ()

    def sweep(
        self,
        function: Callable[[SimpleNamespace], Sequence[Tensor] | None],
        *,
        reads: Sequence[str],
        writes: Sequence[str] = (),
        sums: Sequence[tuple[int, ...]] = (),
    ) -> list[Tensor]:
        """Visit every chunk, and average what ``function`` returns over all ranks' patches.

        ``function`` returns one sum over the chunk for each shape in ``sums``. The means come
        back on the host in float64, with the sweep's only wait and its only all-reduce.
        """
        sizes = [*map(math.prod, sums), 1]
        totals = torch.zeros(sum(sizes), dtype=torch.float64, device=self.device)
        *parts, stop = totals.split(sizes)
        for chunk in self.chunks:
            for part, result in zip(parts, self.visit(chunk, function, reads, writes), strict=True):
                part.add_(result.flatten())
        stop.fill_(self.stop_requested)
        *means, stop = (self.group.sum(totals) / self.total).split(sizes)
        self.stop_agreed = bool(stop > 0)
        return [mean.view(shape) for mean, shape in zip(means, sums, strict=True)]

    def stop_if_agreed(self) -> None:
        """Call this only where the fields still describe the last reported iteration."""
        if self.stop_agreed:
            raise StopRequested

    def to_device(self, matrix: Tensor) -> Tensor:
        dtype = self.dtype if matrix.is_floating_point() else matrix.dtype
        return matrix.to(dtype).contiguous().to(self.device, non_blocking=True)

    def swap(self, first: str, second: str) -> None:
        for chunk in self.chunks:
            chunk[first], chunk[second] = chunk[second], chunk[first]

    def read(self, name: str, indices: Tensor) -> Tensor:
        """A host copy of one field of the patches at ``indices``."""
        rows = torch.empty(len(indices), *self.fields[name], dtype=self.dtype)
        for field, chosen, places in self._locate(name, indices):
            rows[chosen] = field[places].cpu()
        return rows

    def write(self, name: str, indices: Tensor, rows: Tensor) -> None:
        for field, chosen, places in self._locate(name, indices):
            field[places] = rows[chosen].to(field.device)

    def _locate(self, name: str, indices: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        start = 0
        for chunk in self.chunks:
            stop = start + len(chunk[name])
            chosen = (indices >= start) & (indices < stop)
            if chosen.any():
                yield chunk[name], chosen, indices[chosen] - start
            start = stop

    def _is_resident(self, chunk: Chunk) -> bool:
        return chunk["noisy"].device == self.device
