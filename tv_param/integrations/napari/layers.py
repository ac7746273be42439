"""New layers that lie where their source lies, and look as it does."""

from typing import Any

import numpy as np

from tv_param.integrations.napari.solving import Solved
from tv_param.integrations.napari.view import Part

_PLACE = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
_COLOURS = "colormap", "contrast_limits", "gamma", "interpolation2d", "interpolation3d", "rendering"
#: The contrast of a layer is set from about so many of its values.
_SAMPLED = 100_000


def _settings(layer: Any, *names: str) -> dict[str, Any]:
    found = {name: getattr(layer, name) for name in names}
    if "affine" in found:  # Layers that shared the object would move together.
        found["affine"] = found["affine"].affine_matrix.copy()
    return found


def add_results(viewer: Any, source: Any, solved: Solved, verb: str) -> None:
    def add(levels: list[Any], suffix: str, **looks: Any) -> Any:
        return viewer.add_image(
            levels if len(levels) > 1 else levels[0],
            name=f"{source.name} {suffix}",
            multiscale=len(levels) > 1,
            **_settings(source, *_PLACE),
            **looks,
        )

    # Hidden layers cost nothing, even if they are lazy.
    limits = _limits(solved.weights[0], signed=False)
    add(solved.weights, "weights", rgb=False, visible=False, colormap="viridis", **limits)
    limits = _limits(solved.removed[0], signed=True)
    add(solved.removed, "removed", rgb=source.rgb, visible=False, **limits)
    result = add(solved.result, verb, **_settings(source, *_COLOURS, "rgb", "blending", "opacity"))
    result.contrast_limits_range = source.contrast_limits_range
    source.visible = False  # It would shine through, under additive blending.


def _limits(values: Any, signed: bool) -> dict[str, Any]:
    """For a lazy layer, napari takes them from the first slice that it shows."""
    if not isinstance(values, np.ndarray):
        return {}
    sample = np.abs(np.asarray(values).flat[:: values.size // _SAMPLED | 1])
    sample = sample[np.isfinite(sample)]
    top = (float(np.percentile(sample, 99.5)) if sample.size else 0.0) or 1.0
    return {"contrast_limits": (-top if signed else 0.0, top)}


class Preview:
    """One layer that covers a part of its source, and never takes the selection from it."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._source: Any = None
        self.layer: Any = None

    @property
    def was_deleted(self) -> bool:
        return self.layer is not None and self.layer not in self._viewer.layers

    def show(self, source: Any, part: Part, values: np.ndarray) -> None:
        factors = np.array(part.factors)
        first = np.array([each.start for each in part.box]) * factors + (factors - 1) / 2
        place = _settings(source, *_PLACE)
        place["scale"] = source.scale * factors
        place["translate"] = source.affine.inverse(source.data_to_world(first))
        if (
            self.layer is not None
            and source == self._source
            and values.ndim == self.layer.data.ndim
        ):
            self.layer.data = values
            for name, value in place.items():
                setattr(self.layer, name, value)
            return
        self.remove()
        selection = self._viewer.layers.selection
        selected = list(selection)
        self._source = source
        self.layer = self._viewer.add_image(
            values,
            name=f"{source.name} preview",
            blending="translucent_no_depth",
            **place,
            **_settings(source, *_COLOURS, "rgb"),
        )
        selection.clear()
        selection.update(selected)

    def follow_colours(self) -> None:
        if self.layer is not None:
            for name, value in _settings(self._source, *_COLOURS).items():
                if getattr(self.layer, name) != value:
                    setattr(self.layer, name, value)

    def remove(self) -> None:
        if self.layer is not None and not self.was_deleted:
            self._viewer.layers.remove(self.layer)
        self.layer = self._source = None
