"""The solver as registered torch operators, which compilers and exporters treat as one node.

They go through ``torch.library.Library``: ``custom_op`` would import the compiler on the first
call, which takes longer than everything else together.
"""

from typing import Any

import torch
from torch import Tensor

from tv_param.rof.backends import select_backend
from tv_param.rof.backward import differentiate
from tv_param.rof.forward import ROFResult, solve_certified

_library = torch.library.Library("tv_param", "FRAGMENT")
_library.define(
    "solve_rof(Tensor noisy, Tensor alpha, Tensor? start, float tol, SymInt max_iter, "
    "bool coupled, bool keep_dual, str backend) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe),
)
_library.define(
    "solve_rof_backward(Tensor incoming, Tensor noisy, Tensor alpha, Tensor dual, float tol, "
    "SymInt max_iter, bool coupled, str backend) -> (Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe),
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
) -> ROFResult:
    chosen = select_backend(noisy.device, backend)
    if len(noisy) == 0:
        return _solve_shapes(noisy, alpha, start, tol, max_iter, coupled, keep_dual, backend)
    return solve_certified(chosen, noisy, alpha, start, tol, max_iter, coupled, keep_dual)


def _solve_shapes(noisy: Tensor, *arguments: Any) -> ROFResult:
    *_, keep_dual, _ = arguments
    samples, channels, *space = noisy.shape
    return ROFResult(
        noisy.new_empty(noisy.shape),
        noisy.new_empty((samples, channels, len(space), *space) if keep_dual else (0,)),
        noisy.new_empty(samples),
        noisy.new_empty(samples, dtype=torch.int64),
        noisy.new_empty(samples, dtype=torch.bool),
    )


def _backward(
    incoming: Tensor,
    noisy: Tensor,
    alpha: Tensor,
    dual: Tensor,
    tol: float,
    max_iter: int,
    coupled: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    if len(noisy) == 0:
        return _backward_shapes(incoming, noisy, alpha)
    chosen = select_backend(noisy.device, backend)
    if dual.numel() == 0:
        # A graph that was traced without gradients kept no dual.
        dual = solve_certified(chosen, noisy, alpha, None, tol, max_iter, coupled, True).dual
    return differentiate(chosen, incoming, noisy, alpha, dual, tol, max_iter, coupled)


def _backward_shapes(_: Tensor, noisy: Tensor, alpha: Tensor, *__: Any) -> tuple[Tensor, Tensor]:
    return noisy.new_empty(noisy.shape), alpha.new_empty(alpha.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    noisy, alpha, _, tol, max_iter, coupled, _, backend = inputs
    ctx.save_for_backward(noisy, alpha, output[1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.settings = tol, max_iter, coupled, backend


def _first_derivative(ctx: Any, incoming: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    if incoming is None:
        return (None,) * 8
    return *backward_op(incoming, *ctx.saved_tensors, *ctx.settings), *(None,) * 6


def _second_derivative(*_: Any) -> None:
    raise NotImplementedError("second derivatives of TV denoising are not supported")


_library.impl("solve_rof", _solve, "CompositeExplicitAutograd")
_library.impl("solve_rof_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake(solve_op, _solve_shapes, lib=_library)
torch.library.register_fake(backward_op, _backward_shapes, lib=_library)
torch.library.register_autograd(solve_op, _first_derivative, setup_context=_remember, lib=_library)
torch.library.register_autograd(backward_op, _second_derivative, lib=_library)
