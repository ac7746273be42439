"""The iteration in plain torch. It runs on any device, and the fused back ends must match it."""

import torch
from torch import Tensor

from tv_param.rof.operators import divergence, gradient, inner, magnitude, per_sample
from tv_param.rof.problem import (
    GAP_ALLOWANCE,
    SMALLEST_SQUARE,
    TINY,
    Problem,
    Solution,
    Summary,
    coefficients,
    run_checks,
)


def summarise(batch: Tensor) -> Summary:
    low, high = batch.flatten(1).aminmax(dim=1)
    return Summary(low.double(), high.double(), batch.flatten(2).mean(2, dtype=torch.float64))


class Iteration:
    """FISTA on a normalised copy of a problem. A subclass may replace ``advance`` and ``gap``."""

    def __init__(self, problem: Problem) -> None:
        data, self.normal = problem.data, problem.normal
        self.problem = problem
        self.dimensions = data.ndim - 2
        scale = per_sample(problem.scale, data)
        self.data = (data - problem.offset.view(*data.shape[:2], *[1] * self.dimensions)) / scale
        self.weight = problem.weight / scale if self.normal is None else problem.weight
        self.dual = data.new_zeros(*data.shape[:2], self.dimensions, *data.shape[2:])
        if problem.start is not None:
            self.dual.copy_(problem.start / scale.unsqueeze(2))
            for axis in range(self.dimensions):
                self.dual[:, :, axis].select(2 + axis, -1).zero_()
            self.dual = self.project(self.dual)
        self.extrapolated = self.dual.clone()
        self.previous: Tensor | float = 0.0

    def project(self, field: Tensor) -> Tensor:
        if self.normal is None:
            shrink = (self.weight / (inner(field, field) + TINY).sqrt()).clamp_max(1)
            return shrink.unsqueeze(2) * field
        across = inner(self.normal, field).unsqueeze(2) * self.normal
        return self.weight.unsqueeze(2) * (field - across)

    def advance(self, first: int, last: int, active: Tensor) -> None:
        moving = per_sample(active, self.dual)
        for count in range(first, last):
            step, momentum = coefficients(count, self.dimensions)
            slope = gradient(self.data + divergence(self.extrapolated))
            dual = self.project(self.extrapolated.add(slope, alpha=step))
            dual = torch.where(moving, dual, self.dual)
            self.extrapolated = dual.add(dual - self.dual, alpha=momentum)
            self.dual = dual

    def gap(self) -> tuple[Tensor, Tensor]:
        """The duality gap and ``‖u‖²`` of each sample, both divided by its number of values."""
        image = self.data + divergence(self.dual)
        slope = gradient(image)
        weight = self.weight * (1 + GAP_ALLOWANCE * torch.finfo(image.dtype).eps)
        gap = weight * magnitude(slope) - inner(self.dual, slope)
        return _mean(gap) / image.shape[1], _mean(image.square())

    def measure(self) -> Tensor:
        if self.normal is None:
            return torch.fmin(*self.gap()).clamp_min(0).sqrt()
        image = self.data + divergence(self.dual)
        change = _mean((image - self.previous).square())
        self.previous = image
        return (change / _mean(image.square()).clamp_min(SMALLEST_SQUARE)).sqrt()

    def solve(self, checks: list[int], target: Tensor | None, keep_dual: bool) -> Solution:
        scale = self.problem.scale
        residual, iterations = run_checks(self.advance, self.measure, checks, target, scale)
        image = self.problem.data + divergence(self.dual) * per_sample(scale, self.data)
        dual = self.dual * per_sample(scale, self.dual) if keep_dual else None
        return Solution(image, dual, residual, iterations)


def solve(problem: Problem, checks: list[int], target: Tensor | None, keep_dual: bool) -> Solution:
    return Iteration(problem).solve(checks, target, keep_dual)


def _mean(batch: Tensor) -> Tensor:
    return batch.flatten(1).mean(1, dtype=torch.float64)
