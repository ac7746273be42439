"""A function of one tensor as a registered operator, which an exporter does not look into."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

_library = torch.library.Library("tv_param", "FRAGMENT")


def opaque_operator(name: str, function: Function, blank_result: Function) -> Function:
    """Register ``tv_param::name``. Its backward pass runs ``function`` once more."""

    def keep(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    def differentiate(ctx: Any, incoming: Tensor) -> Any:
        return torch.func.vjp(function, *ctx.saved_tensors)[1](incoming)

    _library.define(f"{name}(Tensor values) -> Tensor", tags=torch.Tag.pt2_compliant_tag)
    operator: Any = getattr(torch.ops.tv_param, name).default
    _library.impl(operator, function, "CompositeExplicitAutograd")
    torch.library.register_fake(operator, blank_result, lib=_library)
    torch.library.register_autograd(operator, differentiate, setup_context=keep, lib=_library)
    return operator
