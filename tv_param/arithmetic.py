"""Keeps two of the caller's torch settings out of our results: TF32 and the default device."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from tv_param.interop import is_readable

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_BACKENDS: Any = torch.backends
_ROUNDING_NODES = re.compile("Convolution|(Addmm|Baddbmm|Bmm|Mm|Mv)Backward")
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
    _enter()
    try:
        yield
    finally:
        _leave()


@contextmanager
def older_switch_off() -> Iterator[None]:
    """Keeps ``cudnn.allow_tf32`` readable for a caller's code that runs in ``full_precision``.

    torch offers no way back to cuDNN's first state, in which it follows the general switch.
    """
    cudnn, allowed = _BACKENDS.cudnn, True
    own = [(switch, switch.fp32_precision) for switch in (cudnn.conv, cudnn.rnn)]
    with suppress(RuntimeError):
        allowed = cudnn.allow_tf32
    cudnn.allow_tf32 = False
    try:
        yield
    finally:
        cudnn.allow_tf32 = allowed
        for switch, precision in own:
            switch.fp32_precision = "none"
            if switch.fp32_precision != precision:
                switch.fp32_precision = precision


def keep_precision_in_backward(output: Tensor, inputs: Iterable[Tensor | None]) -> None:
    """Give ``full_precision`` to the products and convolutions that lie between them, backwards.

    Autograd runs them after our call has returned. The caller's own layers keep their speed.
    """
    if not is_readable(output) or output.grad_fn is None:
        return
    if not output.is_cuda and _BACKENDS.mkldnn.matmul.fp32_precision in ("none", "ieee"):
        return
    seen, waiting = {None, *(x.grad_fn for x in inputs if x is not None)}, [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        waiting += [before for before, _ in node.next_functions if before is not None]
        if _ROUNDING_NODES.match(node.name()):
            node.register_prehook(_enter)
            node.register_hook(_leave)


def _enter(*_: Any) -> None:
    with _lock:
        _undo.append(_undo[0] if _undo else _switch_to_full())


def _leave(*_: Any) -> None:
    with _lock:
        undo = _undo.pop()
        if not _undo:
            undo()


def _switch_to_full() -> Callable[[], None]:
    """From the general switch to the particular, so that one that follows another is not set."""
    cudnn, mkldnn, undo = _BACKENDS.cudnn, _BACKENDS.mkldnn, ExitStack()
    products = "highest"
    with suppress(RuntimeError):  # torch refuses to read this older switch if the newer disagree.
        products = torch.get_float32_matmul_precision()
    operations = _BACKENDS.cuda.matmul, cudnn.conv, mkldnn.matmul, mkldnn.conv
    for switch in _BACKENDS, cudnn, *operations:
        if (own := switch.fp32_precision) != "ieee":
            switch.fp32_precision = "ieee"
            undo.callback(setattr, switch, "fp32_precision", own)
    if products != "highest":  # torch's compiler still reads it.
        torch.set_float32_matmul_precision("highest")
        undo.callback(setattr, mkldnn.matmul, "fp32_precision", "none")
        undo.callback(torch.set_float32_matmul_precision, products)
    return undo.close
