"""Tiles and temporary files, with their thresholds lowered so that small files reach them."""

import gzip
import tracemalloc

import nibabel
import numpy as np
import pytest
import tifffile

from tests import image_files as files
from tests.pictures import gaussian
from tv_param import denoise
from tv_param.cli import main
from tv_param.denoising import denoiser
from tv_param.files import scratch
from tv_param.files.formats import npy

STACK = np.rint(3000 + 300 * gaussian(66, 70, 9)).astype(np.uint16)
ALPHA = 0.004
WAYS = {
    "a.tif": lambda a: files.tiff(a, compression="zlib"),
    "one-directory.tif": lambda a: files.tiff(
        a, imagej=True, truncate=True, byteorder=">", metadata={"axes": "ZYX"}
    ),
    "a.npy": files.npy,
    "fortran.npy": lambda a: files.npy(np.asfortranarray(a.astype(">u2"))),
    "a.nii.gz": lambda a: gzip.compress(nibabel.Nifti1Image(a.T, np.eye(4)).to_bytes(), 1),
}


@pytest.fixture(autouse=True)
def _little_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(denoiser, "TILE_VALUES", 1000)
    monkeypatch.setattr(scratch, "_IN_MEMORY_BYTES", 3000)
    monkeypatch.setattr(scratch, "_FILE_BYTES", 30_000)
    for module in scratch, npy:
        monkeypatch.setattr(module, "STRIP_BYTES", 10_000)


def load(name):
    if name.endswith(".gz"):
        return np.asarray(nibabel.load(name).dataobj).T
    return np.load(name) if name.endswith(".npy") else tifffile.imread(name)


@pytest.mark.parametrize("flags", [[], ["--volume"]], ids=["pages", "volume"])
@pytest.mark.parametrize("name", WAYS)
def test_a_stack_on_disk_gives_what_the_function_gives(name, flags):
    files.fill(".", {name: WAYS[name](STACK)})
    assert main(["denoise", name, "-o", "new/out", f"--alpha={ALPHA}", *flags]) == 0
    expected = denoise(STACK, axes="ZYX" if flags else "TYX", alpha=ALPHA)
    np.testing.assert_array_equal(load(f"new/out/{name}"), expected)
    assert files.contents(".").keys() == {name, f"new/out/{name}"}


@pytest.mark.parametrize("name", WAYS)
def test_a_long_stack_is_never_in_memory(name, monkeypatch):
    for module in scratch, npy:
        monkeypatch.setattr(module, "STRIP_BYTES", 80_000)
    monkeypatch.setattr(scratch, "_FILE_BYTES", 10**6)
    stack = np.broadcast_to(np.arange(60, dtype=np.uint16)[:, None, None], (60, 200, 200))
    files.fill(".", {name: WAYS[name](np.ascontiguousarray(stack))})
    tracemalloc.start()
    try:
        assert main(["denoise", name, "-o", "out", "--alpha=0", "--alpha-map", "map.npy"]) == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < stack.nbytes / 2
    np.testing.assert_array_equal(load(f"out/{name}"), stack)


def test_the_map_and_the_report_follow_the_tiles(monkeypatch, capsys):
    image = (0.5 + 0.1 * gaussian(300, 40)).astype(np.float32)
    image[140:160, :9] = -9999
    files.fill(".", {"in.tif": files.tiff(image, extratags=[(42113, "s", 0, "-9999")])})
    assert main(["denoise", "in.tif", "-o", "tiled.tif", "--alpha-map", "tiled.npy"]) == 0
    monkeypatch.setattr(denoiser, "TILE_VALUES", image.size)
    assert main(["denoise", "in.tif", "-o", "whole.tif", "--alpha-map", "whole.npy"]) == 0
    for ending in "tif", "npy":
        np.testing.assert_allclose(load(f"tiled.{ending}"), load(f"whole.{ending}"), atol=3e-3)
    tiled, whole = (line.partition("; ")[2] for line in capsys.readouterr().out.splitlines())
    assert "by place" in tiled
    assert tiled == whole


def test_a_disk_too_full_for_the_pages_is_named(full_disk, capsys):
    given = {"in.npy": files.npy(STACK)}
    files.fill(".", given)
    with full_disk(20_000):
        status = main(["denoise", "in.npy", "-o", "out.npy", "--alpha=0"])
    assert (status, files.contents(".")) == (1, given)
    assert "in.npy: cannot keep its pixels in" in capsys.readouterr().err
