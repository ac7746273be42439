"""The panel's settings as calls of ``denoise`` and ``deconvolve``. It knows nothing of napari."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import psutil

import tv_param
from tv_param.integrations.napari.axes import channel_of, space_of
from tv_param.integrations.napari.findings import assessed, listening

Progress = Callable[[float], None]

#: The share of the bar that the solve takes. The rest belongs to ``assess``.
_SOLVING = 0.9
#: Beside the input, each value needs so many bytes: for the result, its difference and its weight.
_BYTES = 12
_NOT_ASSESSED = (
    "The layers are computed as you look at them, and their warnings come as notifications. "
    "To have what was removed assessed, tick Load into memory."
)


@dataclass(frozen=True, eq=False)
class PsfImage:
    """Two are equal if they hold the very same array, so that no pixel is read to compare them."""

    values: Any = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PsfImage) and other.values is self.values


@dataclass(frozen=True)
class Settings:
    axes: str
    strength: float = 1.0
    spacing: tuple[float, ...] | None = None
    movie: bool = False
    psf: tuple[float, ...] | PsfImage | None = None  # None asks for denoising
    sigma: float | None = None
    floats: bool = False

    def coarser(self, factors: Sequence[float]) -> "Settings":
        """For a level whose pixels are so many times as large along each axis."""
        steps = np.array([factors[axis] for axis in space_of(self.axes)], float)
        if (steps == 1).all():
            return self
        psf = self.psf
        if isinstance(psf, PsfImage):
            psf = PsfImage(_binned(np.asarray(psf.values), steps))
        elif psf is not None:
            psf = tuple((psf / steps).tolist())
        # How the level was made, and so what became of its noise, is not known.
        spacing = tuple((steps * (self.spacing or 1)).tolist())
        return replace(self, spacing=spacing, psf=psf, sigma=None)


class Solved(NamedTuple):
    """Each has an array for every level."""

    result: list[Any]
    removed: list[Any]
    weights: list[Any]
    findings: list[str]


def solve_part(
    level: Any, box: tuple[slice, ...], factors: Sequence[float], settings: Settings, tell: Progress
) -> tuple[np.ndarray, list[str]]:
    """The result for a part of one level, and its warnings."""
    with listening() as heard:
        result = _solve(np.asanyarray(level[box]), settings.coarser(factors), tell)[0]
    return result, list(dict.fromkeys(heard))


def solve_now(level: Any, settings: Settings, tell: Progress) -> Solved:
    held = 0 if type(level) is np.ndarray else np.dtype(level.dtype).itemsize
    needed, free = math.prod(level.shape) * (_BYTES + held), psutil.virtual_memory().available
    if needed > free:
        raise MemoryError(
            f"the layers need {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free; "
            "a lazy layer without Load into memory needs little"
        )
    image = np.asanyarray(level)
    share = _SOLVING if settings.psf is None else 1.0
    with listening() as heard:
        result, removed, weights = _solve(image, settings, lambda done: tell(share * done))
    findings = list(dict.fromkeys(heard))
    if settings.psf is None:  # A deconvolution removes blur too, which would count as content.
        before, after = (_colours(x, settings.axes) for x in (image, result))
        findings += assessed(before, after, settings.axes, lambda x: tell(share + (1 - share) * x))
    return Solved([result], [removed], [weights], findings)


def solve_lazily(levels: Sequence[Any], settings: Settings, tell: Progress) -> Solved:
    """Each level is solved by itself. Made from the finest, an overview would cost the whole."""
    solved = []
    with listening() as heard:
        for level in levels:
            factors = np.divide(levels[0].shape, level.shape).tolist()
            solved.append(_solve(_as_dask(level), settings.coarser(factors), tell))
            tell(len(solved) / len(levels))
    result, removed, weights = map(list, zip(*solved, strict=True))
    return Solved(result, removed, weights, [*dict.fromkeys(heard), _NOT_ASSESSED])


def _solve(whole: Any, settings: Settings, tell: Progress) -> tuple[Any, Any, Any]:
    axes = settings.axes
    image = _colours(whole, axes)
    floats = np.promote_types(image.dtype, np.float32)
    shared: dict[str, Any] = {
        "axes": axes,
        "spacing": settings.spacing,
        "sigma": settings.sigma,
        "strength": settings.strength,
        "dtype": floats if settings.floats else None,
        "progress": tell,
        "return_alpha": True,
    }
    # These names load torch on first use, which thus happens off the interface's thread.
    if settings.psf is None:
        result, weights = tv_param.denoise(image, joint="T" if settings.movie else None, **shared)
    else:
        psf = settings.psf
        kernel = np.asarray(psf.values) if isinstance(psf, PsfImage) else psf
        result, weights = tv_param.deconvolve(image, kernel, **shared)
    removed = image.astype(floats)
    removed -= result
    if image is not whole:
        result = np.concatenate([result, whole[..., 3:].astype(result.dtype)], axis=-1)
    # A viewer matches layers by their last axes, so a channel axis with a slider must stay.
    if (channel := channel_of(axes)) is not None and axes[channel] == "C":
        weights = np.broadcast_to(weights[(slice(None),) * channel + (None,)], image.shape)
    return result, removed, weights


def _colours(image: Any, axes: str) -> Any:
    """Without the opacity of RGBA, which is no measurement."""
    return image[..., :3] if axes.endswith("S") and image.shape[-1] == 4 else image


def _as_dask(level: Any) -> Any:
    if isinstance(level, da.Array):
        return level
    # Dask would otherwise read all the values to make a name, and keep an xarray's kind in chunks.
    meta = np.empty((0,) * level.ndim, level.dtype)
    return da.from_array(level, name=False, meta=meta).map_blocks(np.asanyarray, meta=meta)


def _binned(psf: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """On larger pixels. Each value is shared by the two nearest, so the sum and centre stay."""
    for axis, step in zip(range(psf.ndim - 1, -1, -1), steps[::-1], strict=False):
        places = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / step
        reach = math.ceil(np.abs(places).max())
        shares = np.clip(1 - np.abs(places - np.arange(-reach, reach + 1)[:, None]), 0, None)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf
