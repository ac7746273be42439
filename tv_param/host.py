"""Work that a device cannot do, and that the CPU does in its place."""

import copy
from itertools import chain
from typing import TypeVar

import torch
from torch import nn

Module = TypeVar("Module", bound=nn.Module)

#: Apple's GPUs have no float64 and no eigendecomposition.
_LIMITED = ("mps",)


def needs_host(device: torch.device) -> bool:
    return device.type in _LIMITED


def view_on_host(module: Module) -> Module:
    """A copy on the CPU, through which gradients reach the module's own parameters."""
    tensors = chain(module.parameters(), module.buffers())
    return copy.deepcopy(module, {id(tensor): tensor.cpu() for tensor in tensors})


def copy_on_host(module: Module) -> Module:
    """An independent copy on the CPU."""
    return copy.deepcopy(module).cpu()
