"""Work that a device cannot do, and that the CPU does in its place."""

import copy
from collections.abc import Callable
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)

#: Apple's GPUs have no float64 and no eigendecomposition.
_LIMITED = ("mps",)


def needs_host(device: torch.device) -> bool:
    return device.type in _LIMITED


def view_of(module: Module, convert: Callable[[Tensor], Tensor] = lambda x: x) -> Module:
    """A copy with converted tensors, through which gradients reach the module's own parameters."""
    tensors = chain(module.parameters(), module.buffers())
    return copy.deepcopy(module, {id(tensor): convert(tensor) for tensor in tensors})


def copy_on_host(module: Module) -> Module:
    """An independent copy on the CPU."""
    return copy.deepcopy(module).cpu()
