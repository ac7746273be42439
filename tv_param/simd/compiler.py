"""The decorators that compile kernels. No other file touches what is private to Numba.

Each change to Numba's cache is skipped where its internals look different, so a new Numba still
runs. ``tests/simd/test_compiler.py`` then fails.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

# Without the runtime ("_nrt"), passing an array to a helper counts no references.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel, which is always inlined."""
    return numba.njit(**INLINE_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, cached on disk. Kernels cannot allocate arrays."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # If no folder is writable, compile in each process.
        compiled.enable_caching()
        _adjust_cache(getattr(compiled, "_cache", None), function.__module__)
    return compiled


def _adjust_cache(store: Any, module: str) -> None:
    # Numba watches only the function's own file, but kernels inline code from others.
    index: Any = getattr(store, "_cache_file", None)
    if hasattr(index, "_source_stamp"):
        index._source_stamp = index._source_stamp, _sources_digest(module)

    # Before a load, Numba sets up its whole compiler and imports SciPy, which would be most of
    # the first call's time. Machine code needs only the runtime's symbols.
    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with suppress(OSError):
            return store._load_overload(signature, context)

    if hasattr(store, "_load_overload"):
        store.load_overload = load_overload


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
