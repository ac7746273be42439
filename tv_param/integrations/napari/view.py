"""The part of a layer that a preview solves: what is in view, with enough around it."""

import math
from typing import Any, NamedTuple

from tv_param.integrations.napari.axes import channel_of, space_of
from tv_param.integrations.napari.solving import PsfImage, Settings

#: A preview has about so many pixels at most, so that it keeps up with the slider.
_PIXELS = 1 << 19
#: The noise cannot be measured well in a smaller part.
_LEAST_SIDE = 128
#: So many frames or slices are taken around the one in view.
_NEIGHBOURS = 9


class Part(NamedTuple):
    level: int
    factors: tuple[float, ...]  # the size of that level's pixels
    box: tuple[slice, ...]
    is_cut: bool  # whether less than the view fits


def part_in_view(layer: Any, viewer: Any, settings: Settings) -> Part:
    level = int(layer.data_level)
    shape, factors = layer.level_shapes[level], tuple(map(float, layer.downsample_factors[level]))
    lacking = viewer.dims.ndim - layer.ndim
    shown = [axis - lacking for axis in viewer.dims.displayed if axis >= lacking]
    point = layer.world_to_data(viewer.dims.point)
    least = _least_sides(settings, shape, factors)

    seen = []
    for axis in range(layer.ndim):
        if axis not in shown:
            at = round(float(point[axis]) / factors[axis])
            seen.append((at, at + 1))
        elif viewer.dims.ndisplay == 3:
            seen.append((0, int(shape[axis])))
        else:
            low, high = layer.corner_pixels[:, axis].tolist()
            seen.append((low, high + 1))

    sides = [max(stop - start, side) for (start, stop), side in zip(seen, least, strict=True)]
    while math.prod(sides) > _PIXELS and (free := [k for k in shown if sides[k] > least[k]]):
        longest = max(free, key=sides.__getitem__)
        sides[longest] = max(sides[longest] * 7 // 8, least[longest])
    box = []
    for (start, stop), side, size in zip(seen, sides, map(int, shape), strict=True):
        first = max(min((start + stop - side) // 2, size - side), 0)
        box.append(slice(first, min(first + side, size)))
    is_cut = any(side < stop - start for (start, stop), side in zip(seen, sides, strict=True))
    return Part(level, factors, tuple(box), is_cut)


def _least_sides(settings: Settings, shape: Any, factors: tuple[float, ...]) -> list[int]:
    """For each axis but that of RGB."""
    axes, psf = settings.axes, settings.psf
    wanted = {"Y": _LEAST_SIDE, "X": _LEAST_SIDE, "Z": _NEIGHBOURS}
    wanted |= {"T": _NEIGHBOURS} if settings.movie else {}
    sides = [wanted.get(letter, 1) for letter in axes.removesuffix("S")]
    if (channel := channel_of(axes)) is not None and axes[channel] == "C":
        sides[channel] = shape[channel]
    extents = psf.values.shape if isinstance(psf, PsfImage) else [8 * x for x in psf or ()]
    for axis, extent in zip(space_of(axes)[::-1], extents[::-1], strict=False):
        sides[axis] = max(sides[axis], math.ceil(extent / factors[axis]) + 2)
    return [int(min(x, size)) for x, size in zip(sides, shape, strict=True)]
