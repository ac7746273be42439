"""The automatic model on a batch, which compilers and exporters treat as one operator.

Traced, its thousands of small steps take many minutes to compile, anew for each size of image.
The operator keeps only its inputs, so the backward pass runs the model once more.
"""

import threading
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from tv_param.interop import widened
from tv_param.models.auto.predictor import AutoAlphaPredictor
from tv_param.pipeline import Denoised, Options
from tv_param.rof.ops import TAGS, refuse_onnx, refuse_second_derivative

#: ``inputs`` are the batch, any σ, and the parameters that ``names`` lists with spaces between.
_ARGUMENTS = (
    "Tensor[] inputs, str names, float tol, SymInt max_iter, bool? rotate, float[]? spacing, "
    "int revision=1, bool joint=False, bool check=True"
)

_library = torch.library.Library("tv_param", "FRAGMENT")
_library.define(f"denoise_auto({_ARGUMENTS}) -> ({', '.join(['Tensor'] * 6)})", tags=TAGS)
_library.define(
    f"denoise_auto_backward(Tensor incoming, bool[] wanted, {_ARGUMENTS}) -> Tensor[]", tags=TAGS
)
denoise_op = torch.ops.tv_param.denoise_auto.default
backward_op = torch.ops.tv_param.denoise_auto_backward.default


class _Hollow(nn.Module):
    """A model without values, into which a call puts its own."""

    def __init__(self, revision: int) -> None:
        super().__init__()
        with torch.device("meta"):
            self.predictor = AutoAlphaPredictor(revision)

    def forward(self, *arguments: Any) -> Denoised:
        return self.predictor.denoise_batch(*arguments)


@lru_cache(16)
def _hollow_for(thread: int, revision: int) -> _Hollow:
    return _Hollow(revision)


def _denoise(
    inputs: Sequence[Tensor],
    names: str,
    tol: float,
    max_iter: int,
    rotate: bool | None,
    spacing: Sequence[float] | None,
    revision: int = 1,
    joint: bool = False,
    check: bool = True,
) -> tuple[Tensor, ...]:
    keys = [f"predictor.{name}" for name in names.split()]
    batch, sigma = inputs[0], inputs[1] if len(inputs) > 1 + len(keys) else None
    options = Options(
        tol=tol,
        max_iter=max_iter,
        coupled=rotate is not False,
        decorrelate=bool(rotate),
        joint=joint,
        check=check,
    )
    weights = dict(zip(keys, map(widened, inputs[-len(keys) :]), strict=True))
    hollow = _hollow_for(threading.get_ident(), revision)
    arguments = batch, sigma, options, spacing
    result = torch.func.functional_call(hollow, weights, arguments, tie_weights=False, strict=True)
    return tuple(x.to(batch.dtype).contiguous() if x.is_floating_point() else x for x in result)


def _denoise_shapes(inputs: Sequence[Tensor], *_: Any) -> tuple[Tensor, ...]:
    refuse_onnx()
    batch = inputs[0]
    kinds = batch.dtype, batch.dtype, torch.int64, torch.bool
    figures = (batch.new_empty(batch.shape[0], dtype=dtype) for dtype in kinds)
    return batch.new_empty(batch.shape), batch.new_empty(batch.shape), *figures


def _backward(
    incoming: Tensor, wanted: Sequence[bool], inputs: Sequence[Tensor], *settings: Any
) -> list[Tensor]:
    def image(*chosen: Tensor) -> Tensor:
        own = iter(chosen)
        mixed = [next(own) if flag else x.detach() for x, flag in zip(inputs, wanted, strict=True)]
        return _denoise(mixed, *settings)[0]

    # Plain autograd is switched off within an operator.
    pull = torch.func.vjp(image, *compress(inputs, wanted))[1]
    return [x.clone(memory_format=torch.contiguous_format) for x in pull(incoming)]


def _backward_shapes(
    _: Tensor, wanted: Sequence[bool], inputs: Sequence[Tensor], *__: Any
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in compress(inputs, wanted)]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.mark_non_differentiable(*output[1:])
    ctx.settings = inputs[1:]


def _differentiate(ctx: Any, incoming: Tensor, *_: Tensor) -> tuple[Any, ...]:
    wanted = list(ctx.needs_input_grad[0])
    found = iter(backward_op(incoming, wanted, list(ctx.saved_tensors), *ctx.settings))
    # Older versions of torch leave out the last arguments if they have their defaults.
    others = (None,) * (len(ctx.needs_input_grad) - 1)
    return [next(found) if flag else None for flag in wanted], *others


for _op, _run, _shapes in (
    # Autograd would forbid the next layer to change a view in place.
    (denoise_op, lambda *given: tuple(x.detach() for x in _denoise(*given)), _denoise_shapes),
    (backward_op, _backward, _backward_shapes),
):
    _library.impl(_op, _run, "CompositeExplicitAutograd")
    torch.library.register_fake(_op, _shapes, lib=_library)
torch.library.register_autograd(denoise_op, _differentiate, setup_context=_keep, lib=_library)
torch.library.register_autograd(backward_op, refuse_second_derivative, lib=_library)
