"""The plugin in a real napari. ``test_viewer.py`` runs this file, and gives it a display."""

import gc
import sys
import threading
import time
import tomllib
from pathlib import Path

import dask.array as da
import napari
import npe2
import numpy as np
import pytest
import xarray
from napari.qt import get_qapp
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from scipy.ndimage import gaussian_filter

import tv_param
from tv_param import denoise

ROOT = Path(tv_param.__file__).parents[1]


def scene(*shape, sigma=10):
    """Squares of 16×16 pixels, and the same with noise."""
    y, x = np.indices(shape[-2:]) // 16
    clean = np.broadcast_to(80.0 + 90 * ((y + x) % 2), shape)
    return clean, np.random.default_rng(0).normal(clean, sigma).astype(np.float32)


def wait(condition):
    deadline = time.monotonic() + 240  # The first call may have to compile.
    while not condition():
        assert time.monotonic() < deadline
        QTest.qWait(10)


def settle():
    """Give the panel time to look at the viewer."""
    QTest.qWait(120)


def click(button):
    assert button.isEnabled()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def run(panel):
    click(panel.run)
    wait(panel.run.isEnabled)


def screen(viewer):
    settle()  # The window may still be laying itself out.
    viewer.screenshot(flash=False)  # A first drawing chooses the level.
    return viewer.screenshot(flash=False)


def camera(viewer):
    return getattr(viewer, "scene", viewer).camera


def open_panel(viewer):
    """As the Plugins menu does."""
    return viewer.window.add_plugin_dock_widget("tv-param", "Denoise and deconvolve")


@pytest.fixture(scope="module")
def window():
    manager = npe2.PluginManager.instance()
    manager.discover()
    if "tv-param" not in manager:  # A checkout that is not installed has no entry points.
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        package, name = project["entry-points"]["napari.manifest"]["tv-param"].split(":")
        manager.register(npe2.PluginManifest.from_file(ROOT.joinpath(*package.split("."), name)))
    viewer = napari.Viewer()
    viewer.window.resize(1000, 600)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, monkeypatch):
    raised = []  # Qt hands the exceptions of its callbacks to this hook.
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: raised.append(error))
    gc.freeze()  # napari collects garbage for each layer that it removes.
    yield window
    gc.freeze()
    window.layers.clear()
    get_qapp().processEvents()
    if raised:
        raise raised[0]


@pytest.fixture
def panel(viewer):
    dock, panel = open_panel(viewer)
    panel.preview.setChecked(False)
    yield panel
    if panel.parent() is not None:
        viewer.window.remove_dock_widget(dock)


@pytest.fixture
def endless(monkeypatch):
    """``denoise`` stays at half of its work. The event is set when it ends."""
    ended = threading.Event()

    def denoise(image, progress, **settings):
        try:
            while threading.current_thread() is not threading.main_thread():
                progress(0.5)
                time.sleep(0.01)
        finally:
            ended.set()

    monkeypatch.setattr(tv_param, "denoise", denoise)
    return ended


def preview_of(viewer, panel):
    panel.status.clear()
    panel.preview.setChecked(True)
    wait(lambda: panel.status.text())
    assert panel.status.text().startswith("The preview")
    return viewer.layers[-1]


