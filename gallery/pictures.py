"""What the recipes draw with."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

WIDTH, DPI = 9.6, 100


def psnr(image: Any, truth: Any, peak: float = 1.0) -> float:
    """In dB, over the values that are not NaN."""
    error = np.asarray(image, float) - np.asarray(truth, float)
    return float(10 * np.log10(peak**2 / np.nanmean(error**2)))


def panels(*rows: dict[str, Any], curves: dict | None = None, **style: Any) -> Image.Image:
    """Rows of titled grey or RGB images. ``style`` goes to ``imshow``; by default white is 1.

    ``curves`` adds a row of plots, each of the truth and of what was found.
    """
    style = {"cmap": "gray", "vmin": 0, "vmax": 1, "interpolation": "nearest"} | style
    columns = len(rows[0])
    shapes = [np.shape(next(iter(row.values()))) for row in rows]
    heights = [WIDTH / columns * height / width for height, width, *_ in shapes]
    heights += [1.7] if curves else []
    figure = Figure((WIDTH, sum(heights) + 0.35 * len(heights)), DPI, layout="constrained")
    figure.get_layout_engine().set(h_pad=0.07)
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights)
    for axes, row in zip(grid, rows, strict=False):
        for axis, (title, image) in zip(axes, row.items(), strict=True):
            image = np.asarray(image)
            if image.ndim == 3 and image.dtype.kind == "f":
                image = image.clip(0, 1)
            axis.imshow(image, **style)
            axis.set_title(title, fontsize=12)
            axis.set_axis_off()
    for axis, (title, (truth, found)) in zip(grid[-1], (curves or {}).items(), strict=False):
        axis.sharey(grid[-1, 0])
        axis.plot(truth, color="0.75", linewidth=4, label="The truth")
        axis.plot(found, color="C3", linewidth=1)
        axis.set_title(title, fontsize=12)
    if curves:
        grid[-1, -1].legend(frameon=False, loc="upper right", bbox_to_anchor=(1, -0.08))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    if curves:  # One pass of the layout leaves the top titles cut off.
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba()))
