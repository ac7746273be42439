"""One CPU kernel for every layer: a channels-last convolution, and what follows it."""

from enum import IntEnum
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils, types
from numba.extending import intrinsic

from tv_param.models.auto.network.elementary import log, sigmoid
from tv_param.models.auto.network.layers import WIDTH
from tv_param.rof.problem import Array
from tv_param.simd.compiler import inline, kernel
from tv_param.simd.packs import (
    FLUSH_SUBNORMALS,
    LANES,
    fma,
    load,
    maximum,
    splat,
    store,
    swap_float_mode,
)

_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
#: The sums of so many pixels and packs of channels stay in registers.
PIXELS, _PACKS = (8, 2) if "+avx512f" in _FEATURES else (6, 1)
#: So many pixels pass through all taps together, while a tap's weights are in the nearest cache.
STRIP = 48
#: The rows of ``grids``. Each has an array's start, and its steps by slice, row and pixel.
_SOURCE, _OTHER, _TARGET, _BASE, _ENERGY, _SCALE = range(6)


class Finish(IntEnum):
    """What becomes of a convolution's output y."""

    ADD = 0  # target = other + y
    ADD_RELU = 1  # target = other + max(y, 0)
    GATE = 2  # target = other · sigmoid(y)
    RESPOND = 3  # target = (other + y) · scale, and energy = base + log(1 + gain · target²)
    SQUARES = 4  # Each quarter of other · y² is summed into a pixel of a 2×2 block of target.


@intrinsic
def _accumulate(_: Any, sums: Any, source: Any, weights: Any, places: Any) -> Any:
    """``sums[p, :] += Σ_i source[p · step + i] · weights[i, :]`` for a block of pixels p.

    ``places`` has the first index into each of the three arrays, the step and the count of i.
    Numba has no loops that unroll over registers, so this one is written for LLVM.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *firsts, step, count = cgutils.unpack_tuple(builder, arguments[3])
        out, pixels, rows = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [first])
            for kind, array, first in zip(signature.args, arguments, firsts, strict=False)
        )
        vector, whole = ir.VectorType(ir.FloatType(), LANES), step.type
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
        )

        def pack_at(pointer: Any, offset: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [whole(offset)]), vector.as_pointer())

        def repeated(pointer: Any) -> Any:
            first = builder.insert_element(vector(None), builder.load(pointer), ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

        for start in range(0, WIDTH, _PACKS * LANES):
            channels = range(start, start + _PACKS * LANES, LANES)
            homes = [[pack_at(out, p * WIDTH + c) for c in channels] for p in range(PIXELS)]
            held = [
                [cgutils.alloca_once_value(builder, builder.load(home, align=4)) for home in row]
                for row in homes
            ]
            with cgutils.for_range(builder, count) as loop:
                row = builder.gep(rows, [builder.mul(loop.index, whole(WIDTH))])
                packs = [builder.load(pack_at(row, c), align=4) for c in channels]
                for p, slots in enumerate(held):
                    index = builder.add(loop.index, builder.mul(step, whole(p)))
                    value = repeated(builder.gep(pixels, [index]))
                    for pack, slot in zip(packs, slots, strict=True):
                        total = builder.call(multiply_add, [value, pack, builder.load(slot)])
                        builder.store(total, slot)
            for row, slots in zip(homes, held, strict=True):
                for home, slot in zip(row, slots, strict=True):
                    builder.store(builder.load(slot), home, align=4)
        return context.get_dummy_value()

    return types.none(sums, source, weights, places), emit


@inline
def _locate(grids: Array, grid: int, plane: int, row: int, column: int) -> tuple[int, int]:
    """The index of a pixel, and the step to the next."""
    step = grids[grid, 3]
    return grids[grid, 0] + plane * grids[grid, 1] + row * grids[grid, 2] + column * step, step


@kernel
def convolve(
    arrays: tuple[Array, ...],
    grids: Array,
    taps: Array,
    weights: Array,
    shape: tuple[int, int, int],
    finish: int,
    gain: float,
    first: int,
    last: int,
    sums: Array,
) -> None:
    """Compute the rows from ``first`` up to ``last``, which are counted through all slices.

    ``shape`` is the output's depth, height and width. ``weights`` holds the bias and then a row
    for each value that the taps read. A tap is a shift in slices, an offset within the source and
    a count of values. ``sums`` is room for a strip. The source may be read a block past its end.
    """
    source, other, target, base, energy, scale = arrays
    depth, height, width = shape
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    zero, one, gains = splat(sums, 0), splat(sums, 1), splat(sums, gain)
    for line in range(first, last):
        plane, row = line // height, line % height
        for left in range(0, width, STRIP):
            count = min(STRIP, width - left)
            for pixel in range(min(STRIP, count + PIXELS)):
                for channel in range(0, WIDTH, LANES):
                    store(sums, pixel * WIDTH + channel, load(weights, channel))
            used = WIDTH
            for tap in range(len(taps)):
                if 0 <= plane % depth + taps[tap, 0] < depth:
                    at, step = _locate(grids, _SOURCE, plane + taps[tap, 0], row, left)
                    for pixel in range(0, count, PIXELS):
                        start = at + pixel * step + taps[tap, 1]
                        places = pixel * WIDTH, start, used, step, taps[tap, 2]
                        _accumulate(sums, source, weights, places)  # type: ignore[call-arg]
                used += taps[tap, 2] * WIDTH

            reads, read_step = _locate(grids, _OTHER, plane, row, left)
            writes, write_step = _locate(grids, _TARGET, plane, row, left)
            bases, base_step = _locate(grids, _BASE, plane, row, left)
            energies, energy_step = _locate(grids, _ENERGY, plane, row, left)
            scales, scale_step = _locate(grids, _SCALE, plane, row, left)
            for pixel in range(count):
                for channel in range(0, WIDTH, LANES):
                    y = load(sums, pixel * WIDTH + channel)
                    x = load(other, reads + pixel * read_step + channel)
                    at = writes + pixel * write_step + channel
                    if finish == Finish.ADD:
                        store(target, at, x + y)
                    elif finish == Finish.ADD_RELU:
                        store(target, at, x + maximum(y, zero))
                    elif finish == Finish.GATE:
                        store(target, at, x * sigmoid(y))
                    elif finish == Finish.RESPOND:
                        y = (x + y) * splat(y, scale[scales + pixel * scale_step])
                        store(target, at, y)
                        own = log(fma(gains * y, y, one))
                        own += load(base, bases + pixel * base_step + channel)
                        store(energy, energies + pixel * energy_step + channel, own)
                    else:
                        store(sums, pixel * WIDTH + channel, x * y * y)
            if finish == Finish.SQUARES:
                for quarter in range(4 * count):
                    total = sums[quarter * (WIDTH // 4)]
                    for term in range(1, WIDTH // 4):
                        total += sums[quarter * (WIDTH // 4) + term]
                    at = writes + (quarter >> 2) * 2 + (quarter >> 1 & 1) * 2 * width
                    target[at + (quarter & 1)] += total
    swap_float_mode(mode)
