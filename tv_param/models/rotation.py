"""Colour as brightness and colour differences, for models that were trained on grey."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from tv_param.models.result import Denoised
from tv_param.noise.white import cosine_basis


def rotate(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The planes of ``(B, C, ...)``, and the basis and the means that lead back."""
    with torch.autocast(batch.device.type, enabled=False):
        # Without its mean, a colour difference has no large offset to round against.
        mean = batch.flatten(2).mean(2, keepdim=True)
        basis = cosine_basis(batch.shape[1], batch)
        return (basis @ (batch.flatten(2) - mean)).view(batch.shape), basis, mean


def solve_rotated(batch: Tensor, solve_grey: Callable[[Tensor, int], Denoised]) -> Denoised:
    """Solve each plane, which ``solve_grey`` takes with its number.

    The rotation is orthogonal, so it keeps white noise and the error's norm as they are.
    """
    planes, basis, mean = rotate(batch)
    parts = [solve_grey(plane, number) for number, plane in enumerate(planes.split(1, 1))]
    images, alphas, levels, errors, iterations, converged = zip(*parts, strict=True)
    with torch.autocast(batch.device.type, enabled=False):
        image = basis.T @ torch.cat(images, 1).flatten(2) + mean
    return Denoised(
        image.view(batch.shape),
        torch.cat(alphas, 1),
        None if levels[0] is None else _root_mean_square(levels),
        _root_mean_square(errors),
        torch.stack(iterations).amax(0),
        torch.stack(converged).all(0),
    )


def _root_mean_square(values: tuple[Tensor, ...]) -> Tensor:
    return reduce(torch.hypot, values) / math.sqrt(len(values))
