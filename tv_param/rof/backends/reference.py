"""The iteration in plain torch. It runs on any device, and the fused back ends must match it."""

import numpy as np
import torch
from torch import Tensor

from tv_param.rof.operators import divergence, gradient, inner, magnitude, per_sample
from tv_param.rof.problem import (
    GAP_ALLOWANCE,
    SMALLEST_SQUARE,
    TINY,
    Array,
    Problem,
    Solution,
    Summary,
    coefficients,
    run_checks,
)


def summarise(batch: Tensor) -> Summary:
    low, high = batch.flatten(1).aminmax(dim=1)
    mean = batch.flatten(2).mean(2, dtype=torch.float64)
    return Summary(_to_host(low), _to_host(high), _to_host(mean))


class Iteration:
    """FISTA on a normalised copy of a problem. Subclasses replace ``iterate`` and ``errors``."""

    def __init__(self, problem: Problem) -> None:
        data, self.normal = problem.data, problem.normal
        self.problem, self.spacing = problem, problem.spacing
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
        self.previous = data.new_zeros(0 if self.normal is None else data.shape)

    def project(self, field: Tensor) -> Tensor:
        if self.normal is None:
            shrink = (self.weight / (inner(field, field) + TINY).sqrt()).clamp_max(1)
            return shrink.unsqueeze(2) * field
        across = inner(self.normal, field).unsqueeze(2) * self.normal
        return self.weight.unsqueeze(2) * (field - across)

    def iterate(self, first: int, last: int, active: Tensor) -> None:
        moving = per_sample(active, self.dual)
        for count in range(first, last):
            step, momentum = coefficients(count, self.problem.stiffness)
            slope = gradient(self.data + divergence(self.extrapolated, self.spacing), self.spacing)
            dual = self.project(self.extrapolated.add(slope, alpha=step))
            dual = torch.where(moving, dual, self.dual)
            self.extrapolated = dual.add(dual - self.dual, alpha=momentum)
            self.dual = dual

    def errors(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """The gap (for a linear problem, u's squared change) and ``‖u‖²``, for each value.

        Only the results of active samples count.
        """
        image = self.data + divergence(self.dual, self.spacing)
        if self.normal is not None:
            change = image - self.previous
            self.previous = torch.where(per_sample(active, image), image, self.previous)
            return _mean(change.square()), _mean(image.square())
        slope = gradient(image, self.spacing)
        weight = self.weight * (1 + GAP_ALLOWANCE * torch.finfo(image.dtype).eps)
        gap = weight * magnitude(slope) - inner(self.dual, slope)
        return _mean(gap) / image.shape[1], _mean(image.square())

    def solve(self, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
        scale, linear = self.problem.scale, self.normal is not None
        stopped = run_checks(self._advance, self._measure, limit, target, linear)
        change = divergence(self.dual, self.spacing)
        image = self.problem.data + change * per_sample(scale, self.data)
        dual = self.dual * per_sample(scale, self.dual) if keep_dual else None
        return Solution(image, dual, *stopped)

    def _advance(self, first: int, last: int, running: Array) -> None:
        self.iterate(first, last, self._to_device(running))

    def _measure(self, due: Array) -> Array:
        error, square = _to_host(torch.stack(self.errors(self._to_device(due))))
        if self.normal is None:
            return np.sqrt(np.fmin(error, square).clip(0))
        with np.errstate(invalid="ignore"):
            return np.sqrt(error / square.clip(SMALLEST_SQUARE))

    def _to_device(self, mask: Array) -> Tensor:
        # A copy from the host would wait for the device, which a run without checks never does.
        if mask.all():
            return self.data.new_ones(len(mask), dtype=torch.bool)
        return torch.tensor(mask, device=self.data.device)


def solve(problem: Problem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    return Iteration(problem).solve(limit, target, keep_dual)


def _mean(batch: Tensor) -> Tensor:
    return batch.flatten(1).mean(1, dtype=torch.float64)


def _to_host(values: Tensor) -> Array:
    return values.numpy(force=True).astype(np.float64)
