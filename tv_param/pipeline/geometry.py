"""A spacing's ratios, and how a volume is turned and sliced."""

from collections.abc import Sequence

from tv_param.noise.cells import SIDE
from tv_param.rof.operators import Spacing
from tv_param.rof.strategy import split_spacing

#: A later axis is taken for the depth only if its pixels are squarer by this factor.
_EVEN = 1.2
#: From this ratio of a pixel's sides on, a slice is too unlike the images that a model knows.
_UNEVEN = 1.5


def ratios(spacing: Spacing, space: Sequence[int]) -> tuple[float, ...] | None:
    """The steps as multiples of the finest."""
    return None if spacing is None else split_spacing(spacing, space)[1]


def upright(space: Sequence[int], spacing: Spacing = None) -> tuple[int, ...]:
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


def slicing_axes(space: Sequence[int], spacing: Spacing) -> list[int]:
    """The axes whose slices are not thin and have nearly square pixels, or else the best one."""
    steps, axes = spacing or (1.0, 1.0, 1.0), []
    for axis, (j, k) in enumerate([(1, 2), (0, 2), (0, 1)]):
        square = max(steps[j], steps[k]) < _UNEVEN * min(steps[j], steps[k])
        if square and min(space[j], space[k]) >= SIDE:
            axes.append(axis)
    return axes or [upright(space, spacing)[0]]
