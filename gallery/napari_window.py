"""Take the picture of docs/napari.md. It needs a display, which ``xvfb-run`` can give."""

import os
import runpy
import tempfile
import time
import warnings
from pathlib import Path

from PIL import Image

from tv_param.atomic import atomic_write

HERE = Path(__file__).parent


def main() -> None:
    # napari chooses its file of settings when it is imported.
    import napari
    from napari.qt import get_qapp

    from tv_param.integrations.napari.panel import Panel

    with warnings.catch_warnings(action="ignore"):  # The recipe is told to try ``joint``.
        stack = runpy.run_path(str(HERE / "recipes/20_microscope.py"))["stack"][..., :150]
    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)
    place = {"axis_labels": tuple("TYX"), "scale": (1, 0.2, 0.2), "contrast_limits": (80, 400)}
    for channel, (name, colour) in enumerate({"nuclei": "magenta", "fibres": "green"}.items()):
        viewer.add_image(
            stack[:, channel], name=name, colormap=colour, blending="additive", **place
        )
    panel = Panel(viewer)
    viewer.window.add_dock_widget(panel, name="Denoise and deconvolve (tv-param)")
    panel.form.movie.setChecked(True)
    for name in "nuclei", "fibres":
        panel.form.source.setCurrentText(name)
        panel.run.click()
        while not panel.run.isEnabled():
            get_qapp().processEvents()
            time.sleep(0.02)
        assert panel.status.text() == f"{name} is denoised.", panel.status.text()
    # The input goes on the left, and the result on the right.
    for name in "nuclei", "fibres":
        viewer.layers[name].visible = True
        viewer.layers[f"{name} denoised"].translate = 0, 0, 0.2 * (stack.shape[-1] + 8)
    viewer.reset_view()
    get_qapp().processEvents()
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    with atomic_write(HERE.parent / "docs/images/napari.jpg") as path:
        picture.save(path, "JPEG", quality=80)
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NAPARI_CONFIG"] = str(Path(folder, "settings.yaml"))  # and not your own
        main()
