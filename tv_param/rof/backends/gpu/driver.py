"""Launches one kernel for each iteration. The host waits for the device only at a check."""

import math
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from tv_param.rof.backends.gpu import kernels
from tv_param.rof.backends.reference import Iteration
from tv_param.rof.problem import Array, ROFProblem, Solution, is_map

_TILE_PIXELS = 256
_NARROWEST, _WIDEST = 16, 64


class FusedIteration(Iteration):
    """The reference iteration with its two inner loops replaced."""

    def __init__(self, problem: ROFProblem) -> None:
        if not (problem.data.is_cuda or triton.knobs.runtime.interpret):
            raise ValueError(
                f"the triton back end takes CUDA tensors, and these are on {problem.data.device}"
            )
        super().__init__(problem)
        samples, channels, *space = self.data.shape
        depth, height, width = [1, *space][-3:]
        columns = min(_WIDEST, max(_NARROWEST, triton.next_power_of_2(width)))
        rows = _TILE_PIXELS // columns
        self.tiles = samples, depth * triton.cdiv(height, rows) * triton.cdiv(width, columns)
        self.geometry = {
            "depth": depth,
            "height": height,
            "width": width,
            "CHANNELS": channels,
            "AXES": len(space),
            "ROWS": rows,
            "COLUMNS": columns,
            "MAPPED": is_map(self.weight, self.data),
            "LINEAR": self.normal is not None,
            "ISOTROPIC": problem.isotropic,
        }

    def iterate(self, schedule: Tensor) -> None:
        normal = self.dual if self.normal is None else self.normal
        # Neighbouring tiles still read the old point, so the new one goes aside. A stopped sample
        # is not written, and so must be in both places.
        spare = self.image.clone(), self.dual.clone()
        for friction, step in schedule:
            point = self.image, self.dual
            self._launch(kernels.iterate, *point, *spare, normal, friction, step)
            (self.image, self.dual), spare = spare, point

    def errors(self) -> tuple[Tensor, Tensor]:
        # A slot for each tile: atomic sums would differ from run to run.
        sums = self.data.new_empty(2, *self.tiles, dtype=torch.float64)
        allowance = self.problem.allowance
        self._launch(kernels.sum_errors, self.image, self.earlier, self.dual, *sums, allowance)
        error, square = sums.sum(2) / self.data[0].numel()
        return error, square

    def _launch(self, kernel: Any, *arguments: Tensor | float) -> None:
        arguments = self.data, self.weight, *arguments, *self.problem.couplings
        with torch.cuda.device(self.data.device) if self.data.is_cuda else nullcontext():
            kernel[(math.prod(self.tiles),)](*arguments, **self.geometry)


def solve(problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    return FusedIteration(problem).solve(limit, target, keep_dual)
