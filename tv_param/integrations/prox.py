"""TV and its prox as an outer algorithm needs them: complex images, and a warm start."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from tv_param.rof import solve_rof
from tv_param.rof.arguments import check_stopping
from tv_param.rof.operators import Spacing, over_field
from tv_param.torch_state import is_traced


def split_complex(images: Tensor) -> Tensor:
    """Complex ``(B, C, *space)`` as real ``(B, 2C, *space)``. Real images stay as they are."""
    if not images.is_complex():
        return images
    return torch.stack([images.real, images.imag], 2).flatten(1, 2)


def join_complex(parts: Tensor, like: Tensor) -> Tensor:
    """Undo ``split_complex(like)``."""
    return torch.complex(parts[:, ::2], parts[:, 1::2]) if like.is_complex() else parts


def as_real_samples(images: Tensor, alpha: Tensor, coupled: bool) -> tuple[Tensor, Tensor, bool]:
    """A real batch, its α and its coupling, in which the parts of a complex channel share edges.

    Complex channels that are not coupled become samples of their own.
    """
    parts = split_complex(images)
    if coupled or not images.is_complex():
        return parts, alpha, coupled
    return parts.reshape(-1, 2, *parts.shape[2:]), alpha.repeat_interleave(images.shape[1], 0), True


class Prox:
    """``argmin_u ½‖u − x‖² + Σ_j α_j |∇u|_j``, started from the dual of the previous call.

    The solver certifies its result from any start, so earlier calls only change the time it takes
    and where within the tolerance it lands.
    """

    def __init__(self, tol: float, max_iter: int, warm_start: bool) -> None:
        check_stopping(tol, max_iter)
        self.tol, self.max_iter, self.warm_start = tol, max_iter, warm_start
        #: How many iterations all calls have taken, counting the slowest sample of each.
        self.iterations = 0
        # One attribute, so that a call from another thread never sees half of it.
        self._last: tuple[Tensor, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A saved model should not carry the edges of the last image that it saw."""
        return {**self.__dict__, "_last": None}

    def __call__(
        self,
        images: Tensor,
        alpha: Tensor,
        coupled: bool,
        spacing: Spacing = None,
        isotropic: bool = True,
    ) -> Tensor:
        """``images`` is ``(B, C, *space)``; ``alpha`` is ``(B, 1, *space)`` or ``(B, 1, 1, ...)``.

        The two parts of a complex channel always share their edges. If not ``isotropic``, α has
        the dual's axis of components.
        """
        solved = self._solve(*as_real_samples(images, alpha, coupled), spacing, isotropic)
        channels = images.shape[1] * (1 + images.is_complex())
        return join_complex(solved.view(len(images), channels, *images.shape[2:]), images)

    def _solve(
        self, batch: Tensor, alpha: Tensor, coupled: bool, spacing: Spacing, isotropic: bool
    ) -> Tensor:
        solve = partial(
            solve_rof,
            batch,
            alpha,
            self.tol,
            self.max_iter,
            coupled,
            spacing=spacing,
            isotropic=isotropic,
        )
        # A traced tensor must not outlive its trace.
        if is_traced():
            return solve().image
        result = solve(dual=self._start(batch, alpha.detach()))
        self.iterations += max(result.iterations.tolist(), default=0)
        self._last = (result.dual, alpha.detach().clone()) if self.warm_start else None
        return result.image

    def _start(self, batch: Tensor, alpha: Tensor) -> Tensor | None:
        if (last := self._last) is None:
            return None
        dual, before = last
        if dual[:, :, 0].shape != batch.shape or dual.device != batch.device:
            return None
        if before.dtype != alpha.dtype:
            return None
        if torch.equal(before, alpha):
            return dual
        # On an edge the dual is as long as α, so it grows and shrinks with it.
        return (dual * over_field(alpha / before, batch)).nan_to_num_(0, 0, 0)
