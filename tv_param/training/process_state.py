"""Process-wide state that ``fit`` changes, and puts back."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import FrameType
from typing import Any

import torch
from torch import nn


@contextmanager
def plain_arithmetic(predictor: nn.Module, device: torch.device) -> Iterator[None]:
    """No autograd, dropout or autocast. No TF32 either: its three digits would drown ``D``."""
    modes = [(module, module.training) for module in predictor.modules()]
    predictor.eval()
    # The small matrices live on the host. The context slows every call, so use it only if needed.
    host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    try:
        with _full_precision(), torch.no_grad(), torch.autocast(device.type, enabled=False), host:
            yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def _full_precision() -> Iterator[None]:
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
            operation.fp32_precision = precision

    switch("highest", False, ["ieee"] * len(operations))
    try:
        yield
    finally:
        switch(products, convolutions, own)


@contextmanager
def deferred_signals(on_signal: Callable[[], None]) -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends. A second Ctrl-C acts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            received.clear()
            raise KeyboardInterrupt
        received.append(number)
        on_signal()

    handlers = {
        number: signal.signal(number, note)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
