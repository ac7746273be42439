"""The panel's fields, and the settings that they stand for."""

import math
from contextlib import suppress
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QSlider,
    QWidget,
)

from tv_param.integrations.napari.axes import completed, for_call, space_of
from tv_param.integrations.napari.solving import PsfImage, Settings
from tv_param.integrations.napari.source import is_lazy, letters_of, levels_of, spacing_of

#: The slider doubles the strength in so many steps, and goes from a quarter to four.
_STEPS = 20


class LayerBox(QComboBox):
    """A choice among layers, after any other entries."""

    def __init__(self, *others: str) -> None:
        super().__init__()
        self._others = others
        self._offered: list[tuple[Any, str]] = []
        self.addItems(others)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)

    @property
    def layer(self) -> Any:
        place = self.currentIndex() - len(self._others)
        return self._offered[place][0] if place >= 0 else None

    def offer(self, layers: list[Any], preferred: Any = None) -> None:
        """The choice stays as long as its layer does."""
        if (offered := [(layer, layer.name) for layer in layers]) == self._offered:
            return
        chosen = next((x for x in (self.layer, preferred) if x in layers), None)
        self._offered = offered
        self.clear()
        self.addItems([*self._others, *(name for _, name in offered)])
        if chosen is not None:
            self.setCurrentIndex(len(self._others) + layers.index(chosen))


class Form(QWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._described: Any = None
        self.source, self.psf = LayerBox(), LayerBox("Gaussian")
        self.method = QComboBox()
        self.method.addItems(["Denoise", "Deconvolve"])
        self.axes, self.widths, self.sigma = QLineEdit(), QLineEdit("1.5"), QLineEdit()
        self.sigma.setPlaceholderText("measured")
        self.volume, self.movie = QCheckBox("Volume"), QCheckBox("Movie")
        self.floats, self.load = QCheckBox("Floats"), QCheckBox("Load into memory")
        self.slider, shown = QSlider(Qt.Orientation.Horizontal), QLabel("1.00")
        self.slider.setRange(-2 * _STEPS, 2 * _STEPS)
        self.slider.valueChanged.connect(lambda at: shown.setText(f"{_strength(at):.2f}"))

        self._rows = QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.addRow("Layer", self.source)
        self._rows.addRow("Method", self.method)
        self._rows.addRow("PSF", self.psf)
        self._rows.addRow("Width", self.widths)
        self._rows.addRow("Axes", row(self.axes, self.volume, self.movie))
        self._rows.addRow("Noise σ", self.sigma)
        self._rows.addRow("Strength", row(self.slider, shown))
        self._rows.addRow("Result", row(self.floats, self.load))
        tips = {
            self.psf: "A Gaussian, or a layer with an image of the point spread function",
            self.widths: "The standard deviation in pixels, or one for each axis of space",
            self.axes: "A letter for each axis: Z, Y and X for space, T for time, C for channels",
            self.volume: "Take the slices along Z together",
            self.movie: "Denoise the frames along T together",
            self.sigma: "The standard deviation of white noise; for 25 levels of 8 bits, 25/255",
            self.slider: "Above 1 is smoother, and below 1 keeps more grain",
            self.floats: "Do not round or clip the result to the layer's integers",
            self.load: "Solve all of a lazy layer now, at its finest level",
        }
        for widget, tip in tips.items():
            widget.setToolTip(tip)

    @property
    def deconvolves(self) -> bool:
        return bool(self.method.currentIndex())

    def offer(self, images: list[Any]) -> None:
        """Bring the fields up to date with the viewer's image layers, and with each other."""
        self.source.offer(images, self._viewer.layers.selection.active)
        self.psf.offer(images)
        layer = self.source.layer
        letters = [] if layer is None else letters_of(layer, self._viewer)
        if layer is not None and (layer, letters) != self._described:
            self.axes.setText(completed(letters, layer.scale))
            self.volume.setChecked("Z" in letters)
        self._described = layer, letters
        typed = self.axes.text().upper()
        self.volume.setEnabled("Z" in typed)
        self.movie.setEnabled("T" in typed and not self.deconvolves)
        self.load.setEnabled(layer is not None and is_lazy(layer))
        self._show_row(self.psf, self.deconvolves)
        self._show_row(self.widths, self.deconvolves and self.psf.layer is None)

    def _show_row(self, widget: QWidget, shown: bool) -> None:
        widget.setVisible(shown)
        self._rows.labelForField(widget).setVisible(shown)

    def settings(self) -> Settings:
        """A ValueError says which field is wrong."""
        if (layer := self.source.layer) is None:
            raise ValueError("open an image to begin")
        axes = for_call(self.axes.text(), layer.ndim, volume=self.volume.isChecked(), rgb=layer.rgb)
        return Settings(
            axes=axes,
            strength=_strength(self.slider.value()),
            spacing=spacing_of(layer, axes),
            movie=self.movie.isChecked() and "T" in axes and not self.deconvolves,
            psf=self._psf(len(space_of(axes))) if self.deconvolves else None,
            sigma=_sigma(self.sigma.text()),
            floats=self.floats.isChecked(),
        )

    def _psf(self, count: int) -> tuple[float, ...] | PsfImage:
        if (layer := self.psf.layer) is None:
            widths = _numbers(self.widths.text())
            if not widths or len(widths) not in (1, count):
                raise ValueError(
                    f"Width needs one positive number, or {count} with commas between them, "
                    f"and not {self.widths.text()!r}"
                )
            return widths * (count // len(widths))
        if layer == self.source.layer:
            raise ValueError("the PSF must be another layer than the image")
        values = levels_of(layer)[0]
        if layer.rgb or sum(size > 1 for size in values.shape) > count or values.ndim < count:
            raise ValueError(
                f"the PSF must be grey and have {count} axes, as the image's space does; "
                f"{layer.name} has the shape {values.shape}"
            )
        return PsfImage(values)


def row(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout


def _strength(position: int) -> float:
    """Rounded as it is shown, so that a script with that number gives the same result."""
    return round(2 ** (position / _STEPS), 2)


def _numbers(text: str) -> tuple[float, ...] | None:
    """None unless all are finite and none is negative."""
    try:
        numbers = tuple(map(float, text.replace(",", " ").split()))
    except ValueError:
        return None
    return numbers if all(0 <= x < math.inf for x in numbers) else None


def _sigma(text: str) -> float | None:
    """In the units of ``denoise``, which its messages use. For integers that takes a fraction."""
    if not text.strip():
        return None
    numerator, slash, denominator = text.partition("/")
    with suppress(ValueError, ZeroDivisionError):
        if 0 < (sigma := float(numerator) / (float(denominator) if slash else 1)) < math.inf:
            return sigma
    raise ValueError(f"Noise σ needs a positive number, a fraction or nothing, and not {text!r}")
