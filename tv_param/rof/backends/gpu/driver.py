"""Launches the kernels. The device decides when each sample stops, and the host only asks."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from tv_param.devices import upload
from tv_param.rof.backends.gpu import control, on_chip, streaming
from tv_param.rof.backends.reference import Iteration
from tv_param.rof.problem import Array, ROFProblem, Solution, is_map, next_check

SCALE, INCOMING_SCALE, LIMIT, TARGET, LAST, COMING, RESIDUAL, OFFSETS = control.COLUMNS
#: A tile on chip has at most so many channels, and so many bytes in each of its arrays. More would
#: not fit in the registers, except in a float32 solve of several channels that share one weight.
_MOST_CHANNELS, _TILE_BYTES = 4, 1 << 13
_SMALLEST_TILE, _BYTES_A_WARP, _MOST_WARPS = 16 * 16, 1 << 10, 8
#: Unless it is told that a thread may have all its registers, NVIDIA's assembler spills some.
OPTIONS = {} if torch.version.hip else {"maxnreg": 255}
#: The kernels count in 32 bits.
_MOST_ITERATIONS = 1 << 29


class Tiling(NamedTuple):
    """The block that one program keeps on chip. There are few kinds, whatever the image's size."""

    channels: int
    rows: int
    columns: int
    warps: int
    halo: int

    @classmethod
    def of(cls, shape: Sequence[int], itemsize: int, linear: bool, isotropic: bool) -> "Tiling":
        """For samples of the shape ``(channels, height, width)``."""
        channels, side = triton.next_power_of_2(shape[0]), triton.next_power_of_2(max(shape[1:]))
        if shape[1] == 1:  # Triton shifts a row within one warp, which must hold all of it.
            rows, pixels = 1, _BYTES_A_WARP // itemsize
        else:
            is_light = channels > 1 and isotropic and not linear and itemsize == 4
            room = _TILE_BYTES * (2 if is_light else 1)
            pixels = min(room // (channels * itemsize), max(_SMALLEST_TILE, side**2))
            rows = 1 << (pixels.bit_length() - 1) // 2
        return cls(
            channels=channels,
            rows=rows,
            columns=pixels // rows,
            warps=min(_MOST_WARPS, channels * pixels * itemsize // _BYTES_A_WARP),
            halo={1: pixels // 8, 16: 4}.get(rows, 6),
        )

    def number_in(self, height: int, width: int) -> int:
        """How many tiles one sample has."""
        sides = (height, self.rows), (width, self.columns)
        return math.prod(
            1 if n <= side else triton.cdiv(n, side - 2 * self.halo) for n, side in sides
        )


class OnChip:
    """Several iterations in each launch, for images and signals of a few channels."""

    def __init__(self, problem: ROFProblem, table: Tensor, keep_dual: bool) -> None:
        data, linear = problem.data, problem.incoming is not None
        samples, channels, height, width = data.shape
        tiling = Tiling.of(data.shape[1:], data.element_size(), linear, problem.isotropic)
        self.tiles = tiling.number_in(height, width)
        self.decides_itself = self.tiles == 1
        # The check spoils one more pixel of the halo, and so does finding the normal.
        self.most = tiling.halo - 1 - linear
        self.sums = table.new_empty(samples, self.tiles, 2)
        self.image, self.dual = torch.empty_like(data), None
        if linear:
            self.dual = data.new_empty(*problem.weight.shape[:-2], height, width)
        elif keep_dual:
            self.dual = data.new_empty(samples, channels, 2, height, width)
        # Neighbouring tiles still read the old point, so the new one goes aside. ``data`` stands in
        # for any array that the kernel will not touch.
        self.points = [(data, data)] * 2
        if not self.decides_itself:
            fields = (data.new_empty(samples, channels, 2, height, width) for _ in range(2))
            self.points = [(torch.empty_like(data), field) for field in fields]
        self.is_first = True
        self.arguments: dict[str, Any] = {
            "table": table,
            "sums": self.sums,
            "data": data,
            "weight": problem.weight,
            "start": data if problem.start is None else problem.start,
            "incoming": data if problem.incoming is None else problem.incoming,
            "earlier": torch.empty_like(data) if linear else data,
            "result": self.image,
            "result_dual": data if self.dual is None else self.dual,
            "along_x": problem.couplings[0],
            "along_y": problem.couplings[1],
            "allowance": problem.allowance,
            "channels": channels,
            "height": height,
            "width": width,
            "halo": tiling.halo,
            "mapped": int(problem.mapped),
            "has_start": int(problem.start is not None),
            "keeps_dual": int(self.dual is not None),
            "stage": problem.stage,
            "most": self.most,
            "CHANNELS": tiling.channels,
            "ROWS": tiling.rows,
            "COLUMNS": tiling.columns,
            "LINEAR": linear,
            "ISOTROPIC": problem.isotropic,
            "num_warps": tiling.warps,
            **OPTIONS,
        }

    def advance(self, length: int, measures: bool) -> None:
        """Take each sample to its next check, which is at most ``length`` iterations away."""
        starts = range(0, 1 if self.decides_itself else max(length, 1), self.most)
        for skipped in starts:
            (old_image, old_dual), (new_image, new_dual) = self.points
            on_chip.solve_tiles[(self.sums.shape[0] * self.tiles,)](
                old_image=old_image,
                old_dual=old_dual,
                new_image=new_image,
                new_dual=new_dual,
                skipped=skipped,
                is_first=int(self.is_first),
                is_last=int(skipped == starts[-1]),
                measures=int(measures),
                **self.arguments,
            )
            self.points, self.is_first = self.points[::-1], False

    def results(self) -> tuple[Tensor, Tensor | None]:
        return self.image, self.dual


class Streaming:
    """One iteration in each launch. A volume's halo, or many channels, would not fit on chip."""

    decides_itself = False

    def __init__(self, problem: ROFProblem, table: Tensor, keep_dual: bool) -> None:
        self.state, self.keep_dual = Iteration(problem), keep_dual
        state = self.state
        samples, channels, *space = state.data.shape
        depth, height, width = [1, *space][-3:]
        self.tiles = (
            depth * triton.cdiv(height, streaming.ROWS) * triton.cdiv(width, streaming.COLUMNS)
        )
        self.sums = table.new_empty(samples, self.tiles, 2)
        self.spare = torch.empty_like(state.image), torch.empty_like(state.dual)
        self.arguments: dict[str, Any] = {
            "data": state.data,
            "weight": state.weight,
            **dict(zip(("along_x", "along_y", "along_z"), problem.couplings, strict=True)),
            "channels": channels,
            "depth": depth,
            "height": height,
            "width": width,
            "SEVERAL": channels > 1,
            "AXES": len(space),
            "MAPPED": is_map(state.weight, state.data),
            "LINEAR": state.normal is not None,
            "ISOTROPIC": problem.isotropic,
            "num_warps": streaming.WARPS,
            **OPTIONS,
        }
        self.table = table

    def advance(self, length: int, measures: bool) -> None:
        state, programs = self.state, (self.sums.shape[0] * self.tiles,)
        for skipped in range(length):
            streaming.iterate[programs](
                table=self.table,
                image=state.image,
                dual=state.dual,
                new_image=self.spare[0],
                new_dual=self.spare[1],
                normal=state.data if state.normal is None else state.normal,
                stage=state.problem.stage,
                skipped=skipped,
                **self.arguments,
            )
            (state.image, state.dual), self.spare = self.spare, (state.image, state.dual)
        if measures:
            streaming.sum_errors[programs](
                image=state.image,
                earlier=state.earlier,
                dual=state.dual,
                sums=self.sums,
                allowance=state.problem.allowance,
                **self.arguments,
            )

    def results(self) -> tuple[Tensor, Tensor | None]:
        return self.state.results(self.keep_dual)


def solve(problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    data = problem.data
    if not (data.is_cuda or triton.knobs.runtime.interpret):
        raise ValueError(f"the triton back end takes CUDA tensors, and these are on {data.device}")
    limit = np.minimum(limit, _MOST_ITERATIONS)
    rows = _first_table(problem, limit, target)
    table = upload(torch.from_numpy(rows), data.device)
    fits = data.ndim == 4 and data.shape[1] <= _MOST_CHANNELS
    with torch.cuda.device(data.device) if data.is_cuda else nullcontext():
        engine = (OnChip if fits else Streaming)(problem, table, keep_dual)
        if target is None:
            engine.advance(int(limit.max()), measures=False)
        elif engine.decides_itself:
            engine.advance(0, measures=True)
            rows = table.numpy(force=True) if problem.reports else rows
        else:
            rows = _check_until_done(engine, problem, table, int(limit.max()))
    image, dual = engine.results()
    iterations = rows[:, COMING].astype(np.int64)
    return Solution(image=image, dual=dual, residual=rows[:, RESIDUAL], iterations=iterations)


def _first_table(problem: ROFProblem, limit: Array, target: Array | None) -> Array:
    rows = np.zeros((len(limit), OFFSETS + problem.data.shape[1]))
    rows[:, SCALE] = 1 if problem.scale is None else problem.scale
    rows[:, INCOMING_SCALE] = 1 if problem.incoming_scale is None else problem.incoming_scale
    rows[:, OFFSETS:] = 0 if problem.offset is None else problem.offset
    rows[:, LIMIT] = limit
    rows[:, COMING if target is None else TARGET] = limit if target is None else target
    return rows


def _check_until_done(
    engine: OnChip | Streaming, problem: ROFProblem, table: Tensor, limit: int
) -> Array:
    """The host waits once after each check but the first, to learn how far the next one is."""

    def check(length: int, is_first: bool = False) -> None:
        engine.advance(length, measures=True)
        control.decide[(len(table),)](
            table,
            engine.sums,
            values=float(problem.data[0].numel()),
            channels=problem.data.shape[1],
            tiles=engine.tiles,
            stage=problem.stage,
            is_first=int(is_first),
        )

    check(0, is_first=True)
    length = next_check(0, math.inf, 1.0, limit, problem.stage)
    while True:
        check(length)
        rows = table.numpy(force=True)
        if not (length := int((rows[:, COMING] - rows[:, LAST]).max())):
            return rows
