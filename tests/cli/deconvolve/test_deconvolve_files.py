from pathlib import Path

import numpy as np
import pytest
import tifffile
from lxml import html
from PIL import Image
from scipy import ndimage

from tests.pictures import discs, gaussian
from tv_param import deconvolve
from tv_param.cli import main

CLEAN = 2000 + 30000 * discs(48)
BLURRED = (ndimage.gaussian_filter(CLEAN, 1.5) + 200 * gaussian(48, 48)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", BLURRED, resolution=(250, 250))


def test_a_file_gets_the_function_s_result_its_metadata_and_a_report():
    assert (
        main(["deconvolve", "in.tif", "--psf", "1.5", "-o", "out.tif", "--report", "r.html"]) == 0
    )
    with tifffile.TiffFile("out.tif") as file:
        found, resolution = file.asarray(), file.pages[0].resolution
    np.testing.assert_array_equal(found, deconvolve(BLURRED, 1.5))
    assert (found - CLEAN).std() < (BLURRED - CLEAN).std() / 1.5
    assert resolution == (250, 250)
    assert html.parse("r.html").xpath("//th[.='--psf']/../td/text()") == ["1.5"]
    assert b"deconvolve --" in Path("out.tif").read_bytes()


def test_a_measured_psf_is_read_and_mended_with_a_message(capsys):
    bead = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)
    Image.fromarray(np.rint(60000 * bead / bead.max()).astype(np.uint16)).save("bead.png")
    assert (
        main(["deconvolve", "in.tif", "--psf", "bead.png", "--alpha", "1e-3", "-o", "o.tif"]) == 0
    )
    assert "scaled to sum to one" in capsys.readouterr().err
    expected = deconvolve(BLURRED, 1.5, alpha=1e-3)
    np.testing.assert_allclose(tifffile.imread("o.tif"), expected, atol=100)


def test_a_stack_is_one_volume_only_on_request(capsys):
    stack = np.stack([np.roll(BLURRED, k, 0) for k in range(6)])[:, :24, :24]
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    line = ["deconvolve", "stack.tif", "--psf", "1,1.5,1.5", "--alpha", "1e-3", "-o", "out.tif"]
    assert main(line) == 1
    assert "--volume" in capsys.readouterr().err
    assert not Path("out.tif").exists()
    assert main([*line, "--volume"]) == 0
    expected = deconvolve(stack, (1, 1.5, 1.5), alpha=1e-3)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)


def test_a_psf_that_is_neither_a_width_nor_a_file_is_named(capsys):
    assert main(["deconvolve", "in.tif", "--psf", "absent.tif", "-o", "out.tif"]) != 0
    assert "neither a width nor an image" in capsys.readouterr().err
