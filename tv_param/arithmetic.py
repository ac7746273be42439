"""Keeps two of the caller's torch settings out of our results: TF32 and the default device."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_lock = threading.Lock()
#: The switches belong to the process, so the last thread to leave undoes what the first did.
_undo: list[Callable[[], None]] = []


def unaffected(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run it with ``full_precision`` and ``host_by_default``, unless a compiler is tracing it.

    The default device stays if an argument is on it, since a caller's own model may rely on that.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        default = torch.get_default_device().type
        is_there = any(str(getattr(x, "device", "")).startswith(default) for x in args)
        with full_precision(), nullcontext() if is_there else host_by_default():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def host_by_default() -> Iterator[None]:
    """Indices and small tables are made on the CPU, where NumPy can read them."""
    # The context slows every call, so it is used only if needed.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32 or bfloat16 in place of float32. Three digits would drown faint noise."""
    with _lock:
        _undo.append(_undo[0] if _undo else _switch_to_full())
    try:
        yield
    finally:
        with _lock:
            undo = _undo.pop()
            if not _undo:
                undo()


def _switch_to_full() -> Callable[[], None]:
    """torch has an older and a newer set of switches, and refuses to read them if they disagree."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    operations = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    own = [operation.fp32_precision for operation in operations]
    products, convolutions = "highest", True
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = cudnn.allow_tf32

    def switch(products: str, convolutions: bool, precisions: list[str]) -> None:
        torch.set_float32_matmul_precision(products)
        cudnn.allow_tf32 = convolutions
        for operation, precision in zip(operations, precisions, strict=True):
            # A switch that says "none" follows a more general one, and reads as that one does.
            operation.fp32_precision = "none"
            if operation.fp32_precision != precision:
                operation.fp32_precision = precision

    switch("highest", False, ["ieee"] * len(operations))
    return partial(switch, products, convolutions, own)
