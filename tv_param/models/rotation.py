"""Colour as brightness and colour differences, for models that were trained on grey."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from tv_param.models.result import Denoised
from tv_param.noise.white import cosine_basis


def solve_rotated(batch: Tensor, solve_grey: Callable[[Tensor], Denoised]) -> Denoised:
    """The rotation is orthogonal, so it keeps white noise and the error's norm as they are."""
    with torch.autocast(batch.device.type, enabled=False):
        # Without its mean, a colour difference has no large offset to round against.
        mean = batch.flatten(2).mean(2, keepdim=True)
        basis = cosine_basis(batch.shape[1], batch)
        planes = (basis @ (batch.flatten(2) - mean)).view(batch.shape).split(1, 1)
    parts = [solve_grey(plane) for plane in planes]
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
