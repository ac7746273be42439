"""How far apart a volume's slices look, and how strongly they are tied together."""

import math
from collections.abc import Sequence

from torch import Tensor

from tv_param.models.auto.pyramid import LEVELS
from tv_param.noise.cells import SIDE, octave_powers
from tv_param.rof.operators import Spacing

#: Slices this many pixels apart have too little in common to gain from each other.
FARTHEST = 6.0
#: A spacing is overruled if the slices look this many times closer or further apart.
_GROSS = 2.0
#: It is then moved only to within this factor of the measurement, which may be off as well.
_DOUBT = 1.25
#: A part's weights depend on no pixel further away within its slice.
REACH = 80
#: Halving brings a slice's pixels further apart than the slices are. A stronger tie than this
#: would only slow the solver.
_STRONGEST = 2.0
#: Distant slices keep a negligible tie, since a spacing is finite.
_WEAKEST = 1e-4


def measure_thickness(cells: Tensor, powers: Tensor, space: Sequence[int]) -> Tensor:
    """How many pixels apart the slices of each volume look, from how alike their detail is.

    ``cells`` is ``(B, C, N, SIDE, SIDE)``, whose second half lies one slice after the first.
    ``powers``, ``(B, C, N / 2)``, is the noise's in the octave of four pixels.
    """
    first, second = cells.chunk(2, 2)
    alike, unlike = (octave_powers(x)[..., 2] / 4 for x in (first + second, first - second))
    # No one cell may decide, and where there is only noise, slices count as close.
    weights = 1 / (alike + unlike + 10 * powers + 1e-30)
    # A small volume also gets the benefit of three standard errors. The octave has 12 waves.
    doubt = 3 / math.sqrt(12 * min(first.shape[2], math.prod(space) / SIDE**2))
    shared = (weights * (alike - unlike + (0.3 + doubt) * powers)).sum((1, 2))
    detail = (weights * (alike + unlike - 0.7 * powers)).sum((1, 2))
    coherence = (shared / detail).masked_fill(detail <= 0, 1).clamp(1e-3, 1)
    return 0.5 - 6 * coherence.log()  # A fit to made-up volumes.


def as_seen(spacing: Spacing, depth: int, thickness: float) -> Spacing:
    """A volume's spacing, or another if its slices along ``depth`` look far from that.

    A file may give none, or a wrong one, and a lens may blur far beyond the next slice.
    """
    steps = list(spacing or (1.0, 1.0, 1.0))
    pixel = math.sqrt(math.prod(steps) / steps[depth])
    # Closer slices are treated as those of cubes, and further ones as separate.
    said, seen = (min(max(x, 1), FARTHEST) for x in (steps[depth] / pixel, thickness))
    if max(said / seen, seen / said) < _GROSS:
        return spacing
    steps[depth] = thickness * pixel * (_DOUBT if said > seen else 1 / _DOUBT)
    return tuple(steps)


def couplings(spacing: Sequence[float] | None) -> list[float]:
    """For each level, the weight of differences between slices beside those within one."""
    share = 1.0 if spacing is None else math.sqrt(spacing[-2] * spacing[-1]) / spacing[0]
    # The network cannot tell closer slices from those of cubes, so its weights would not fit.
    tie = max(_WEAKEST, (min(1.0, share) * FARTHEST - 1) / (FARTHEST - 1))
    return [min(_STRONGEST, tie * 2**level) for level in range(LEVELS)]


def level_spacing(
    spacing: Sequence[float] | None, level: int, volume: bool
) -> tuple[float, ...] | None:
    """The solver's spacing at a level, where a pixel has an area of 1."""
    stretch = 1.0 if spacing is None else math.sqrt(spacing[-2] / spacing[-1])
    if volume:
        return 1 / couplings(spacing)[level], stretch, 1 / stretch
    return None if stretch == 1 else (stretch, 1 / stretch)
