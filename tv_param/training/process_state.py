"""Process-wide state that ``fit`` changes, and puts back."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import torch
from torch import nn

from tv_param.arithmetic import full_precision, host_by_default, older_switch_off
from tv_param.simd.deferral import compiling_at_once


@contextmanager
def plain_arithmetic(predictor: nn.Module, device: torch.device) -> Iterator[None]:
    """No autograd, dropout or autocast. No TF32 either: its three digits would drown ``D``."""
    modes = [(module, module.training) for module in predictor.modules()]
    predictor.eval()
    try:
        with (
            older_switch_off(),
            full_precision(),
            host_by_default(),
            compiling_at_once(),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            yield
    finally:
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
