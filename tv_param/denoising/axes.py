"""Which axes of an array are space, which holds the channels, and which list separate images."""

import math
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

_SPACE = "ZYX"
_COLOUR_COUNTS = 3, 4


class Axes(NamedTuple):
    shape: tuple[int, ...]
    separate: list[int]
    channel: int | None
    space: list[int]

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, axes: str | None) -> Self:
        if axes is not None:
            if channel_axis is not None:
                raise ValueError("give axes or channel_axis, not both")
            return cls._named(shape, axes)
        channel = None
        if channel_axis is not None:
            if not -len(shape) <= operator.index(channel_axis) < len(shape):
                raise ValueError(f"an image of shape {shape} has no channel_axis {channel_axis}")
            channel = channel_axis % len(shape)
        space = [axis for axis in range(len(shape)) if axis != channel]
        if not 1 <= len(space) <= len(_SPACE):
            raise ValueError(
                f"an image of shape {shape} has {len(space)} axes of space, and 1 to 3 can be "
                'solved; name its axes, as in axes="TCYX"'
            )
        if channel is None and len(shape) == 3:
            for axis in -1, 0:
                if shape[axis] in _COLOUR_COUNTS and sorted(shape)[1] > max(_COLOUR_COUNTS):
                    warnings.warn(
                        f"an image of shape {shape} is read as a volume; pass channel_axis={axis} "
                        'if it is colour, or axes="ZYX" if not',
                        stacklevel=3,
                    )
        return cls(shape, [], channel, space)

    @classmethod
    def _named(cls, shape: tuple[int, ...], axes: str) -> Self:
        names = axes.upper() if isinstance(axes, str) else ""
        if len(names) != len(shape) or len(set(names)) < len(names) or not names.isalpha():
            raise ValueError(
                f"axes must have one different letter for each axis of {shape}, not {axes!r}"
            )
        space = [names.index(name) for name in _SPACE if name in names]
        if not space:
            raise ValueError(f"axes must include Z, Y or X, and {axes!r} does not")
        # TIFF calls the channels of a colour pixel samples.
        channel = next((names.index(name) for name in "SC" if name in names), None)
        separate = [axis for axis in range(len(shape)) if axis not in (*space, channel)]
        return cls(shape, separate, channel, space)

    def steps(self, spacing: Any) -> list[float] | None:
        """A spacing that is in the array's order of axes, in the order of ``space``."""
        if spacing is None:
            return None
        given = spacing.tolist() if isinstance(spacing, Tensor | np.ndarray) else spacing
        steps = list(given) if isinstance(given, Iterable) else []
        if len(steps) != len(self.space) or not all(isinstance(x, Real) for x in steps):
            raise ValueError(
                f"spacing must have a number for each of the {len(self.space)} axes of space, "
                f"not {spacing!r}"
            )
        if not all(0 < step < math.inf for step in steps):
            raise ValueError(f"spacing must be positive and finite, not {spacing!r}")
        return [float(steps[sorted(self.space).index(axis)]) for axis in self.space]

    def with_mask(self, valid: Any, mask: Any, as_array: Callable[[Any], Any] = np.asarray) -> Any:
        """Where both have data, in the image's shape."""
        if mask is None:
            return valid
        mask = as_array(mask.numpy(force=True) if isinstance(mask, Tensor) else mask)
        if mask.dtype != bool:
            raise TypeError(f"mask must be boolean, True where there is data, not {mask.dtype}")
        given, everything = mask.shape, range(len(self.shape))
        for absent in [], [self.channel], [*self.separate, self.channel]:
            lacking = tuple(axis for axis in everything if axis in absent)
            if mask.ndim + len(lacking) == len(self.shape):
                mask = np.expand_dims(mask, lacking)
                if all(
                    size in (1, full) for size, full in zip(mask.shape, self.shape, strict=True)
                ):
                    return np.broadcast_to(mask if valid is None else mask & valid, self.shape)
        raise ValueError(f"a mask of shape {given} does not fit an image of shape {self.shape}")

    def arranged(self, array: Any) -> Any:
        """A view as ``(*separate, C, *space)``."""
        return (array[..., None] if self.channel is None else array).transpose(self._order)

    def restored(self, array: Any) -> Any:
        """The inverse of ``arranged``."""
        array = array.transpose(np.argsort(self._order).tolist())
        return array[..., 0] if self.channel is None else array

    def parts(self, *arrays: Any) -> Iterator[list[Any]]:
        """For each separate image, a ``(C, *space)`` view of every array. None stays None."""
        views = [x if x is None else self.arranged(x) for x in arrays]
        for index in np.ndindex(*(self.shape[axis] for axis in self.separate)):
            yield [view if view is None else view[index] for view in views]

    @property
    def _order(self) -> tuple[int, ...]:
        channel = len(self.shape) if self.channel is None else self.channel
        return *self.separate, channel, *self.space
