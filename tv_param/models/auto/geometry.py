"""How a volume is cut into slices, and how strongly neighbouring slices are tied together."""

import math
from collections.abc import Sequence

from tv_param.models.auto.pyramid import LEVELS
from tv_param.noise.cells import SIDE

#: A part's weights depend on no pixel further away within its slice, and on no further slice.
REACH, DEPTH_REACH = 64, 16
#: Steps within this factor of each other count as equal when the axis of depth is chosen.
_EVEN = 1.2
#: Halving brings a slice's pixels further apart than the slices are. A stronger tie than this
#: would only slow the solver.
_STRONGEST = 2.0


def upright(space: Sequence[int], spacing: Sequence[float] | None = None) -> tuple[int, ...]:
    """The order of axes in which a volume's slices are as finely sampled as they can be.

    Slices must be wide enough to measure their noise. An image keeps its order.
    """
    if len(space) != 3:
        return tuple(range(len(space)))
    steps = spacing or (1.0, 1.0, 1.0)
    fit = [k for k in range(3) if all(space[j] >= SIDE for j in range(3) if j != k)]
    coarsest = max([steps[k] for k in fit]) if fit else 0
    fit = [k for k in fit if _EVEN * steps[k] > coarsest]
    depth = fit[0] if fit else list(space).index(min(space))
    return depth, *[k for k in range(3) if k != depth]


def couplings(spacing: Sequence[float] | None) -> list[float]:
    """For each level, the distance between pixels over that between slices."""
    share = 1.0 if spacing is None else math.sqrt(spacing[-2] * spacing[-1]) / spacing[0]
    return [min(_STRONGEST, share * 2**level) for level in range(LEVELS)]


def level_spacing(
    spacing: Sequence[float] | None, level: int, volume: bool
) -> tuple[float, ...] | None:
    """The solver's spacing at a level, where a pixel has an area of 1."""
    stretch = 1.0 if spacing is None else math.sqrt(spacing[-2] / spacing[-1])
    if volume:
        return 1 / couplings(spacing)[level], stretch, 1 / stretch
    return None if stretch == 1 else (stretch, 1 / stretch)
