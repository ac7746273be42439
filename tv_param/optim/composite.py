"""A problem for HPGCG whose points are tensors, put together from functions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tv_param.optim.loop import Proposal


@dataclass(frozen=True)
class CompositeProblem:
    """``min f(u) + g(u)`` over tensors of one shape. See :func:`hpgcg` for an example.

    They may be complex. The inner product is then ``Re Σ conj(x) y``, and ∇f is as in autograd.

    Attributes:
        grad_f: ``u -> ∇f(u)``.
        argmin: ``(u, ∇f(u)) -> v``, a minimiser of ``⟨∇f(u), v⟩ + ½‖v − u‖²_P + g(v)``.
        D_f: ``(u, v) ->`` a bound on ``f(v) − f(u) − ⟨∇f(u), v − u⟩``, such as ``L/2 ‖u − v‖²``.
        g: ``u -> g(u)``. Leave it out for the indicator of a set, which is zero on all iterates.
        P: ``u -> Pu``, linear and positive semidefinite. Leave it out for ``P = 0``.
    """

    grad_f: Callable[[Tensor], Tensor]
    argmin: Callable[[Tensor, Tensor], Tensor]
    D_f: Callable[[Tensor, Tensor], Tensor | float]
    g: Callable[[Tensor], Tensor | float] | None = None
    P: Callable[[Tensor], Tensor] | None = None

    def propose(self, point: Tensor) -> Proposal[Tensor]:
        gradient = _shaped_like(point, self.grad_f(point), "grad_f")
        target = _shaped_like(point, self.argmin(point, gradient), "argmin")
        change = point - target
        proximity = 0.0
        if self.P is not None:
            proximity = _inner(change, _shaped_like(point, self.P(change), "P")) / 2
        residual = _inner(gradient, change) - proximity
        size = _inner(gradient.abs(), point.abs() + target.abs()) + proximity
        if self.g is not None:
            before, after = float(self.g(point)), float(self.g(target))
            residual, size = residual + before - after, size + abs(before) + abs(after)
        # An argmin that is itself an iteration may be right to only half of the digits.
        rounding = size * torch.finfo(point.dtype).eps ** 0.5
        return Proposal(target=target, residual=residual, proximity=proximity, rounding=rounding)

    def curvature(self, point: Tensor, target: Tensor) -> float:
        return float(self.D_f(point, target))

    def move(self, point: Tensor, target: Tensor, step: float) -> Tensor:
        return point.lerp(target, step)


def _inner(first: Tensor, second: Tensor) -> float:
    return (first.conj() * second).real.sum(dtype=torch.float64).item()


def _shaped_like(point: Tensor, value: Tensor, name: str) -> Tensor:
    if value.shape != point.shape:
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)} for a point of {tuple(point.shape)}"
        )
    if value.is_complex() and not point.is_complex():
        raise ValueError(f"{name} returned complex values for a real point; start at a complex one")
    return value
