"""The layers for float32 on the CPU without gradients, each in one pass over its maps.

Between passes there is only NumPy, without its matrix products. The threads of torch and of BLAS
spin for some milliseconds after any work, however small, and would take cores from the kernel's.
"""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.models.auto.network.kernel import STRIP, Finish, convolve
from tv_param.models.auto.network.layers import FIRST_GAIN, LATER_GAIN, WIDTH, Filter
from tv_param.models.auto.network.product import PIXELS
from tv_param.models.auto.network.winograd import AT_POINTS, ROOM, TILE
from tv_param.rof.problem import Array
from tv_param.simd.pages import keep_freed_pages
from tv_param.simd.threads import run_all, split_evenly
from tv_param.torch_state import is_traced

#: A thread takes about this many entries of a map at a time.
_ENTRIES_A_PART = 2048


class FlatMap(NamedTuple):
    """Where the entries of a map lie in a flat array."""

    values: Array
    start: int = 0
    plane: int = 0
    row: int = 0
    pixel: int = 0
    shape: tuple[int, int, int] = (0, 0, 0)  # slices, rows, columns


class _Convolution(NamedTuple):
    """As ``convolve`` takes it."""

    source: FlatMap  # with an entry for each output
    taps: list[tuple[int, int, int]]
    weights: Array
    tiled: Array = np.empty(0, np.float32)


class _KernelPass(NamedTuple):
    convolution: _Convolution
    other: FlatMap
    target: FlatMap


_ZERO, _ONE = FlatMap(np.zeros(WIDTH, np.float32)), FlatMap(np.ones(1, np.float32))


