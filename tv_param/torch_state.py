"""What torch is doing around a call. No other file reads torch's private state.

torch has no public way to ask. ``tests/test_torch_state.py`` fails if an answer goes wrong.
"""

import torch
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether a ``torch.func`` transform, such as ``vmap``, runs the call outside a compiler."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether a compiler or a transform runs the call, so that no value can be read or kept."""
    return torch.compiler.is_compiling() or is_transformed()


def is_observed() -> bool:
    """Whether a mode, a tracer, the profiler or forward-mode autograd wants to see operators."""
    return bool(
        forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._is_tracing()
        or torch.autograd._profiler_enabled()
    )
