"""What the plugin reads from a layer. It runs on the interface's thread, and reads no pixel."""

from typing import Any

import numpy as np

from tv_param.integrations.napari.axes import named, space_of


def levels_of(layer: Any) -> list[Any]:
    """Its arrays, the finest first."""
    levels = list(layer.data) if layer.multiscale else [layer.data]
    return [_of_xarray(level) if hasattr(level, "dims") else level for level in levels]


def _of_xarray(level: Any) -> Any:
    # Of one that stands for a file without Dask, ``data`` would read the whole.
    return level.variable if level.chunks is None and "source" in level.encoding else level.data


def is_lazy(layer: Any) -> bool:
    finest = levels_of(layer)[0]
    return layer.multiscale or isinstance(finest, np.memmap) or not isinstance(finest, np.ndarray)


def letters_of(layer: Any, viewer: Any) -> list[str]:
    """As ``named`` gives them, from the first place that names any axis."""
    finest = layer.data[0] if layer.multiscale else layer.data
    places = [
        layer.axis_labels,
        getattr(finest, "dims", ())[: layer.ndim],
        viewer.dims.axis_labels[-layer.ndim :],
    ]
    return next((x for x in map(named, places) if any(x)), [""] * layer.ndim)


def spacing_of(layer: Any, axes: str) -> tuple[float, ...] | None:
    """None for a layer without a scale, whose slices ``denoise`` then judges by itself."""
    space = space_of(axes)
    if all(layer.scale[axis] == 1 for axis in space) and len({layer.units[k] for k in space}) == 1:
        return None
    steps = [abs(float(layer.scale[axis])) * layer.units[axis] for axis in space]
    if len({step.dimensionality for step in steps}) == 1:
        steps = [step.to(steps[-1].units) for step in steps]
    return tuple(float(step.magnitude) for step in steps)
