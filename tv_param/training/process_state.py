"""Process-wide state that ``fit`` changes, and puts back."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import FrameType

import torch
from torch import nn


@contextmanager
def plain_arithmetic(predictor: nn.Module, device: torch.device) -> Iterator[None]:
    """No autograd, dropout or autocast. No TF32 either: its three digits would drown ``D``."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    precisions = [backend.fp32_precision for backend in backends]
    modes = [(module, module.training) for module in predictor.modules()]
    overall = "highest"
    with suppress(RuntimeError):  # torch refuses to say once a backend has its own setting.
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    predictor.eval()
    # The small matrices live on the host. The context slows every call, so use it only if needed.
    host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    try:
        with torch.no_grad(), torch.autocast(device.type, enabled=False), host:
            yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, precisions, strict=True):
            backend.fp32_precision = precision
        for module, training in modes:
            module.training = training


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
