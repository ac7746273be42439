"""How a volume is cut into slices, and how strongly neighbouring slices are tied together."""

import math
from collections.abc import Sequence

from torch import Tensor

from tv_param.models.auto.pyramid import LEVELS
from tv_param.noise.cells import SIDE, octave_powers

#: A part's weights depend on no pixel further away within its slice.
REACH = 64
#: A later axis is taken for the depth only if its pixels are squarer by this factor.
_EVEN = 1.2
#: Halving brings a slice's pixels further apart than the slices are. A stronger tie than this
#: would only slow the solver.
_STRONGEST = 2.0
#: Slices this many pixels apart have too little in common to gain from a tie. They keep a
#: negligible one, since a spacing is finite.
_FARTHEST, _WEAKEST = 6.0, 1e-4
#: A measured thickness may be off by this factor.
_DOUBT = 1.25


def upright(space: Sequence[int], spacing: Sequence[float] | None = None) -> tuple[int, ...]:
    """The order of axes in which a volume's slices have the squarest pixels.

    Slices must be wide enough to measure their noise. An image keeps its order.
    """
    if len(space) != 3:
        return tuple(range(len(space)))
    steps = spacing or (1.0, 1.0, 1.0)
    fit = [k for k in range(3) if all(space[j] >= SIDE for j in range(3) if j != k)]
    uneven = [max(steps[k - 1] / steps[k - 2], steps[k - 2] / steps[k - 1]) for k in range(3)]
    fit = [k for k in fit if all(uneven[k] < _EVEN * uneven[j] for j in fit)]
    depth = fit[0] if fit else list(space).index(min(space))
    return depth, *[k for k in range(3) if k != depth]


def measure_thickness(cells: Tensor, powers: Tensor) -> Tensor:
    """How many pixels apart the slices of each volume look, from how alike their detail is.

    ``cells`` is ``(B, C, N, SIDE, SIDE)``, whose second half lies one slice after the first.
    ``powers``, ``(B, C, N / 2)``, is the noise's in the octave of four pixels.
    """
    first, second = cells.chunk(2, 2)
    alike, unlike = (octave_powers(x)[..., 2] / 4 for x in (first + second, first - second))
    # No one cell may decide, and where there is only noise, slices count as close.
    weights = 1 / (alike + unlike + 10 * powers + 1e-30)
    shared = (weights * (alike - unlike + 0.3 * powers)).sum((1, 2))
    detail = (weights * (alike + unlike - 0.7 * powers)).sum((1, 2))
    coherence = (shared / detail).masked_fill(detail <= 0, 1).clamp(1e-3, 1)
    return 0.5 - 6 * coherence.log()  # A fit to made-up volumes.


def as_seen(spacing: Sequence[float] | None, thickness: float) -> tuple[float, float, float]:
    """The spacing of an upright volume, with its first step brought near the measured thickness.

    A file may give none, or a wrong one, and a lens may blur far beyond the next slice.
    """
    step, down, across = spacing or (1.0, 1.0, 1.0)
    seen = thickness * math.sqrt(down * across)
    return min(max(step, seen / _DOUBT), seen * _DOUBT), down, across


def couplings(spacing: Sequence[float] | None) -> list[float]:
    """For each level, the weight of differences between slices beside those within one."""
    share = 1.0 if spacing is None else math.sqrt(spacing[-2] * spacing[-1]) / spacing[0]
    # The network cannot tell closer slices from those of cubes, so its weights would not fit.
    tie = max(_WEAKEST, (min(1.0, share) * _FARTHEST - 1) / (_FARTHEST - 1))
    return [min(_STRONGEST, tie * 2**level) for level in range(LEVELS)]


def level_spacing(
    spacing: Sequence[float] | None, level: int, volume: bool
) -> tuple[float, ...] | None:
    """The solver's spacing at a level, where a pixel has an area of 1."""
    stretch = 1.0 if spacing is None else math.sqrt(spacing[-2] / spacing[-1])
    if volume:
        return 1 / couplings(spacing)[level], stretch, 1 / stretch
    return None if stretch == 1 else (stretch, 1 / stretch)
