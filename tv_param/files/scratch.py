"""Room for more pixels than memory should hold, in temporary files that are mapped as arrays.

What is read or written of a mapping counts as the process's memory until it is released. So code
that walks through such arrays calls ``release`` on each part that it has finished with.
"""

import math
import mmap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import DTypeLike

from tv_param.mapped import MappedFiles, Mapping

_IN_MEMORY_BYTES = 96 << 20
#: Small arrays share a file of this size, since every mapping holds a descriptor.
_FILE_BYTES = 128 << 20
STRIP_BYTES = 16 << 20
#: Touching one byte can map this many around it.
_HUGE_PAGE = 2 << 20


class ScratchError(OSError):
    """A temporary file could not be made."""


class Scratch:
    """Hands out memory at first, and then files in ``folder``. Without a folder, only memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._allowance = math.inf if folder is None else _IN_MEMORY_BYTES
        self._files = MappedFiles(folder, _FILE_BYTES)

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self._fits(size):
            return np.zeros(shape, dtype)
        try:
            return self._files.take(size).view(dtype).reshape(shape)
        except OSError as error:
            cause = error.strerror or error
            raise ScratchError(f"cannot keep its pixels in {self.folder}: {cause}") from error

    def keep(self, array: np.ndarray) -> np.ndarray:
        """The array itself while there is memory for it, and after that a copy in a file."""
        if self._fits(array.nbytes):
            return array
        kept = self.zeros(array.shape, array.dtype)
        copy(array, kept)
        return kept

    def _fits(self, size: int) -> bool:
        if fits := size <= self._allowance:
            self._allowance -= size
        return fits


def release(array: np.ndarray) -> None:
    """Give back the memory under a view of a mapped array. Its values stay, in the file."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    # Windows has no such call, and takes the memory back when it needs it.
    if isinstance(owner, Mapping) and hasattr(mmap, "MADV_DONTNEED") and array.size:
        low, high = (bound - owner.address for bound in byte_bounds(array))
        start = max(0, low - low % _HUGE_PAGE - _HUGE_PAGE)
        owner.madvise(mmap.MADV_DONTNEED, start, high + _HUGE_PAGE - start)


def copy(source: np.ndarray, target: np.ndarray) -> None:
    """``target[...] = source``, in strips along the first axis that are released in turn."""
    step = max(1, STRIP_BYTES // max(1, abs(source.strides[0]), abs(target.strides[0])))
    for first in range(0, len(target), step):
        strip = slice(first, first + step)
        target[strip] = source[strip]
        release(source[strip])
        release(target[strip])
