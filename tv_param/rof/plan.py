"""How far each sample is taken, and in what precision, given its statistics alone.

This is one compiled loop for every back end: in NumPy it would take longer than a small solve.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from tv_param.rof.backends import compiled_or_plain
from tv_param.rof.problem import Array, Summary
from tv_param.rof.settings import SolverSettings
from tv_param.simd.compiler import interpreted, kernel

#: For data of range one, rounding keeps gap / n below eps · α (a + b α). The first term is the
#: gap's allowance on the roughest image; the second was at most 1 in experiments.
_GAP_FLOOR = 4.0, 1.5
#: A solution lies within a few α of the data, however wide their range. So tol is a share of at
#: most this many times the mean α, or one bright pixel would let the untouched data meet it.
_LARGEST_SCALE = 32.0
#: That never asks for less than this many times what float64 can certify.
_FLOOR_MARGIN = 4.0
#: A sample whose tol is known to be out of reach takes at most this many iterations.
_HOPELESS_ITERATIONS = 2000
#: From this mean α on, in units of the data's range, a sample may gain from a special start.
STRONG_ALPHA = 0.15
#: Keeps α finite after scaling; no dual field comes near this size.
LARGEST_ALPHA = 1e18
#: For each dtype, its epsilon and the largest exponent of a scale.
_LIMITS = {torch.float32: (2.0**-23, 124), torch.float64: (2.0**-52, 1020)}
_NO_RANGES = np.empty(0)
#: The rows of the table in which a kernel writes the lengths of a plan.
SCALE, ROUNDING, ALLOWED, GOAL, LENGTHS = range(5)


class SolveLimits(NamedTuple):
    """What bounds a solve, in the types that a kernel takes."""

    extent: float  # the way across the image, along all axes in turn
    eps: float
    largest_exponent: int  # of a scale
    tol: float
    max_iter: int

    @classmethod
    def of(cls, extent: float, dtype: torch.dtype, settings: SolverSettings) -> "SolveLimits":
        eps, largest_exponent = _LIMITS[dtype]
        return cls(
            extent=float(extent),
            eps=eps,
            largest_exponent=largest_exponent,
            tol=float(settings.tol),
            max_iter=int(min(settings.max_iter, 1 << 53)),
        )


class Plan(NamedTuple):
    """Lengths are in the data's units."""

    scale: Array  # a power of two near the data's range
    rounding: Array  # what storing the result adds to its RMS error
    allowed: Array  # the RMS error that tol allows before that
    goal: Array  # the same, or a little more where that is out of reach
    limit: Array  # the most iterations
    precise: Array  # whether the data's dtype might stall short of the goal
    hopeless: Array  # whether tol cannot be certified at all
    ordinary: bool  # true only if no sample is precise, or has a strong or oversized α

    @classmethod
    def from_table(
        cls, lengths: Array, limit: Array, precise: Array, hopeless: Array, ordinary: bool
    ) -> "Plan":
        return cls(
            scale=lengths[SCALE],
            rounding=lengths[ROUNDING],
            allowed=lengths[ALLOWED],
            goal=lengths[GOAL],
            limit=limit,
            precise=precise,
            hopeless=hopeless,
            ordinary=ordinary,
        )

    def select(self, samples: Array) -> "Plan":
        """The plan of problems that are derived from these samples."""
        arrays = {name: x[samples] for name, x in self._asdict().items() if name != "ordinary"}
        return Plan(**arrays, ordinary=False)


def power_of_two(values: Array, dtype: torch.dtype) -> Array:
    """A power of two near each value, or one for zero. Dividing by it rounds nothing."""
    limit = _LIMITS[dtype][1]
    return np.ldexp(1.0, np.minimum(np.maximum(np.frexp(values)[1], -limit), limit))


def make_plan(data: Summary, weights: Summary, limits: SolveLimits, ranges: Array | None) -> Plan:
    """``ranges`` stands in for the samples' own in the tolerance, for parts of a larger image."""
    samples = len(data.low)
    lengths, limit = np.empty((LENGTHS, samples)), np.empty(samples, np.int64)
    precise, hopeless = np.empty(samples, bool), np.empty(samples, bool)
    given = _NO_RANGES if ranges is None else np.ascontiguousarray(ranges)
    arguments = data, weights, given, limits, lengths, limit, precise, hopeless
    ordinary = compiled_or_plain(
        lambda: fill_plan(*arguments), lambda: interpreted(fill_plan, *arguments), 2e-5 * samples
    )
    return Plan.from_table(lengths, limit, precise, hopeless, ordinary)


@kernel
def fill_plan(
    data: Summary,
    weights: Summary,
    ranges: Array,
    limits: SolveLimits,
    lengths: Array,
    limit: Array,
    precise: Array,
    hopeless: Array,
) -> bool:
    """Fill a plan's arrays, of which four are the rows of ``lengths``. Returns ``ordinary``."""
    extent, eps, exponent = limits.extent, limits.eps, limits.largest_exponent
    tol, max_iter = limits.tol, limits.max_iter
    ordinary, channels = True, weights.mean.shape[1]
    for sample in range(len(limit)):
        low, high = data.low[sample], data.high[sample]
        spread, peak, mean, strongest = high - low, weights.high[sample], 0.0, 0.0
        for channel in range(channels):
            mean += weights.mean[sample, channel] / channels
            strongest = max(strongest, weights.mean[sample, channel])
        scale = math.ldexp(1.0, min(max(math.frexp(spread)[1], -exponent), exponent))
        # Storing u moves a value by at most half a unit in the last place, and never past the data.
        rounding = min(eps / 2 * max(high, -low), spread) if peak > 0 else 0.0
        allowed = tol * (ranges[sample] if ranges.size else spread) - rounding
        goal = max(allowed, rounding / 16)

        # A dual field stays shorter than the data's range times the way across the image.
        typical, largest = min(mean, extent * spread), min(peak, extent * spread)
        floor = math.sqrt(min(strongest, extent * spread))
        floor *= math.sqrt(_GAP_FLOOR[0] * spread + _GAP_FLOOR[1] * largest)
        finest = 2.0**-26 * floor
        hopeless[sample] = goal > allowed or finest > goal
        by_weight = max(tol * _LARGEST_SCALE * typical, _FLOOR_MARGIN * finest)
        allowed, goal = min(allowed, by_weight), min(goal, by_weight)

        lengths[SCALE, sample], lengths[ROUNDING, sample] = scale, rounding
        lengths[ALLOWED, sample], lengths[GOAL, sample] = allowed, goal
        limit[sample] = min(max_iter, _HOPELESS_ITERATIONS) if hopeless[sample] else max_iter
        precise[sample] = math.sqrt(eps) * floor > goal
        if precise[sample] or mean >= STRONG_ALPHA * spread or peak / LARGEST_ALPHA > scale:
            ordinary = False
    return ordinary
