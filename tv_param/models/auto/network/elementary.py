"""The logarithm and the logistic function on float32 packs, to about 1e-7."""

import math
from typing import Any

from llvmlite import ir

from tv_param.simd.compiler import inline
from tv_param.simd.packs import LANES, fma, instruction, maximum, minimum, splat

_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS = _INTEGERS([23] * LANES)
_BITS_OF_ROOT_HALF = _INTEGERS([0x3F3504F3] * LANES)
#: Adding this rounds a float32 to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2**23


@instruction(lambda a, b: a)
def _divide(context: Any, builder: Any, kinds: Any, a: Any, b: Any) -> Any:
    return builder.fdiv(a, b)


@instruction(lambda pack: pack)
def _exponent(context: Any, builder: Any, kinds: Any, pack: Any) -> Any:
    """The whole number e for which ``pack / 2^e`` lies between √½ and √2."""
    bits = builder.sub(builder.bitcast(pack, _INTEGERS), _BITS_OF_ROOT_HALF)
    return builder.sitofp(builder.ashr(bits, _MANTISSA_BITS), pack.type)


@instruction(lambda pack, exponent: pack)
def _times_two_to(context: Any, builder: Any, kinds: Any, pack: Any, exponent: Any) -> Any:
    shift = builder.shl(builder.fptosi(exponent, _INTEGERS), _MANTISSA_BITS)
    return builder.bitcast(builder.add(builder.bitcast(pack, _INTEGERS), shift), pack.type)


@inline
def log(x: Any) -> Any:
    """For positive x, by the series of ``2 artanh((m − 1) / (m + 1))``."""
    one, exponent = splat(x, 1), _exponent(x)
    mantissa = _times_two_to(x, splat(x, 0) - exponent)
    ratio = _divide(mantissa - one, mantissa + one)
    series = splat(x, 2 / 7)
    for coefficient in (2 / 5, 2 / 3, 2.0):
        series = fma(series, ratio * ratio, splat(x, coefficient))
    return fma(exponent, splat(x, math.log(2)), series * ratio)


@inline
def sigmoid(x: Any) -> Any:
    power = minimum(maximum(splat(x, 0) - x, splat(x, -30)), splat(x, 30))
    exponent = fma(power, splat(x, 1 / math.log(2)), splat(x, _ROUNDER)) - splat(x, _ROUNDER)
    rest = fma(exponent, splat(x, -math.log(2)), power)
    series = splat(x, 1 / 720)
    for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = fma(series, rest, splat(x, coefficient))
    return _divide(splat(x, 1), splat(x, 1) + _times_two_to(series, exponent))
