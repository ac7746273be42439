"""Arrays in temporary files, for what memory should not hold."""

import errno
import mmap
import os
import tempfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib.array_utils import byte_bounds

_ALIGNMENT = 64
#: Every mapping holds a descriptor, of which macOS allows 256. So a new file is at least this
#: share of all before it, and a terabyte takes under a hundred.
_GROWTH = 1 / 8
_WRITE_BYTES = 16 << 20


class Mapping(mmap.mmap):
    """The ``base`` of such an array."""

    address: int


class MappedFiles:
    """Hands out zeroed bytes from files in ``folder``, of at least ``file_bytes`` each.

    A file goes when its arrays do, or the process, however that ends.
    """

    def __init__(self, folder: Path | None, file_bytes: int = 0) -> None:
        self.folder, self.file_bytes = folder, file_bytes
        self._taken = 0
        self._free = np.empty(0, np.uint8)

    def take(self, size: int) -> np.ndarray:
        """Raises ``OSError`` if the disk has no room."""
        padded = size + -size % _ALIGNMENT
        if size > len(self._free):
            whole_blocks = int(_GROWTH * self._taken) // padded * padded
            self._free = self._map(max(size, self.file_bytes, whole_blocks))
        block, self._free = self._free[:size], self._free[padded:]
        self._taken += padded
        return block

    def close(self) -> None:
        """Let go of the room that was not taken."""
        self._free = np.empty(0, np.uint8)

    def _map(self, size: int) -> np.ndarray:
        # Mapped by its descriptor, since Windows does not open a temporary file twice.
        with tempfile.TemporaryFile(dir=self.folder, prefix=".scratch-") as file:
            _reserve(file, size)
            mapping = Mapping(file.fileno(), size)
        array = np.ndarray((size,), np.uint8, mapping)
        mapping.address = byte_bounds(array)[0]
        return array


def _reserve(file: IO[bytes], size: int) -> None:
    """On a full disk, writing into a hole of a mapped file would kill the process."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # The file system lacks it.
                raise
    for start in range(0, size, _WRITE_BYTES):
        file.write(bytes(min(_WRITE_BYTES, size - start)))
    file.flush()
