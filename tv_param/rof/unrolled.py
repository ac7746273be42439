"""The iteration of ``ROFProblem`` with a fixed count, and with no operation in place.

All of this file is also valid TorchScript.
"""

import torch
from torch import Tensor

from tv_param.rof.problem import coefficients


def unroll(
    batch: Tensor, weights: Tensor, iterations: int, coupled: bool, spacing: list[float] | None
) -> Tensor:
    """The image after so many iterations, for arguments in the form of ``arguments``.

    It never reads a value, so nothing is checked or certified. Autograd sees every step.
    """
    axes = batch.dim() - 2
    steps = [1.0 for _ in range(axes)] if spacing is None else spacing
    stiffness = sum([1 / step**2 for step in steps])
    shared = [1] if coupled else torch.jit.annotate(list[int], [])
    if weights.dim() == batch.dim():
        weights, shared = weights.unsqueeze(2), shared + [2]  # noqa: RUF005
    # Without its offset, the data loses no digits in the differences.
    data = batch - batch.detach().mean(list(range(2, batch.dim())), keepdim=True)
    # In this unit no square leaves the dtype's range. It is a constant, so it has no gradient.
    unit = data.detach().abs().flatten(1).amax(1).view([-1] + [1 for _ in range(axes + 1)])
    unit = torch.where(unit > 0, unit, torch.ones_like(unit))
    data, weights = data / unit, (weights / unit.unsqueeze(2)).clamp(max=1e15)
    image, change = data, torch.zeros_like(data)
    dual = torch.stack([change for _ in range(axes)], 2)
    for count in range(iterations):
        friction, step = coefficients(count, 0, iterations, stiffness)
        image = image + friction * (data + change - image)
        dual = _project(dual + step * _gradient(image, steps), weights, shared)
        change = _divergence(dual, steps)
    return batch + unit * change


def _project(field: Tensor, weights: Tensor, shared: list[int]) -> Tensor:
    """No root is taken inside the ball, so derivatives of every order stay finite."""
    square = field * field
    if len(shared) > 0:
        square = square.sum(shared, keepdim=True)
    outside = square > weights * weights
    shrink = weights / torch.where(outside, square, torch.ones_like(square)).sqrt()
    return field * torch.where(outside, shrink, weights.detach().sign())


def _gradient(image: Tensor, steps: list[float]) -> Tensor:
    parts = []
    for axis, step in enumerate(steps):
        along = image.transpose(0, 2 + axis)
        parts.append((torch.cat([along[1:], along[-1:]]).transpose(0, 2 + axis) - image) / step)
    return torch.stack(parts, 2)


def _divergence(field: Tensor, steps: list[float]) -> Tensor:
    """The field is zero on its far borders, so what rolls round adds nothing."""
    total = torch.zeros_like(field[:, :, 0])
    for axis, step in enumerate(steps):
        flow = field[:, :, axis]
        total = total + (flow - flow.roll(1, 2 + axis)) / step
    return total
