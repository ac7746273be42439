"""Compact storage for many image planes, from which patches are cut without a loop."""

import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Iterable
from multiprocessing import context, reduction
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MEMORY_BYTES = 256 * 2**20
_LEVELS = (np.arange(256) / 255).astype(np.float32)


class PixelPool:
    """Float32 arrays in one buffer, at a byte a pixel wherever that loses nothing.

    They are all signals, all images or all volumes, of one channel.

    A large pool lives in a temporary memory-mapped file, so a process holds only what it reads.
    Workers map the same file, whether they are forked or spawned.
    """

    _descriptor: int | None = None  # Of that file.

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
            file.flush()
            file.seek(0)
            if size > _MEMORY_BYTES:
                self._map(os.dup(file.fileno()))
            else:
                self._buffer = np.frombuffer(file.read(), np.uint8)
        columns = np.array(table, np.int64) if table else np.empty((0, 4), np.int64)
        self._starts, self._compact = columns[:, 0], columns[:, 1].astype(bool)
        self.shapes = columns[:, 2:]

    def __getstate__(self) -> dict[str, Any]:
        """Only a process that is being started can be handed the file. Other pickles are whole."""
        if self._descriptor is None or context.get_spawning_popen() is None:
            return vars(self) | {"_descriptor": None}
        return vars(self) | {"_descriptor": _hand_over(self._descriptor), "_buffer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (handed := state.get("_descriptor")) is not None:
            self._map(_take_over(handed))

    def _map(self, descriptor: int) -> None:
        self._descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)
        self._buffer = np.frombuffer(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ), np.uint8)

    def image(self, slot: int) -> np.ndarray:
        """Return a copy of one image."""
        shape = self.shapes[slot]
        span = slice(self._starts[slot], self._starts[slot] + shape.prod())
        if self._compact[slot]:
            return _LEVELS[self._buffer[span]].reshape(shape)
        return self._buffer.view(np.float32)[span].reshape(shape).copy()

    def patches(
        self, slots: np.ndarray, rows: np.ndarray, lefts: np.ndarray, size: int
    ) -> np.ndarray:
        """Return (N, R, size) values, given N arrays, (N, R) rows and N first columns.

        A volume's rows are counted through all its slices.
        """
        starts = (self._starts[slots] + lefts)[:, None] + rows * self.shapes[slots, -1:]

        def cut(dtype: type, chosen: np.ndarray | slice) -> np.ndarray:
            return sliding_window_view(self._buffer.view(dtype), size)[starts[chosen]]

        compact = self._compact[slots]
        if compact.all():
            return cut(np.uint8, slice(None)) / np.float32(255)
        values = np.empty((*rows.shape, size), np.float32)
        values[compact] = cut(np.uint8, compact) / np.float32(255)
        values[~compact] = cut(np.float32, ~compact)
        return values


if sys.platform == "win32":
    import _winapi
    import msvcrt

    def _hand_over(descriptor: int) -> Any:
        return reduction.DupHandle(msvcrt.get_osfhandle(descriptor), _winapi.FILE_GENERIC_READ)

    def _take_over(handed: Any) -> int:
        return msvcrt.open_osfhandle(handed.detach(), os.O_RDONLY)

else:

    def _hand_over(descriptor: int) -> Any:
        return reduction.DupFd(descriptor)

    def _take_over(handed: Any) -> int:
        return handed.detach()
