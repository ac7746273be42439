"""The solver as registered torch operators, which compilers and exporters treat as one node.

They go through ``torch.library.Library``: ``custom_op`` would import the compiler on the first
call, which takes longer than everything else together. An operator takes no records, so here
alone the solver's settings are a flat list of arguments.
"""

import sys
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tv_param.interop import is_captured
from tv_param.rof.backward import differentiate
from tv_param.rof.forward import ROFResult, blank_result, solve_certified
from tv_param.rof.operators import Spacing
from tv_param.rof.settings import SolverSettings
from tv_param.torch_state import is_observed, is_transformed

_UNSUPPORTED = "derivatives of TV denoising are not supported; layer.unrolled(iterations) has them"
_NO_FORWARD_MODE = f"forward-mode {_UNSUPPORTED}"
#: The stopping rule reads from the device, which a CUDA graph cannot.
TAGS = torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe

_library = torch.library.Library("tv_param", "FRAGMENT")
_library.define(
    "solve_rof(Tensor noisy, Tensor alpha, Tensor? start, float tol, SymInt max_iter, "
    "bool coupled, bool keep_dual, str backend, Tensor? ranges=None, "
    "float[]? spacing=None) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=TAGS,
)
_library.define(
    "solve_rof_backward(Tensor incoming, Tensor noisy, Tensor alpha, Tensor dual, float tol, "
    "SymInt max_iter, bool coupled, str backend, Tensor? ranges=None, "
    "float[]? spacing=None) -> (Tensor, Tensor)",
    tags=TAGS,
)
solve_op = torch.ops.tv_param.solve_rof.default
backward_op = torch.ops.tv_param.solve_rof_backward.default


def _solve(
    noisy: Tensor,
    alpha: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
    coupled: bool,
    keep_dual: bool,
    backend: str,
    ranges: Tensor | None = None,
    spacing: Spacing = None,
) -> ROFResult:
    if is_captured(noisy):
        refuse("a CUDA graph")
    settings = SolverSettings(
        tol=tol,
        max_iter=max_iter,
        coupled=coupled,
        spacing=spacing,
        backend=backend,
        keep_dual=keep_dual,
    )
    return solve_certified(noisy, alpha, settings, start=start, ranges=ranges)


def _solve_shapes(
    noisy: Tensor,
    alpha: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
    coupled: bool,
    keep_dual: bool,
    *_: Any,
) -> ROFResult:
    refuse_onnx()
    return blank_result(noisy, keep_dual)


def _backward(
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    tol: float,
    max_iter: int,
    coupled: bool,
    backend: str,
    ranges: Tensor | None = None,
    spacing: Spacing = None,
) -> tuple[Tensor, Tensor]:
    if len(noisy) == 0:
        return _backward_shapes(incoming, noisy, alpha)
    settings = SolverSettings(
        tol=tol,
        max_iter=max_iter,
        coupled=coupled,
        spacing=spacing,
        backend=backend,
        keep_dual=True,
    )
    if dual.numel() == 0:  # A graph that was traced without gradients kept no dual.
        dual = solve_certified(noisy, alpha, settings, ranges=ranges).dual
    return differentiate(incoming, noisy, alpha, dual, settings, ranges=ranges)


def _backward_shapes(_: Tensor, noisy: Tensor, alpha: Tensor, *__: Any) -> tuple[Tensor, Tensor]:
    return noisy.new_empty(noisy.shape), alpha.new_empty(alpha.shape)


def refuse(holder: str) -> NoReturn:
    raise NotImplementedError(
        f"{holder} cannot hold the certified TV solver; use layer.unrolled(iterations) of a "
        "TVDenoiseLayer, which is made of plain torch operations"
    )


def refuse_onnx() -> None:
    """For the operators' shape functions, which every way to export runs, and for a trace."""
    if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        refuse("ONNX")


def refuse_second_derivative(ctx: Any, *_: Any) -> NoReturn:
    raise NotImplementedError(f"second {_UNSUPPORTED}")


class _ReverseOnly(torch.autograd.Function):
    """``torch.func`` needs functions of this form; it takes a bare operator's tangent for zero."""

    generate_vmap_rule = True

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise NotImplementedError(_NO_FORWARD_MODE)


class _Solve(_ReverseOnly):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return solve_op(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        noisy, alpha, _, tol, max_iter, coupled, _, backend, ranges, spacing = inputs
        result = ROFResult(*output)
        saved = noisy, alpha, result.dual, ranges
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)  # Or jvp of vmap fails before it is refused.
        ctx.mark_non_differentiable(result.dual, result.error, result.iterations, result.converged)
        ctx.set_materialize_grads(False)
        ctx.settings, ctx.spacing = (tol, max_iter, coupled, backend), spacing

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        if incoming[0] is None:
            return (None,) * 10
        noisy, alpha, dual, ranges = ctx.saved_tensors
        gradients = _Gradient.apply(
            incoming[0], noisy, alpha, dual, *ctx.settings, ranges, ctx.spacing
        )
        return *gradients, *(None,) * 8


class _Gradient(_ReverseOnly):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
        return backward_op(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept: there is no second derivative."""

    backward = staticmethod(refuse_second_derivative)


def solve_differentiably(
    noisy: Tensor,
    alpha: Tensor,
    settings: SolverSettings,
    start: Tensor | None,
    ranges: Tensor | None,
) -> ROFResult:
    """Call the operator such that every kind of derivative is either right or refused."""
    transformed = is_transformed()
    watched = transformed or torch.compiler.is_compiling()
    if not watched and _unobserved(noisy, alpha, start, ranges):
        return solve_certified(noisy, alpha, settings, start=start, ranges=ranges)
    arguments = (
        noisy,
        alpha,
        start,
        settings.tol,
        settings.max_iter,
        bool(settings.coupled),
        settings.keep_dual,
        settings.backend,
        ranges,
        settings.spacing,
    )
    if transformed:
        result = ROFResult(*_Solve.apply(*arguments))
        return result._replace(image=result.image.clone())  # ``vmap`` makes it a view again.
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in (noisy, alpha)):
        raise NotImplementedError(_NO_FORWARD_MODE)
    if torch.jit.is_tracing():
        refuse_onnx()
    return ROFResult(*solve_op(*arguments))


def _unobserved(*tensors: Tensor | None) -> bool:
    """Whether the operator can be skipped. Dispatching it takes longer than a small solve."""
    for x in tensors:
        if x is not None and (type(x) is not Tensor or x.requires_grad or not x.is_cpu):
            return False
    return not is_observed()


def _map_as_batch(op: Any, info: Any, axes: Any, *arguments: Any) -> tuple[Any, Any]:
    """Samples are independent, so ``vmap``'s axis joins the batch."""

    def fold(value: Any, axis: int | None) -> Any:
        if not isinstance(value, Tensor):
            return value
        value = value.expand(info.batch_size, *value.shape) if axis is None else value
        return value.movedim(axis or 0, 0).flatten(0, 1)

    outputs = op(*map(fold, arguments, axes))
    return tuple(x.unflatten(0, (info.batch_size, -1)) for x in outputs), (0,) * len(outputs)


for _op, _run, _shapes, _rule in (
    (solve_op, _solve, _solve_shapes, _Solve),
    (backward_op, _backward, _backward_shapes, _Gradient),
):
    _library.impl(_op, _run, "CompositeExplicitAutograd")
    torch.library.register_fake(_op, _shapes, lib=_library)
    torch.library.register_vmap(_op, partial(_map_as_batch, _op), lib=_library)
    torch.library.register_autograd(
        _op, _rule.backward, setup_context=_rule.setup_context, lib=_library
    )
