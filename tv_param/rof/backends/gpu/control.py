# mypy: allow-untyped-defs
"""The schedule and the stopping rule of ``rof/problem.py`` in Triton, so that no host need steer.

Each sample has a row in one float64 table. Between two checks the table does not change.
Triton reads annotations as types of its own, so most arguments have none.
"""

import triton
import triton.language as tl

from tv_param.rof import problem

#: The columns of the table. The channels' offsets follow them.
COLUMNS = range(8)
SCALE, INCOMING_SCALE, LIMIT, TARGET, LAST, COMING, RESIDUAL, OFFSETS = map(tl.constexpr, COLUMNS)

_POLISHING, _LINEAR = tl.constexpr(problem.POLISHING), tl.constexpr(problem.LINEAR)
_FIRST_POLISH = tl.constexpr(problem.FIRST_POLISH)
_SMALLEST_SQUARE = tl.constexpr(problem.SMALLEST_SQUARE)
_SUMS_AT_ONCE = tl.constexpr(256)


@triton.jit
def read_count(row, column: tl.constexpr):
    return tl.load(row + column).to(tl.int32)


@triton.jit
def coefficients(count, first, last, stiffness, stage):
    """θ and σ, in the type of ``stiffness``."""
    done, left = count.to(stiffness.dtype), (last - count).to(stiffness.dtype)
    # These are 1 / θ of this iteration and of the next.
    before, after = (done + 3) / 3, (done + 4) / 3
    if stage == _POLISHING:
        before, after = left + 1, left
    elif stage != _LINEAR:
        before, after = tl.minimum(before, (left + 2) / 2), tl.minimum(after, (left + 1) / 2)
    before = tl.where((count == first) & (stage != _LINEAR), 1, before)
    return 1 / before, (18 * after - 9) / (20 * stiffness)


@triton.jit
def _exactly(value: tl.constexpr):
    """A plain number would be rounded to float32."""
    return tl.full((), value, tl.float64)


@triton.jit
def to_residual(error, square, values, stage):
    """From a sample's two sums, over so many values."""
    error, square = error / values, square / values
    relative = error / tl.maximum(square, _exactly(_SMALLEST_SQUARE))
    absolute = tl.maximum(tl.minimum(error, square), 0)
    return tl.sqrt(tl.where(stage == _LINEAR, relative, absolute))


@triton.jit
def next_check(count, residual, target, limit, stage):
    excess = tl.minimum(tl.maximum(residual, target) / 1e30, target) / target * 1e30
    ratio = tl.maximum(_exactly(1.2), _exactly(1.1) * tl.exp(_exactly(0.7) * tl.log(excess)))
    growth = tl.log(tl.where(stage == _LINEAR, _exactly(1.3), ratio))
    ratio = tl.exp(growth / tl.ceil(growth / tl.log(_exactly(3.0))))
    # The margin keeps the rounding of exp and log from moving a whole product up.
    later = 4 * tl.ceil(count.to(tl.float64) * ratio / 4 - _exactly(1e-9))
    soon = tl.where(excess > 40, 20, tl.where(excess > 2, 16, 8))
    soon = tl.where(stage == _POLISHING, _FIRST_POLISH, soon).to(tl.float64)
    coming = tl.minimum(limit.to(tl.float64), tl.where(count == 0, soon, later)).to(tl.int32)
    return tl.where(residual > target, coming, count)


@triton.jit
def record_check(row, count, error, square, values, stage):
    """Write a sample's residual and its next check, and return the latter."""
    residual = to_residual(error, square, values, stage)
    coming = next_check(count, residual, tl.load(row + TARGET), read_count(row, LIMIT), stage)
    tl.store(row + RESIDUAL, residual)
    tl.store(row + LAST, count.to(tl.float64))
    tl.store(row + COMING, coming.to(tl.float64))
    return coming


@triton.jit(do_not_specialize=["channels", "tiles", "stage", "is_first"])
def decide(table, sums, values: tl.float64, channels, tiles, stage, is_first):
    """A program adds the sums of one sample's tiles, in a fixed order, and sets its next check."""
    sample = tl.program_id(0).to(tl.int64)
    row = table + sample * (OFFSETS + channels)
    count = read_count(row, COMING)
    if (is_first != 0) | (count > read_count(row, LAST)):
        errors = tl.zeros((_SUMS_AT_ONCE,), tl.float64)
        squares = tl.zeros((_SUMS_AT_ONCE,), tl.float64)
        first = 0 * tiles
        while first < tiles:
            tile = first + tl.arange(0, _SUMS_AT_ONCE)
            slots = sums + 2 * (sample * tiles + tile)
            errors += tl.load(slots, tile < tiles, 0.0)
            squares += tl.load(slots + 1, tile < tiles, 0.0)
            first += _SUMS_AT_ONCE
        record_check(row, count, tl.sum(errors), tl.sum(squares), values, stage)
