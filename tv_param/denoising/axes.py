"""Which axes of an array are space, which holds the channels, and which list separate images."""

import math
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from tv_param.denoising.arrays import is_lazy

_SPACE = "ZYX"
_COLOUR_COUNTS = 3, 4


class Axes(NamedTuple):
    shape: tuple[int, ...]
    separate: list[int]
    channel: int | None
    space: list[int]
    letters: str  # for each axis
    joint: tuple[int, ...] = ()  # those whose entries are the frames of one scene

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
        names = dict(zip(reversed(space), reversed(_SPACE), strict=False))
        return cls(
            shape=shape,
            separate=[],
            channel=channel,
            space=space,
            letters="".join(names.get(k, "C") for k in range(len(shape))),
        )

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
        return cls(shape=shape, separate=separate, channel=channel, space=space, letters=names)

    def joining(self, joint: str | None) -> "Axes":
        """With the named axes as frames. Beside others, channels stay channels."""
        if joint is None:
            return self
        if not isinstance(joint, str) or not joint:
            raise TypeError(f'joint must be letters of the axes, such as "T", not {joint!r}')
        places = {"C": self.channel} | {name: k for k, name in enumerate(self.letters)}
        for name in joint.upper():
            if places.get(name) is None:
                raise ValueError(
                    f"joint names {name}, which is not among the axes, {self.letters}; "
                    'name them as in axes="TYX", or give channel_axis for C'
                )
        named = {place for name in joint.upper() if (place := places[name]) is not None}
        # Time comes last, so that neighbouring frames are neighbours in time.
        chosen = sorted(named - {self.channel} or named, key=lambda k: (self.letters[k] == "T", k))
        separate, space = ([k for k in x if k not in chosen] for x in (self.separate, self.space))
        if not space:
            raise ValueError(f"joint={joint!r} leaves no axis of space among {self.letters}")
        channel = None if self.channel in chosen else self.channel
        return Axes(
            shape=self.shape,
            separate=separate,
            channel=channel,
            space=space,
            letters=self.letters,
            joint=tuple(chosen),
        )

    def steps(self, spacing: Any) -> list[float] | None:
        """A spacing that is in the array's order of axes, in the order of ``space``."""
        if spacing is None:
            return None
        given = spacing.tolist() if isinstance(spacing, Tensor | np.ndarray) else spacing
        steps = list(given) if isinstance(given, Iterable) else []
        spaced = [k for k, name in enumerate(self.letters) if name in _SPACE]
        if len(steps) != len(spaced) or not all(isinstance(x, Real) for x in steps):
            raise ValueError(
                f"spacing must have a number for each of the {len(spaced)} axes of space, "
                f"not {spacing!r}"
            )
        if not all(0 < step < math.inf for step in steps):
            raise ValueError(f"spacing must be positive and finite, not {spacing!r}")
        return [float(steps[spaced.index(axis)]) for axis in self.space]

    def with_mask(self, valid: Any, mask: Any, as_array: Callable[[Any], Any] = np.asarray) -> Any:
        """Where both have data, in the image's shape."""
        if mask is None:
            return valid
        mask = as_array(mask.numpy(force=True) if isinstance(mask, Tensor) else mask)
        if mask.dtype != bool:
            raise TypeError(f"mask must be boolean, True where there is data, not {mask.dtype}")
        given, everything = mask.shape, range(len(self.shape))
        colour = self.letters.find("C") if self.channel is None else self.channel
        for absent in [], [colour], [k for k in everything if self.letters[k] not in _SPACE]:
            lacking = tuple(axis for axis in everything if axis in absent)
            if mask.ndim + len(lacking) == len(self.shape):
                mask = np.expand_dims(mask, lacking)
                if all(
                    size in (1, full) for size, full in zip(mask.shape, self.shape, strict=True)
                ):
                    return np.broadcast_to(mask if valid is None else mask & valid, self.shape)
        raise ValueError(f"a mask of shape {given} does not fit an image of shape {self.shape}")

    def spread(self, sigma: Any, as_array: Callable[[Any], Any] = np.ma.asarray) -> Any:
        """A map of σ in the image's shape."""
        sigma = as_array(sigma.numpy(force=True) if isinstance(sigma, Tensor) else sigma)
        if sigma.dtype.kind not in "iuf":
            raise TypeError(f"sigma must hold real numbers, not {sigma.dtype}")
        sigma = sigma.astype(np.promote_types(sigma.dtype, np.float32))
        # Only a chunk itself knows whether it is a masked array.
        filled = partial(np.ma.filled, fill_value=np.nan)
        sigma = sigma.map_blocks(filled, dtype=sigma.dtype) if is_lazy(sigma) else filled(sigma)
        try:
            return np.broadcast_to(sigma, self.shape)
        except ValueError:
            raise ValueError(
                f"sigma of shape {sigma.shape} does not broadcast to the image's, {self.shape}"
            ) from None

    def arranged(self, array: Any) -> Any:
        """As ``(*separate, C, *space)``, with any frames after C. It is a view, if they allow."""
        array = _permuted(array[..., None] if self.channel is None else array, self._order)
        lead = len(self.separate) + 1
        if len(self.joint) < 2:
            return array
        return array.reshape(*array.shape[:lead], -1, *array.shape[lead + len(self.joint) :])

    def restored(self, array: Any) -> Any:
        """The inverse of ``arranged``."""
        if len(self.joint) > 1:
            array = array.reshape([(*self.shape, 1)[axis] for axis in self._order])
        array = _permuted(array, np.argsort(self._order).tolist())
        return array[..., 0] if self.channel is None else array

    def without_channels(self, array: Any) -> Any:
        """``restored`` for an array of one channel, which loses that axis."""
        shape = tuple(1 if k == self.channel else size for k, size in enumerate(self.shape))
        array = self._replace(shape=shape).restored(array)
        return array if self.channel is None else array.squeeze(self.channel)

    @property
    def part(self) -> list[int]:
        """The shape of one image that is denoised by itself, as ``arranged`` has it."""
        frames = [math.prod(self.shape[axis] for axis in self.joint)] if self.joint else []
        channels = 1 if self.channel is None else self.shape[self.channel]
        return [channels, *frames, *(self.shape[axis] for axis in self.space)]

    @property
    def _order(self) -> tuple[int, ...]:
        channel = len(self.shape) if self.channel is None else self.channel
        return *self.separate, channel, *self.joint, *self.space


def _permuted(array: Any, order: Sequence[int]) -> Any:
    return array.permute(*order) if isinstance(array, Tensor) else array.transpose(order)
