"""The matrix product within every layer, for a block of pixels that fills the registers."""

from itertools import chain
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils, types
from numba.extending import intrinsic

from tv_param.models.auto.network.layers import WIDTH
from tv_param.simd.packs import LANES

_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
#: The sums of so many pixels and packs of channels stay in registers.
PIXELS, _PACKS = (8, 2) if "+avx512f" in _FEATURES else (6, 1)


@intrinsic
def accumulate(_: Any, sums: Any, source: Any, weights: Any, places: Any) -> Any:
    """``sums[p, :] += Σ_i source[p · step + i] · weights[i, :]`` for a block of pixels p.

    ``places`` has the first index into each of the three arrays, the step, the count of i, and 0
    if the sums start from zero.
    Numba has no loops that unroll over registers, so this one is written for LLVM.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *firsts, step, count, adds = cgutils.unpack_tuple(builder, arguments[3])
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
            held = [[cgutils.alloca_once(builder, vector) for _ in row] for row in homes]
            pairs = list(zip(chain(*homes), chain(*held), strict=True))
            for _, slot in pairs:
                builder.store(vector(None), slot)
            with builder.if_then(cgutils.is_not_null(builder, adds)):
                for home, slot in pairs:
                    builder.store(builder.load(home, align=4), slot)
            with cgutils.for_range(builder, count) as loop:
                row = builder.gep(rows, [builder.mul(loop.index, whole(WIDTH))])
                packs = [builder.load(pack_at(row, c), align=4) for c in channels]
                for p, slots in enumerate(held):
                    index = builder.add(loop.index, builder.mul(step, whole(p)))
                    value = repeated(builder.gep(pixels, [index]))
                    for pack, slot in zip(packs, slots, strict=True):
                        total = builder.call(multiply_add, [value, pack, builder.load(slot)])
                        builder.store(total, slot)
            for home, slot in pairs:
                builder.store(builder.load(slot), home, align=4)
        return context.get_dummy_value()

    return types.none(sums, source, weights, places), emit
