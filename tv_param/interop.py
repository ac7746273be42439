"""What a network may hand over in place of an ordinary, finite tensor."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from tv_param.torch_state import is_traced


def plain(tensor: Tensor) -> Tensor:
    """Without a subclass that only adds Python, such as MONAI's ``MetaTensor``. Gradients pass."""
    return tensor.as_subclass(Tensor) if _is_dressed(tensor) else tensor


def in_form_of(like: Tensor, values: Tensor) -> Tensor:
    """``values`` in the shape, dtype and class of ``like``, with whatever that class carries."""
    if values.ndim != like.ndim:
        values = values.reshape(like.shape)
    if not _is_dressed(like):
        return values.to(like.dtype)
    result = like.detach().clone()  # Even torchvision's classes keep their kind through these.
    result.copy_(values)
    return result


def _is_dressed(tensor: Tensor) -> bool:
    """A subclass with a dispatch of its own, such as a compiler's, holds no plain tensor."""
    kind = type(tensor)
    if kind is Tensor or kind is nn.Parameter or torch.compiler.is_compiling():
        return False
    return kind.__torch_dispatch__ is Tensor.__torch_dispatch__


def widened(tensor: Tensor) -> Tensor:
    """Half precision as float32, and anything else as it is."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def is_readable(tensor: Tensor) -> bool:
    """Whether its values exist, and Python may look at them."""
    return not (is_traced() or torch.jit.is_tracing() or tensor.is_meta or is_captured(tensor))


def has_free_size(sizes: Sequence[int]) -> bool:
    """Whether a program is being exported for any value of one of these sizes, and not to ONNX."""
    is_free = any(isinstance(size, torch.SymInt) for size in sizes)
    return is_free and not ("torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export())


def is_captured(tensor: Tensor) -> bool:
    """Whether work on it is going into a CUDA graph."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def may_overflow(batch: Tensor) -> bool:
    """Whether autocast is on. There an overflow is an ordinary event, for a gradient scaler."""
    if batch.is_cpu:  # The long way would show in the time of a small solve.
        return torch.is_autocast_enabled("cpu")
    kind = batch.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def without_autocast(batch: Tensor) -> AbstractContextManager[Any]:
    """Also on the meta device, which torch's own context refuses."""
    return nullcontext() if batch.is_meta else torch.autocast(batch.device.type, enabled=False)


def without_overflow(*batches: Tensor) -> tuple[list[Tensor], Tensor]:
    """Zero each sample that is not finite in any batch, and return ``(B,)`` marks of the others.

    A gradient that is not finite still passes through the zeros.
    """
    finite = torch.stack([x.isfinite().flatten(1).all(1) for x in batches]).all(0)
    return [x.nan_to_num(0, 0, 0) * _for_samples(finite, x) for x in batches], finite


def spoil(values: Tensor, finite: Tensor) -> Tensor:
    """Make the unmarked samples NaN, in both passes."""
    return values * _for_samples(torch.where(finite, 1.0, torch.nan).to(values.dtype), values)


def _for_samples(values: Tensor, like: Tensor) -> Tensor:
    return values[(slice(None),) + (None,) * (like.ndim - 1)]
