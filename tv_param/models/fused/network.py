"""The layers of ``LearnedFeatures``, laid out for the fused kernel."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.models.fused.convolution import CHANNELS, PIXELS, Finish, Grid, Layer, convolve
from tv_param.rof.backends.threads import run_all, split_evenly

_PIXELS_PER_THREAD = 2048
#: Nothing writes the start of the memory, so this reads as zero everywhere.
_ZERO = Grid(0, 0, 0)


class _Workspace:
    """One block of memory for the padded image and the feature maps, which have zero borders."""

    def __init__(self, padded: np.ndarray) -> None:
        self.rows, self.columns = (size // 2 - 2 for size in padded.shape)
        self.fine: list[Grid] = []
        self.coarse: list[Grid] = []
        end = CHANNELS
        for grids, shrink, count in (self.fine, 1, 3), (self.coarse, 2, 2):
            row = (self.columns // shrink + 2) * CHANNELS
            for _ in range(count):
                grids.append(Grid(end + row + CHANNELS, row, CHANNELS))
                end += (self.rows // shrink + 2) * row
        self.image = Grid(end, padded.shape[1], 1)
        # A row's last block of pixels may read past its end.
        self.memory = _aligned_zeros(end + padded.size + 2 * PIXELS * CHANNELS)
        self.memory[end : end + padded.size] = padded.reshape(-1)

    def apply(
        self,
        kernel: np.ndarray,
        bias: Tensor | None,
        source: Grid,
        target: Grid,
        finish: Finish,
        other: Grid = _ZERO,
        gain: float = 0.0,
        coarse: bool = False,
    ) -> None:
        """Convolve with an ``(out, in, k, k)`` kernel: at stride 2 if k is even, else padded."""
        size = kernel.shape[2]
        weights = _aligned_zeros(size * size * kernel.shape[1] * CHANNELS).reshape(
            size, -1, CHANNELS
        )
        weights[..., : len(kernel)] = kernel.transpose(2, 3, 1, 0).reshape(size, -1, len(kernel))
        offsets = np.zeros(CHANNELS, np.float32) if bias is None else _array(bias)
        stride, margin = (1, size // 2) if size % 2 else (2, 0)
        corner = source.start - margin * (source.row + source.pixel)
        windows = Grid(corner, stride * source.row, stride * source.pixel)
        rows, columns = self.rows >> coarse, self.columns >> coarse
        places = windows, source.row, target, other, self.fine[1]
        layer = Layer(weights, offsets, *places, int(finish), gain, columns)
        threads = min(torch.get_num_threads(), rows * columns // _PIXELS_PER_THREAD)
        run_all([partial(self._run, layer, *span) for span in split_evenly(rows, threads)])

    def _run(self, layer: Layer, first: int, last: int) -> None:
        outputs = _aligned_zeros((layer.columns + PIXELS) * CHANNELS)
        convolve(self.memory, layer, first, last, outputs)


def run_network(network: Any, image: Tensor) -> Tensor:
    """``network``'s learned feature for one ``(H, W)`` float32 image."""
    height, width = image.shape
    space = _Workspace(np.pad(_array(image), [(2, 2 + -height % 4), (2, 2 + -width % 4)], "edge"))
    (responses, energy, gated), (coarse, spare) = space.fine, space.coarse

    def apply(layer: Any, *arguments: Any, **options: Any) -> None:
        space.apply(_array(layer.weight), layer.bias, *arguments, **options)

    space.apply(
        _array(network.first_filters()), None, space.image, responses, Finish.RESPOND, gain=1.0
    )
    apply(network.down, energy, coarse, Finish.ADD_RELU, coarse=True)
    for layer in network.context:
        apply(layer, coarse, spare, Finish.ADD_RELU, coarse, coarse=True)
        coarse, spare = spare, coarse
    for down, right in product(range(2), repeat=2):
        kernel = _array(network.up.weight)[:, :, down, right].T[..., None, None]
        part = Grid(
            energy.start + down * energy.row + right * CHANNELS, 2 * energy.row, 2 * CHANNELS
        )
        space.apply(kernel, network.up.bias, coarse, part, Finish.ADD, part, coarse=True)
    for index, (gate, layer) in enumerate(zip(network.gates, network.filters, strict=True)):
        apply(gate, energy, gated, Finish.GATE, responses)
        apply(layer, gated, responses, Finish.RESPOND, responses if index else _ZERO, gain=4.0)
    apply(network.mix, energy, energy, Finish.ADD_RELU, energy)
    # Each pixel's unused outputs are overwritten by the next pixel's, which packs the four.
    quarters = Grid(gated.start, gated.row, 4)
    apply(network.head, energy, quarters, Finish.ADD)

    rows = space.memory[gated.start :][: space.rows * gated.row].reshape(space.rows, -1)
    pairs = rows[:, : 4 * space.columns].view(np.uint64).reshape(space.rows, -1, 2)
    shuffled = np.ascontiguousarray(pairs.transpose(0, 2, 1)).view(np.float32)
    return torch.from_numpy(shuffled.reshape(2 * space.rows, -1)[:height, :width])


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()


def _aligned_zeros(size: int) -> np.ndarray:
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size]
