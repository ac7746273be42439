"""The patches and their dual fields, kept in chunks and visited by sweeps."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from tv_param.devices import work_factor
from tv_param.training.group import Group
from tv_param.training.store.chunk import Chunk, Field, PatchLayout, Shapes
from tv_param.training.store.memory import Allocator

# Just under a power of two, to which pinned allocations are rounded up.
CHUNK_BYTES = 63 << 20
# A sweep's temporaries and staged copies are the size of a chunk, and must fit in the budget too.
MIN_CHUNKS_IN_BUDGET = 12
# Each field starts a cache line.
ALIGNMENT = 64
# A checkpoint holds these, and the others follow from them.
STATE = frozenset({Chunk.dual, Chunk.alpha, Chunk.target})

Visitor = Callable[[Chunk], Sequence[Tensor] | None]


class StopRequested(Exception):
    """Raised on all ranks at the same place, after one of them got a signal."""


class PatchStore:
    """One rank's share of the patches. ``count`` is its size and ``total`` that of all shares."""

    def __init__(
        self,
        layout: PatchLayout,
        fields: Shapes,
        dtype: torch.dtype,
        allocator: Allocator,
        group: Group,
    ) -> None:
        self.layout, self.fields, self.dtype = layout, fields, dtype
        self.allocator, self.group, self.device = allocator, group, allocator.device
        self.patch_bytes = sum(map(math.prod, fields.values())) * dtype.itemsize
        most = CHUNK_BYTES * work_factor(self.device)
        chunk_bytes = min(most, allocator.budget // MIN_CHUNKS_IN_BUDGET)
        self.chunk_size = max(1, chunk_bytes // self.patch_bytes)
        self.chunks: list[Chunk] = []
        self.total = 0
        # A signal handler sets the first. The next sweep carries it to the second on all ranks.
        self.stop_requested = False
        self.stop_agreed = False
        # Whether the state is still that of the last reported iteration, and so fit to be saved.
        self.at_report = False

    @property
    def count(self) -> int:
        return sum(len(chunk.noisy) for chunk in self.chunks)

    def add_chunk(self, count: int) -> Chunk:
        sizes = [count * math.prod(shape) * self.dtype.itemsize for shape in self.fields.values()]
        padded = [-(-size // ALIGNMENT) * ALIGNMENT for size in sizes]
        blocks = self.allocator.allocate(sum(padded)).split(padded)
        chunk = Chunk(
            {
                field: block[:size].view(self.dtype).view(count, *shape)
                for (field, shape), block, size in zip(
                    self.fields.items(), blocks, sizes, strict=True
                )
            }
        )
        self.chunks.append(chunk)
        return chunk

    def close(self) -> None:
        """Free the patches, which a kept report or traceback must not hold."""
        self.chunks.clear()
        self.allocator.files.close()

    def visit(
        self,
        chunk: Chunk,
        function: Visitor,
        reads: Sequence[Field],
        writes: Sequence[Field],
    ) -> Sequence[Tensor]:
        """Call ``function`` on the named fields of one chunk, brought to the device."""
        if self._is_resident(chunk):
            return function(Chunk({f: chunk[f] for f in (*reads, *writes)})) or ()
        staged = Chunk(
            {f: torch.empty_like(chunk[f], device=self.device) for f in (*reads, *writes)}
        )
        for field in reads:
            staged[field].copy_(chunk[field], non_blocking=True)
        results = function(staged)
        for field in writes:
            chunk[field].copy_(staged[field], non_blocking=True)
        return results or ()

    def sweep(
        self,
        function: Visitor,
        *,
        reads: Sequence[Field],
        writes: Sequence[Field] = (),
        sums: Sequence[tuple[int, ...]] = (),
    ) -> list[Tensor]:
        """Visit every chunk, and average what ``function`` returns over all ranks' patches.

        ``function`` returns one sum over the chunk for each shape in ``sums``. The means come
        back on the host in float64, with the sweep's only wait and its only all-reduce.

        After a signal it skips the remaining chunks and raises ``StopRequested``, provided that
        the state is fit to be saved: a launcher kills what does not end within seconds.
        """
        self.at_report &= STATE.isdisjoint(writes)
        sizes = [*map(math.prod, sums), 1]
        totals = torch.zeros(sum(sizes), dtype=torch.float64, device=self.device)
        *parts, stop = totals.split(sizes)
        for chunk in self.chunks:
            if self.stop_requested and self.at_report:
                break
            for part, result in zip(parts, self.visit(chunk, function, reads, writes), strict=True):
                part.add_(result.flatten())
        stop.fill_(self.stop_requested)
        *means, stop = (self.group.sum(totals) / self.total).split(sizes)
        self.stop_agreed = bool(stop > 0)
        self.stop_if_agreed()
        return [mean.view(shape) for mean, shape in zip(means, sums, strict=True)]

    def stop_if_agreed(self) -> None:
        if self.stop_agreed and self.at_report:
            raise StopRequested

    def to_device(self, matrix: Tensor) -> Tensor:
        dtype = self.dtype if matrix.is_floating_point() else matrix.dtype
        return matrix.to(dtype).contiguous().to(self.device, non_blocking=True)

    def swap(self, first: Field, second: Field) -> None:
        self.at_report &= STATE.isdisjoint((first, second))
        for chunk in self.chunks:
            chunk[first], chunk[second] = chunk[second], chunk[first]

    def read(self, field: Field, indices: Tensor) -> Tensor:
        """A host copy of one field of the patches at ``indices``."""
        rows = torch.empty(len(indices), *self.fields[field], dtype=self.dtype)
        for values, chosen, places in self._locate(field, indices):
            rows[chosen] = values[places].cpu()
        return rows

    def write(self, field: Field, indices: Tensor, rows: Tensor) -> None:
        for values, chosen, places in self._locate(field, indices):
            values[places] = rows[chosen].to(values.device)

    def _locate(self, field: Field, indices: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        start = 0
        for chunk in self.chunks:
            stop = start + len(chunk[field])
            chosen = (indices >= start) & (indices < stop)
            if chosen.any():
                yield chunk[field], chosen, indices[chosen] - start
            start = stop

    def _is_resident(self, chunk: Chunk) -> bool:
        return chunk.noisy.device == self.device
