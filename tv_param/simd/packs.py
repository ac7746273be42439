"""Packs of 16 floats as a Numba type.

LLVM's loop vectoriser gives up on stencils over arrays that may alias, and keeps to half the
register width on AVX-512. A pack is an LLVM vector, which lowers to whatever the processor has.
Packs support ``+``, ``-``, ``*`` and ``/``. No operation is reordered, so a value does not depend
on the kernel that it is inlined into.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from tv_param.simd.compiler import INLINE_OPTIONS, inline

LANES = 16
#: For ``swap_float_mode``: the default mode, but subnormal numbers count as zero.
FLUSH_SUBNORMALS = 0x9FC0
_INT32 = ir.IntType(32)


class Pack(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Pack({dtype})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        element = manager.lookup(pack.dtype).get_value_type()
        super().__init__(manager, pack, ir.VectorType(element, LANES))


def instruction(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a Numba function of ``emit(context, builder, argument_types, *arguments)``.

    ``result`` maps the argument types to the result's type, and fixes the number of arguments.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                value = emit(context, builder, signature.args, *arguments)
                return context.get_dummy_value() if value is None else value

            return result(*kinds)(*kinds), generate

        # Numba reads the arity from the signature.
        by_arity: list[Callable[..., Any]] = [
            lambda context, a: typed(a),
            lambda context, a, b: typed(a, b),
            lambda context, a, b, c: typed(a, b, c),
        ]
        return intrinsic(by_arity[result.__code__.co_argcount - 1])

    return decorate


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Pack(kind.dtype))
    return builder.bitcast(builder.gep(data, [index], inbounds=True), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, LANES)(list(lanes)))


def _call(builder: Any, name: str, *packs: Any, fastmath: tuple[str, ...] = ()) -> Any:
    vector = packs[0].type
    signature = ir.FunctionType(vector, [vector] * len(packs))
    symbol = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, signature, symbol)
    return builder.call(function, packs, fastmath=fastmath)


@instruction(lambda array, index: Pack(array.dtype))
def load(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    """The 16 values from ``array``'s flat ``index`` on. Bounds are not checked."""
    return builder.load(_address(context, builder, kinds[0], array, index), align=1)


@instruction(lambda array, index, pack: types.none)
def store(context: Any, builder: Any, kinds: Any, array: Any, index: Any, pack: Any) -> None:
    builder.store(pack, _address(context, builder, kinds[0], array, index), align=1)


@instruction(lambda array, index: types.none)
def prefetch(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> None:
    """Start fetching the cache line at a flat index, which may lie outside the array."""
    data = context.make_array(kinds[0])(context, builder, array).data
    address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
    arguments = [address, _INT32(0), _INT32(3), _INT32(1)]  # read, keep near, data
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, arguments)


@instruction(lambda like, value: Pack(like.dtype))
def splat(context: Any, builder: Any, kinds: Any, like: Any, value: Any) -> Any:
    """``value`` in every lane, in the precision of the array or pack ``like``."""
    scalar = context.cast(builder, value, kinds[1], kinds[0].dtype)
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * LANES)


@instruction(lambda pack, index: pack.dtype)
def lane(context: Any, builder: Any, kinds: Any, pack: Any, index: Any) -> Any:
    return builder.extract_element(pack, index)


@instruction(lambda pack, index, value: pack)
def with_lane(context: Any, builder: Any, kinds: Any, pack: Any, index: Any, value: Any) -> Any:
    return builder.insert_element(pack, value, index)


@instruction(lambda pack, following: pack)
def next_lanes(context: Any, builder: Any, kinds: Any, pack: Any, following: Any) -> Any:
    """Each lane's right-hand neighbour."""
    return _shuffle(builder, pack, following, range(1, LANES + 1))


@instruction(lambda preceding, pack: pack)
def previous_lanes(context: Any, builder: Any, kinds: Any, preceding: Any, pack: Any) -> Any:
    """Each lane's left-hand neighbour."""
    return _shuffle(builder, preceding, pack, range(LANES - 1, 2 * LANES - 1))


