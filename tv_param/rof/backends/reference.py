"""The iteration in plain torch. It runs on any device, and the fused back ends must match it."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from tv_param.devices import download, upload
from tv_param.rof.operators import divergence, gradient, grouped_inner, over_field, per_sample
from tv_param.rof.problem import (
    PROBE_STEP,
    SMALLEST_SQUARE,
    SOLVING,
    TINY,
    Array,
    ROFProblem,
    Solution,
    Summary,
    coefficients,
    derivative_coefficients,
    next_check,
)

#: The coefficients go to the device for at most this many iterations at a time.
_LONGEST_STRETCH = 256
#: On a CPU, samples of so many values go one at a time. None then waits for the slowest.
_LARGE_SAMPLE = 1 << 17


def summarise(*batches: Tensor) -> list[Summary]:
    figures = download(
        [
            figure
            for x in batches
            for figure in (*x.flatten(1).aminmax(dim=1), x.flatten(2).mean(2, dtype=torch.float64))
        ]
    )
    return [Summary._make(figures[first : first + 3]) for first in range(0, len(figures), 3)]


class Iteration:
    """Works on a normalised copy of a problem."""

    def __init__(self, problem: ROFProblem) -> None:
        self.problem, self.spacing = problem, problem.spacing
        self.data = data = problem.data
        axes = data.ndim - 2
        if problem.offset is not None:
            data = data - self._to_device(problem.offset).view(*data.shape[:2], *[1] * axes)
        self.scale = self._to_scale(problem.scale)
        self.data = data / self.scale
        self.weight = over_field(problem.weight, data) / self.scale.unsqueeze(2)
        self.normal: Tensor | None = None
        self.dual = data.new_zeros(*data.shape[:2], axes, *data.shape[2:])
        if problem.start is not None:
            self.dual.copy_(problem.start / self.scale.unsqueeze(2))
            for axis in range(axes):
                self.dual[:, :, axis].select(2 + axis, -1).zero_()
            self.dual = self._project(self.dual)
        if problem.incoming is not None:
            self._linearise()
            self.scale = self._to_scale(problem.incoming_scale)
            self.data = problem.incoming / self.scale
            self.dual.zero_()
        self.image = self.data.clone()
        # For a linear problem, u at each sample's last check.
        self.earlier = self.data if self.normal is None else torch.zeros_like(self.data)

    def _linearise(self) -> None:
        """Find the normal, and put the compliance in the place of the weight."""
        ascent = gradient(self._certified(), self.spacing).mul_(PROBE_STEP).add_(self.dual)
        length = (self._inner(ascent, ascent) + TINY).sqrt()
        self.normal = ascent.mul_((length > self.weight) / length)
        self.weight = (length - self.weight).clamp_min(0) / (PROBE_STEP * self.weight)

    def _certified(self) -> Tensor:
        return divergence(self.dual, self.spacing).add_(self.data)

    def _project(self, field: Tensor) -> Tensor:
        """In place."""
        if self.problem.boxed:
            return field.clamp_(-self.weight, self.weight)
        length = self._inner(field, field).add_(TINY).sqrt_()
        return field.mul_(torch.div(self.weight, length, out=length).clamp_max_(1))

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        return grouped_inner(first, second, True, self.problem.isotropic)

    def iterate(self, schedule: Tensor) -> None:
        """``schedule`` is ``(iterations, 2, B)``: θ and σ, which are zero for a stopped sample."""
        for friction, step in schedule:
            self.image.addcmul_(per_sample(friction, self.data), self._certified().sub_(self.image))
            step = per_sample(step, self.dual)
            field = gradient(self.image, self.spacing)
            torch.addcmul(self.dual, step, field, out=field)
            if self.normal is None:
                field = self._project(field)
            else:
                field -= self._inner(self.normal, field) * self.normal
                field /= 1 + step * self.weight
            # A sample that is alone gets here only while it runs.
            self.dual = field if len(step) == 1 else torch.where(step > 0, field, self.dual)

    def errors(self) -> tuple[Tensor, Tensor]:
        """The gap (for a linear problem, u's squared change) and ``‖u‖²``, for each value."""
        if self.normal is not None:
            return _mean((self.image - self.earlier).square()), _mean(self.image.square())
        image = self._certified()
        slope = gradient(image, self.spacing)
        weight = self.weight * self.problem.allowance
        gap = weight * self._inner(slope, slope).sqrt() - self._inner(self.dual, slope)
        return _mean(gap) * gap.shape[2] / image.shape[1], _mean(image.square())

    def solve(self, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
        residual, iterations = self._run_checks(limit, target)
        image, dual = self.results(keep_dual)
        return Solution(image=image, dual=dual, residual=residual, iterations=iterations)

    def results(self, keep_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and the dual of a ``Solution``."""
        if self.normal is not None:
            image = self.image * self.scale
            across = -self._inner(self.normal, gradient(image, self.spacing))
            return image, across[:, :, 0] if self.problem.isotropic else across
        image = self.problem.data + divergence(self.dual, self.spacing) * self.scale
        return image, self.dual * self.scale.unsqueeze(2) if keep_dual else None

    def _run_checks(self, limit: Array, target: Array | None) -> tuple[Array, Array]:
        """Iterate until every sample stops. Returns the residuals and the iteration counts."""
        linear, count = self.normal is not None, 0
        residual, last = np.zeros(len(limit)), np.zeros_like(limit)
        coming = limit if target is None else np.zeros_like(limit)
        stop = int(coming.min())
        while True:
            self._advance(count, stop, last, coming)
            if target is None:
                return residual, limit
            count, measured = stop, self._measure()
            due = coming == count
            if linear:
                chosen = per_sample(self._to_device(due), self.image) > 0
                self.earlier = torch.where(chosen, self.image, self.earlier)
            residual[due], last[due] = measured[due], count
            for sample in np.flatnonzero(due).tolist():
                now, goal = float(measured[sample]), float(target[sample])
                coming[sample] = next_check(count, now, goal, limit[sample], self.problem.stage)
            if coming.max() <= count:
                return residual, coming
            stop = int(coming[coming > count].min())

    def _advance(self, first: int, stop: int, last: Array, coming: Array) -> None:
        """Samples that lie between the same two checks share their coefficients."""
        spans, owners = np.unique(np.stack([last, coming], 1), axis=0, return_inverse=True)
        rule = partial(coefficients, stiffness=self.problem.stiffness)
        if (stage := self.problem.stage) != SOLVING:
            rule = partial(derivative_coefficients, stiffness=self.problem.stiffness, stage=stage)
        for start in range(first, stop, _LONGEST_STRETCH):
            table = [
                [rule(k, a, b) if k < b else (0, 0) for a, b in spans.tolist()]
                for k in range(start, min(stop, start + _LONGEST_STRETCH))
            ]
            self.iterate(self._to_device(np.array(table).transpose(0, 2, 1)[..., owners.ravel()]))

    def _measure(self) -> Array:
        error, square = _to_host(torch.stack(self.errors()))
        if self.normal is None:
            return np.sqrt(np.fmin(error, square).clip(0))
        with np.errstate(invalid="ignore"):
            return np.sqrt(error / square.clip(SMALLEST_SQUARE))

    def _to_scale(self, scale: Array | None) -> Tensor:
        values = self.data.new_ones(1) if scale is None else self._to_device(scale)
        return per_sample(values, self.data)

    def _to_device(self, values: Array) -> Tensor:
        return upload(torch.from_numpy(values).to(self.data.dtype), self.data.device)


def solve(problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    if len(limit) < 2 or not problem.data.is_cpu or problem.data[0].numel() < _LARGE_SAMPLE:
        return Iteration(problem).solve(limit, target, keep_dual)
    parts = [
        solve(problem.part(own), limit[own], None if target is None else target[own], keep_dual)
        for own in (slice(k, k + 1) for k in range(len(limit)))
    ]
    return Solution.joined(parts)


def _mean(batch: Tensor) -> Tensor:
    return batch.flatten(1).mean(1, dtype=torch.float64)


def _to_host(values: Tensor) -> Array:
    return values.numpy(force=True).astype(np.float64)