def test_the_preview_follows_the_view_and_the_slider(viewer, panel):
    _, noisy = scene(3, 300, 400)
    source = viewer.add_image(noisy, scale=(1, 2, 2), translate=(0, 50, -30), colormap="green")
    viewer.dims.set_current_step(0, 2)
    camera(viewer).center, camera(viewer).zoom = (0, 50 + 2 * 200, -30 + 2 * 120), 3
    screen(viewer)
    preview = preview_of(viewer, panel)

    frame, top, left = np.round(source.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    _, height, width = preview.data.shape
    assert (frame, top + height / 2, left + width / 2) == pytest.approx((2, 200, 120), abs=2)
    assert max(height, width) < 200
    part = noisy[2, top : top + height, left : left + width]
    np.testing.assert_allclose(preview.data[0], denoise(part), atol=1e-3)
    assert list(viewer.layers.selection) == [source]

    first = preview.data
    panel.form.slider.setValue(panel.form.slider.minimum())
    source.contrast_limits = 20, 220
    wait(lambda: preview.data is not first)
    np.testing.assert_allclose(preview.data[0], denoise(part, strength=0.25), atol=1e-3)
    assert (preview.colormap.name, list(preview.contrast_limits)) == ("green", [20, 220])

    viewer.dims.set_current_step(0, 0)
    wait(lambda: preview.translate[0] == 0)
    viewer.layers.remove(preview)
    wait(lambda: not panel.preview.isChecked())
    assert list(viewer.layers) == [source]


@pytest.mark.parametrize("multiscale", [False, True])
def test_the_preview_is_drawn_exactly_over_its_source(viewer, panel, monkeypatch, multiscale):
    """With a denoiser that changes nothing, the screen must not change either."""
    monkeypatch.setattr(tv_param, "denoise", lambda image, **_: (image, image))
    values = np.kron(np.random.default_rng(0).random((256, 256)), np.ones((8, 8), np.float32))
    place = {"scale": (1, 1.5), "translate": (7, -9), "rotate": 10}
    place["affine"] = [[1, 0, 30], [0.1, 1, 0], [0, 0, 1]]
    source = viewer.add_image([values, values[::4, ::4]] if multiscale else values, **place)
    camera(viewer).zoom = 0.15 if multiscale else 2
    before = screen(viewer)
    preview_of(viewer, panel)
    assert ("level 1" in panel.status.text()) == multiscale
    source.opacity = 0
    after = screen(viewer)
    assert before.std() > 30
    assert (before != after).any(-1).mean() < 0.02


def test_a_run_adds_three_layers_with_the_scale_and_colours_of_the_input(viewer, panel):
    clean, noisy = scene(2, 3, 48, 48)
    noisy = noisy.round().astype(np.uint16)
    place = {"scale": (1, 2, 0.5, 0.5), "translate": (0, 1, 2, 3), "axis_labels": tuple("czyx")}
    looks = {"colormap": "magenta", "contrast_limits": (30, 230), "gamma": 0.8}
    units = "pixel", "um", "um", "um"
    source = viewer.add_image(
        noisy, name="cells", units=units, blending="additive", **place, **looks
    )
    run(panel)

    expected, alpha = denoise(noisy, axes="CZYX", spacing=(4, 1, 1), return_alpha=True)
    result, removed, weights = (
        viewer.layers[f"cells {name}"] for name in ("denoised", "removed", "weights")
    )
    np.testing.assert_array_equal(result.data, expected, strict=True)
    assert (result.data - clean).std() < 5
    np.testing.assert_array_equal(removed.data, noisy.astype(float) - expected)
    np.testing.assert_allclose(weights.data, [alpha, alpha], rtol=1e-4)
    for layer in result, removed, weights:
        assert {name: tuple(getattr(layer, name)) for name in place} == place
        assert layer.units == source.units
    assert (result.colormap.name, result.gamma, result.blending) == ("magenta", 0.8, "additive")
    assert list(result.contrast_limits) == [30, 230]
    assert [layer.visible for layer in viewer.layers] == [False, False, False, True]


def test_a_movie_is_told_of_its_box_and_gains_from_it(viewer, panel):
    clean, noisy = scene(6, 48, 48, sigma=30)
    viewer.add_image(xarray.DataArray(noisy, dims=("time", "y", "x")), name="movie")
    run(panel)
    assert "the box Movie would denoise them together" in panel.findings.toPlainText()
    alone = viewer.layers[-1].data
    panel.form.movie.setChecked(True)
    run(panel)
    assert "Movie" not in panel.findings.toPlainText()
    assert (viewer.layers[-1].data - clean).std() < 0.8 * (alone - clean).std()


def test_floats_in_colour_keep_their_opacity_and_their_look(viewer, panel):
    clean, noisy = (np.moveaxis(x, 0, -1) for x in scene(4, 48, 48))
    noisy = noisy.astype(np.uint8)
    noisy[..., 3] = np.where(np.arange(48) < 8, 0, 255)
    viewer.add_image(noisy, rgb=True)
    before = screen(viewer).astype(float)
    panel.form.floats.setChecked(True)
    previewed = preview_of(viewer, panel).data
    run(panel)
    result = viewer.layers[-1].data
    np.testing.assert_array_equal(result, previewed)
    assert result.dtype == np.float32
    assert (result - clean)[..., :3].std() < 4
    np.testing.assert_array_equal(result[..., 3], noisy[..., 3])
    assert 0 < np.abs(screen(viewer) - before).mean() < 8


def test_deconvolution_takes_a_width_or_a_layer(viewer, panel):
    clean, noisy = scene(24, 24, sigma=4)
    blurred = gaussian_filter(clean, 1.2) + noisy - clean
    viewer.add_image(blurred, name="blurred")
    panel.form.method.setCurrentText("Deconvolve")
    panel.form.widths.setText("1.2")
    run(panel)
    result = viewer.layers["blurred deconvolved"].data
    assert (result - clean).std() < (blurred - clean).std() / 2

    bead = 50 * gaussian_filter(np.pad([[1.0]], 5), 1.2)
    viewer.add_image(bead, name="bead")
    settle()
    panel.form.psf.setCurrentText("bead")
    np.testing.assert_allclose(preview_of(viewer, panel).data, result, atol=1)
    assert "The psf sums to 50" in panel.findings.toPlainText()


def test_a_lazy_multiscale_layer_is_read_only_where_it_is_shown(viewer, panel):
    _, noisy = scene(40, 64, 64)
    read = set()

    def reading(block, block_id=None):
        read.add(block_id[0])
        return block

    finest = da.from_array(noisy, (1, 64, 64)).map_blocks(reading, meta=noisy[:0])
    viewer.add_image([finest, finest[:, ::2, ::2]], name="slide", contrast_limits=(0, 255))
    viewer.dims.set_current_step(0, 7)
    preview_of(viewer, panel)
    run(panel)
    assert len(read) <= 3  # napari opens a layer at its first frame, and then at its middle.
    assert [layer.multiscale for layer in viewer.layers] == [True] * 4
    assert all(isinstance(level, da.Array) for layer in viewer.layers for level in layer.data)
    fine, coarse = viewer.layers["slide denoised"].data
    np.testing.assert_allclose(fine[7], denoise(noisy[7]), atol=1e-3)
    np.testing.assert_allclose(coarse[7], denoise(noisy[7, ::2, ::2]), atol=1e-3)
    assert "computed as you look" in panel.findings.toPlainText()


def test_a_file_stays_unread_unless_it_is_loaded_and_is_then_assessed(viewer, panel, tmp_path):
    sky = np.random.default_rng(0).normal(100, 2, (64, 64))
    sky[40:42, 20:22] += 50
    xarray.DataArray(sky, dims=("y", "x")).to_netcdf(tmp_path / "sky.nc")
    panel.form.sigma.setText("300/3")
    with xarray.open_dataarray(tmp_path / "sky.nc") as stored:
        viewer.add_image(stored)
        run(panel)
        lazy = viewer.layers[-1].data.compute()
        panel.form.load.setChecked(True)
        run(panel)
    assert isinstance(viewer.layers[-1].data, np.ndarray)
    np.testing.assert_allclose([viewer.layers[-1].data, lazy], [denoise(sky, sigma=100)] * 2)
    assert "lost over half of its contrast" in panel.findings.toPlainText()


@pytest.mark.parametrize("how", ["cancel", "close"])
def test_a_run_shows_progress_and_can_be_stopped(viewer, panel, endless, how):
    viewer.add_image(scene(32, 32)[1])
    click(panel.run)
    wait(lambda: 30 < panel.bar.value() <= 50)
    assert not panel.run.isEnabled()
    if how == "cancel":
        click(panel.cancel)
        wait(panel.run.isEnabled)
        assert panel.status.text() == "The run was cancelled."
    else:
        viewer.window.remove_dock_widget(panel)
    wait(endless.is_set)
    settle()
    assert len(viewer.layers) == 1


def test_what_is_wrong_is_said(viewer, panel):
    run(panel)
    assert panel.status.text() == "Open an image to begin."
    viewer.add_image(scene(32, 32)[1])
    panel.form.method.setCurrentText("Deconvolve")
    settle()
    for field, text, said in [
        (panel.form.axes, "TYX", "Axes needs 2 different letters"),
        (panel.form.sigma, "-1", "Noise σ needs a positive number"),
        (panel.form.widths, "1, 2, 3", "Width needs one positive number, or 2"),
        (panel.form.widths, "40", "larger than the image"),
    ]:
        before = field.text()
        field.setText(text)
        run(panel)
        assert said in panel.status.text()
        field.setText(before)
    assert len(viewer.layers) == 1


def test_a_lazy_layer_that_cannot_be_read_is_reported(viewer, panel):
    is_there = True

    def reading(block):
        if not is_there:
            raise OSError("the disk is gone")
        return block

    viewer.add_image(da.zeros((32, 32)).map_blocks(reading), cache=False)
    is_there = False
    run(panel)
    assert panel.status.text() == "It failed: the disk is gone."
    assert viewer.layers[0].visible