@instruction(lambda bits, pack: pack)
def masked(context: Any, builder: Any, kinds: Any, bits: Any, pack: Any) -> Any:
    """Zero the lanes whose bit in the ``uint16`` is clear."""
    mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
    return builder.select(mask, pack, pack.type(None))


@instruction(lambda test, pack: pack)
def where_positive(context: Any, builder: Any, kinds: Any, test: Any, pack: Any) -> Any:
    """Zero the lanes in which ``test`` is not above zero."""
    return builder.select(builder.fcmp_ordered(">", test, test.type(None)), pack, pack.type(None))


@instruction(lambda a, b, c: a)
def fma(context: Any, builder: Any, kinds: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return _call(builder, "fmuladd", a, b, c)


@instruction(lambda a, b: a)
def minimum(context: Any, builder: Any, kinds: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@instruction(lambda a, b: a)
def maximum(context: Any, builder: Any, kinds: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@instruction(lambda pack: pack)
def sqrt(context: Any, builder: Any, kinds: Any, pack: Any) -> Any:
    return _call(builder, "sqrt", pack)


@instruction(lambda a, b: a)
def over_sqrt(context: Any, builder: Any, kinds: Any, a: Any, b: Any) -> Any:
    """``a / sqrt(b)`` for ``b > 0``, to a few ulp, by the processor's reciprocal root."""
    root = _call(builder, "sqrt", b, fastmath=("fast",))
    return builder.fdiv(a, root, flags=("fast",))


@instruction(lambda pack: Pack(types.float64))
def widen(context: Any, builder: Any, kinds: Any, pack: Any) -> Any:
    """The pack in float64, for sums."""
    return builder.fpext(pack, ir.VectorType(ir.DoubleType(), LANES))


@instruction(lambda value: types.boolean)
def given(context: Any, builder: Any, kinds: Any, value: Any) -> Any:
    """``value is not None`` as a compile-time constant: the other branch costs nothing."""
    return ir.IntType(1)(not isinstance(kinds[0], types.NoneType))


@instruction(lambda flags: types.int32)
def swap_float_mode(context: Any, builder: Any, kinds: Any, flags: Any) -> Any:
    """Set this thread's x86 control register and return what it held. Elsewhere, do nothing."""
    if not binding.get_process_triple().startswith("x86_64"):
        return _INT32(0)
    slot = cgutils.alloca_once(builder, _INT32)
    address = builder.bitcast(slot, cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type])
    read, write = (
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}mxcsr")
        for name in ("st", "ld")
    )
    builder.call(read, [address])
    before = builder.load(slot)
    builder.store(context.cast(builder, flags, kinds[0], types.int32), slot)
    builder.call(write, [address])
    return before


def _define_arithmetic(symbols: tuple[Any, Any], name: str) -> None:
    @instruction(lambda a, b: a)
    def apply(context: Any, builder: Any, kinds: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(a, b)

    def select(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's.
        return (lambda a, b: apply(a, b)) if isinstance(a, Pack) and a == b else None

    for symbol in symbols:
        overload(symbol, jit_options=INLINE_OPTIONS)(select)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv, operator.itruediv), "fdiv")


@inline
def total(pack: Any) -> float:
    """The sum of the lanes."""
    result = 0.0
    for index in range(LANES):
        result += lane(pack, index)
    return result


@inline
def load_some(array: Any, index: int, count: int) -> Any:
    """Like ``load``, but reads at most ``count`` values of a 1-D array and fills up with zeros."""
    if count >= LANES:
        return load(array, index)
    pack = splat(array, 0)
    for offset in range(count):
        pack = with_lane(pack, offset, array[index + offset])
    return pack


@inline
def store_some(array: Any, index: int, count: int, pack: Any) -> None:
    """Like ``store``, but writes at most ``count`` values of a 1-D array."""
    if count >= LANES:
        store(array, index, pack)
    else:
        for offset in range(count):
            array[index + offset] = lane(pack, offset)