class FusedLayers:
    """As ``TorchLayers``, to about 1e-6. Maps have a border of zeros."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        keep_freed_pages()

    @staticmethod
    def suit(*tensors: Tensor) -> bool:
        """Whether they can stand in for torch, given the network's inputs and parameters."""
        if is_traced():
            return False
        learning = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        plain = all(x.is_cpu and x.dtype == torch.float32 for x in tensors)
        return plain and not learning and not torch.jit.is_tracing()

    def constant(self, values: Tensor) -> FlatMap:
        return FlatMap(_flat(values), plane=WIDTH)

    def filter(
        self, image: Tensor, weight: Tensor, unit: Tensor | None, energy: FlatMap | None
    ) -> tuple[FlatMap, FlatMap]:
        height, width, channels = image.shape[2:]
        # The rows below the last are slack for the kernel's last block.
        margins = (0, 0), (2, 2 + -(-2 * PIXELS // width)), (2, 2), (0, 0)
        padded = np.pad(image.numpy(force=True).reshape(-1, *image.shape[2:]), margins, "edge")
        row, shape = (width + 4) * channels, (len(padded), height // 2, width // 2)
        source = FlatMap(
            values=padded.reshape(-1),
            start=0,
            plane=padded[0].size,
            row=2 * row,
            pixel=2 * channels,
        )
        taps = [(0, k * row, 6 * channels) for k in range(6)]
        response, total = _new_map(shape), _new_map(shape)
        scales = (
            _ONE
            if unit is None
            else FlatMap(
                values=1 / _flat(unit), start=0, plane=shape[1] * shape[2], row=shape[2], pixel=1
            )
        )
        job = _KernelPass(
            convolution=_Convolution(source=source, taps=taps, weights=_pack(None, weight)),
            other=_ZERO,
            target=response,
        )
        self._run([job], shape, Finish.RESPOND, FIRST_GAIN, (energy or _ZERO, total, scales))
        return response, total

    def add_relu(self, onto: FlatMap, source: FlatMap, layer: Filter) -> FlatMap:
        target = _new_map(onto.shape) if source is onto else onto
        self._run(
            [_KernelPass(convolution=_posed(source, layer), other=onto, target=target)],
            onto.shape,
            Finish.ADD_RELU,
        )
        return target

    def add_doubled(self, onto: FlatMap, source: FlatMap, layer: Filter) -> FlatMap:
        jobs = []
        for down, right in product(range(2), repeat=2):
            start = onto.start + down * onto.row + right * WIDTH
            part = FlatMap(
                values=onto.values, start=start, plane=onto.plane, row=2 * onto.row, pixel=2 * WIDTH
            )
            weights = _pack(layer.bias, layer.weight[:, :, down, right].T[..., None, None])
            jobs.append(
                _KernelPass(
                    convolution=_Convolution(source=source, taps=[(0, 0, WIDTH)], weights=weights),
                    other=part,
                    target=part,
                )
            )
        self._run(jobs, source.shape, Finish.ADD)
        return onto

    def gate(self, response: FlatMap, energy: FlatMap, layer: Filter) -> FlatMap:
        target = _new_map(response.shape)
        self._run(
            [_KernelPass(convolution=_posed(energy, layer), other=response, target=target)],
            target.shape,
            Finish.GATE,
        )
        return target

    def respond(
        self, onto: FlatMap | None, energy: FlatMap, source: FlatMap, layer: Filter
    ) -> tuple[FlatMap, FlatMap]:
        target = onto or _new_map(source.shape)
        job = _KernelPass(convolution=_posed(source, layer), other=onto or _ZERO, target=target)
        self._run([job], source.shape, Finish.RESPOND, LATER_GAIN, (energy, energy, _ONE))
        return target, energy

    def squares(
        self, source: FlatMap, weight: Tensor, bias: Tensor, factors: Tensor, scale: Tensor
    ) -> Tensor:
        count, height, width = source.shape
        result = np.zeros((len(weight), count, 2 * height, 2 * width), np.float32)
        # A pass takes a quarter of WIDTH terms. Those that rounding hides are not worth another.
        sizes, jobs = np.abs(_flat(factors)), []
        order = np.argsort(-sizes)
        firsts = range(0, np.count_nonzero(sizes > 1e-6 * sizes.max()), WIDTH // 4)
        for head, first in product(range(len(weight)), firsts):
            target = FlatMap(
                values=result[head].reshape(-1), plane=4 * height * width, row=4 * width, pixel=2
            )
            rows, offsets, own = (
                _terms(x, order[first : first + WIDTH // 4])
                for x in (weight[head], bias[head], factors.expand(4, -1))
            )
            weights = _pack(offsets, rows.view(WIDTH, WIDTH, 1, 1))
            convolution = _Convolution(source=source, taps=[(0, 0, WIDTH)], weights=weights)
            jobs.append(
                _KernelPass(convolution=convolution, other=FlatMap(_flat(own)), target=target)
            )
        scales = FlatMap(values=_flat(scale), start=0, plane=height * width, row=width, pixel=1)
        self._run(jobs, source.shape, Finish.SQUARES, energy=(_ZERO, _ZERO, scales))
        return torch.from_numpy(result.clip(0, None, result) if factors.min() < 0 else result)

    def dot(self, source: FlatMap, weight: Tensor, bias: Tensor) -> Tensor:
        count, height, width = source.shape
        framed = source.values[: count * source.plane].reshape(count, height + 2, width + 2, WIDTH)
        return (torch.from_numpy(framed) @ weight)[:, 1:-1, 1:-1] + bias

    def _run(
        self,
        jobs: list[_KernelPass],
        shape: tuple[int, int, int],
        finish: Finish,
        gain: float = 0.0,
        energy: tuple[FlatMap, FlatMap, FlatMap] = (_ZERO, _ZERO, _ONE),
    ) -> None:
        """``energy`` has the kernel's base, energy and scale."""
        calls = []
        for (source, taps, *weights), other, target in jobs:
            grids = source, other, target, *energy
            arrays = tuple(grid.values for grid in grids)
            steps = np.array([grid[1:5] for grid in grids], np.int64)
            tables = steps, np.array(taps, np.int64).reshape(-1, 3)
            settings = (self.depth, *shape[1:]), int(finish), gain
            calls.append(partial(convolve, arrays, *tables, *weights, *settings))

        # Cores differ in speed, so each thread takes a part when it has done the last.
        count = math.prod(shape) // _ENTRIES_A_PART
        parts = iter(split_evenly(shape[0] * -(-shape[1] // TILE), count))

        def work() -> None:
            sums, room = _aligned(TILE * STRIP * WIDTH), _aligned(ROOM)
            for first, last in parts:
                for call in calls:
                    call(first, last, sums, room)

        run_all([work] * max(1, min(torch.get_num_threads(), count)))


def _posed(source: FlatMap, layer: Filter) -> _Convolution:
    weight, side = layer.weight, layer.weight.shape[2]
    taps, parts = [], []
    if layer.across is not None:
        weight = weight + functional.pad(layer.across[:, :, 1:2], [side // 2] * 4)
        taps, parts = [(-1, 0, WIDTH), (1, 0, WIDTH)], [layer.across[:, :, ::2]]
    if side == 3:
        nine = weight.numpy(force=True).transpose(2, 3, 1, 0).reshape(9, -1)
        tiled = _aligned(36 * WIDTH**2).reshape(36, -1)
        np.einsum("pk,kw->pw", AT_POINTS, nine, out=tiled)
        return _Convolution(
            source=source, taps=taps, weights=_pack(layer.bias, *parts), tiled=tiled.reshape(-1)
        )
    # The windows of the other filters lie side by side.
    windows = source._replace(row=side * source.row, pixel=side * WIDTH)
    taps += [(0, k * source.row, side * WIDTH) for k in range(side)]
    return _Convolution(source=windows, taps=taps, weights=_pack(layer.bias, *parts, weight))


def _terms(values: Tensor, chosen: Array) -> Tensor:
    """The chosen ones of ``(4, K, ...)``, and zeros up to a quarter of WIDTH."""
    terms = np.zeros((4, WIDTH // 4, *values.shape[2:]), np.float32)
    terms[:, : len(chosen)] = values.numpy(force=True)[:, chosen]
    return torch.from_numpy(terms)


def _pack(bias: Tensor | None, *weights: Tensor) -> Array:
    """The bias, and then the ``(WIDTH, in, rows, columns)`` weights in the order of reading."""
    parts = [_ZERO.values if bias is None else _flat(bias)]
    parts += [weight.numpy(force=True).transpose(2, 3, 1, 0).reshape(-1) for weight in weights]
    return np.concatenate(parts, out=_aligned(sum(part.size for part in parts)))


def _new_map(shape: tuple[int, int, int]) -> FlatMap:
    count, height, width = shape
    row = (width + 2) * WIDTH
    size = count * (height + 2) * row
    values = _aligned(size + 2 * PIXELS * WIDTH)
    framed = values[:size].reshape(count, height + 2, width + 2, WIDTH)
    framed[:, :: height + 1] = framed[:, :, :: width + 1] = values[size:] = 0
    return FlatMap(
        values=values,
        start=row + WIDTH,
        plane=(height + 2) * row,
        row=row,
        pixel=WIDTH,
        shape=shape,
    )


def _flat(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy(force=True).reshape(-1)


def _aligned(size: int) -> Array:
    """Uninitialised values that start a cache line."""
    memory = np.empty(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size]
