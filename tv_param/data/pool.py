"""Compact storage for many image planes, from which patches are cut without a loop."""

import tempfile
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MEMORY_BYTES = 256 * 2**20
_LEVELS = (np.arange(256) / 255).astype(np.float32)


class PixelPool:
    """(H, W) float32 images in one buffer, at a byte a pixel wherever that loses nothing.

    A large pool lives in a temporary memory-mapped file, so a process holds only what it reads.
    """

    def __init__(self, images: Iterable[np.ndarray]) -> None:
        table = []
        with tempfile.SpooledTemporaryFile(_MEMORY_BYTES) as file:
            for image in images:
                levels = np.rint(image.clip(0, 1) * 255).astype(np.uint8)
                stored = levels if np.array_equal(_LEVELS[levels], image) else image
                table.append((file.tell() // stored.itemsize, stored is levels, *image.shape))
                file.write(stored.tobytes())
                file.write(bytes(-file.tell() % 4))  # keeps floats aligned
            size = file.tell()
            file.seek(0)
            if size > _MEMORY_BYTES:
                self._buffer = np.asarray(np.memmap(file, np.uint8, "r"))
            else:
                self._buffer = np.frombuffer(file.read(), np.uint8)
        columns = np.array(table, np.int64).reshape(-1, 4)
        self._starts, self._compact = columns[:, 0], columns[:, 1].astype(bool)
        self.shapes = columns[:, 2:]

    def image(self, slot: int) -> np.ndarray:
        """Return a copy of one image."""
        height, width = self.shapes[slot]
        span = slice(self._starts[slot], self._starts[slot] + height * width)
        if self._compact[slot]:
            return _LEVELS[self._buffer[span]].reshape(height, width)
        return self._buffer.view(np.float32)[span].reshape(height, width).copy()

    def patches(self, slots: np.ndarray, rows: np.ndarray, lefts: np.ndarray) -> np.ndarray:
        """Return (N, p, p) values, given N images, (N, p) rows and N first columns."""
        size = rows.shape[1]
        starts = (self._starts[slots] + lefts)[:, None] + rows * self.shapes[slots, 1:]

        def cut(dtype: type, chosen: np.ndarray | slice) -> np.ndarray:
            return sliding_window_view(self._buffer.view(dtype), size)[starts[chosen]]

        compact = self._compact[slots]
        if compact.all():
            return cut(np.uint8, slice(None)) / np.float32(255)
        values = np.empty((len(slots), size, size), np.float32)
        values[compact] = cut(np.uint8, compact) / np.float32(255)
        values[~compact] = cut(np.float32, ~compact)
        return values
