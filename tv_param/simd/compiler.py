"""The decorators that compile kernels. No other file touches what is private to Numba.

Each change to Numba's cache is skipped where its internals look different, so a new Numba still
runs. ``tests/simd/test_compiler.py`` then fails.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.runtime import rtsys

import tv_param

# Without the runtime ("_nrt"), passing an array to a helper counts no references.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
#: A cache costs a compilation and no more if it is full, if its files were cut short, or if an
#: earlier release wrote it for records that have since been renamed or moved.
_UNUSABLE = OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError


def inline(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel, which is always inlined."""
    return numba.njit(**INLINE_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, cached on disk. Kernels cannot allocate arrays."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if not can_compile():  # Numba has handed the function back.
        return compiled
    with suppress(RuntimeError):  # If no folder is writable, compile in each process.
        compiled.enable_caching()
        _adjust_cache(getattr(compiled, "_cache", None), function.__module__)
    return compiled


def interpreted(function: Any, *arguments: Any) -> Any:
    """Run a kernel that uses no packs as Python, with the same silence about overflow."""
    with np.errstate(all="ignore"):
        return getattr(function, "py_func", function)(*arguments)


def can_compile() -> bool:
    """False under ``NUMBA_DISABLE_JIT``. Kernels that use packs cannot run as Python."""
    return not getattr(numba.config, "DISABLE_JIT", False)


def cache_folder() -> Path | None:
    """A folder of the kernels' cache, if there is one. Numba decides when given a function."""
    path = kernel(tv_param.__dir__).stats.cache_path if can_compile() else None
    return None if path is None else Path(path)


def _adjust_cache(store: Any, module: str) -> None:
    # Numba watches only the function's own file, but kernels inline code from others.
    index: Any = getattr(store, "_cache_file", None)
    if hasattr(index, "_source_stamp"):
        index._source_stamp = index._source_stamp, _sources_digest(module)

    # Before a load, Numba sets up its whole compiler and imports SciPy, which would be most of
    # the first call's time. Machine code needs only the runtime's symbols.
    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return store._load_overload(signature, context)
        except _UNUSABLE:
            return forget()

    def save_overload(signature: Any, result: Any) -> None:
        try:
            store._save_overload(signature, result)
        except _UNUSABLE:
            # The index is written first, and may now point at an older version's machine code.
            forget()

    def forget() -> None:
        with suppress(OSError, AttributeError):
            os.unlink(index._index_path)

    if hasattr(store, "_load_overload") and hasattr(store, "_save_overload"):
        store.load_overload, store.save_overload = load_overload, save_overload


@cache
def _sources_digest(module: str) -> str:
    """Of a module, and of all in its package that it reaches through ``from ... import``."""
    imports = re.compile(rf"^from ({module.partition('.')[0]}\.[\w.]+) import".encode(), re.M)
    digest, names = hashlib.sha256(), [module]
    for name in names:
        with suppress(KeyError, OSError):
            source = Path(sys.modules[name].__file__ or "").read_bytes()
            digest.update(source)
            names += sorted({found.decode() for found in imports.findall(source)} - set(names))
    return digest.hexdigest()
