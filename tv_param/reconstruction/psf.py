"""A point spread function from a user's array or widths: checked, centred, and summing to one."""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from tv_param.denoising.arrays import to_numpy
from tv_param.denoising.containers import unwrap

#: A Gaussian is cut off at so many widths.
_REACH = 4
#: The sum may miss one by this much without a word.
_SUM_SLACK = 0.01
#: The centre is that of the values above this share of the peak, so that a background has no say.
_CORE = 0.1
#: A PSF is off centre from so many pixels on, and so many times its own RMS radius. Camera shake
#: has no one centre, and moving its kernel would only move the result.
_OFF_CENTRE, _OF_RADIUS = 0.75, 0.5


class Psf:
    """``remarks`` says what had to be mended."""

    def __init__(self, given: Any) -> None:
        self.remarks: list[str] = []
        self._kernel: np.ndarray | None = None
        self._widths: tuple[float, ...] = ()
        several = given if isinstance(given, tuple | list) else [given]
        if all(isinstance(x, Real) and not isinstance(x, bool) for x in several):
            self._widths = tuple(map(float, several))
            if not all(0 <= x < math.inf for x in self._widths) or not any(self._widths):
                raise ValueError(f"the widths of a psf must be finite and positive, not {given}")
        else:
            values = _checked(given)
            self._shape, self._kernel = values.shape, self._mended(values)

    def _mended(self, values: np.ndarray) -> np.ndarray:
        if abs((total := values.sum()) - 1) > _SUM_SLACK:
            self.remarks.append(f"the psf sums to {total:.4g}, so it is scaled to sum to one")
        core = np.clip(values - _CORE * values.max(), 0, None)
        places = np.indices(values.shape).reshape(values.ndim, -1)
        centre = np.average(places, 1, core.ravel())
        radius = np.average((places - centre[:, None]) ** 2, 1, core.ravel()).sum() ** 0.5
        # Of an even side's two middle pixels, the later one is the centre, as for an FFT.
        middle = np.array(values.shape) // 2
        is_off = np.abs(centre - middle) > max(_OFF_CENTRE, _OF_RADIUS * radius)
        origin = np.where(is_off, np.round(centre), middle).astype(int)
        if is_off.any():
            self.remarks.append(
                f"the psf's centre is at {tuple(origin.tolist())} and not at "
                f"{tuple(middle.tolist())}, so it is moved to the middle"
            )
        lit = places[:, values.ravel() != 0] - origin[:, None]
        reach = np.abs(lit).max(1)
        kernel = np.zeros(2 * reach + 1)
        kernel[*(lit + reach[:, None])] = values[values != 0] / total
        return kernel

    def kernel_for(self, space: Sequence[int]) -> np.ndarray:
        """Its values for an image of this size. The sides are odd, and the middle is the centre."""
        space = tuple(space)
        if self._kernel is None:
            if len(self._widths) not in (1, len(space)):
                raise _other_axes(f"{len(self._widths)} widths", space)
            widths = self._widths * (len(space) // len(self._widths))
            if any(2 * width > size for width, size in zip(widths, space, strict=True)):
                raise ValueError(f"a psf of widths {widths} is larger than the image, {space}")
            return gaussian(widths)
        kernel, shape = self._kernel, self._shape
        while len(shape) > len(space) and 1 in shape:
            axis = shape.index(1)
            kernel, shape = kernel.squeeze(axis), shape[:axis] + shape[axis + 1 :]
        if len(shape) != len(space):
            raise _other_axes(f"shape {self._shape}", space)
        if any(side > size for side, size in zip(shape, space, strict=True)):
            raise ValueError(f"the psf, {shape}, is larger than the image, {space}; crop it")
        return kernel


def _checked(given: Any) -> np.ndarray:
    values = unwrap(given).values
    values = values if hasattr(values, "numpy") else np.asarray(values)
    if 0 in values.shape:
        raise ValueError(f"the psf is empty: its shape is {tuple(values.shape)}")
    try:
        values = to_numpy(values.astype(float) if values.dtype == bool else values)[0]
    except (TypeError, ValueError):
        raise TypeError(
            f"psf must be an array of numbers or a Gaussian's width, not {type(given).__name__}"
        ) from None
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError("the psf must be real and finite")
    if not (values := values.astype(np.float64)).sum() > 0:
        raise ValueError(f"the psf is empty: its values sum to {values.sum():.3g}")
    return values


def _other_axes(what: str, space: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"the psf has {what}, but the image has {len(space)} axes of space, {space}; "
        "channel_axis or axes says which are space, and in a file --volume does"
    )


def gaussian(widths: Sequence[float]) -> np.ndarray:
    """A sampled Gaussian with these standard deviations, in pixels."""
    reaches = [math.ceil(_REACH * width) for width in widths]
    bells = [
        np.exp(-((np.arange(-reach, reach + 1) / (width or 1)) ** 2) / 2)
        for reach, width in zip(reaches, widths, strict=True)
    ]
    return reduce(np.multiply.outer, [bell / bell.sum() for bell in bells])


def softened(kernel: np.ndarray, width: float) -> np.ndarray:
    """The kernel's convolution with a Gaussian."""
    for axis in range(kernel.ndim if width else 0):
        kernel = np.apply_along_axis(np.convolve, axis, kernel, gaussian([width]))
    return kernel
