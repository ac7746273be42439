"""Files whose noise is easily mismeasured, and what the command says about them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.pictures import discs, gaussian, left_over
from tv_param import denoise
from tv_param.cli import main

SHAPES, GRAIN = discs(128), gaussian(128, 128)
NO_DATA = 42113


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(image, *flags, **tags):
    tifffile.imwrite("in.tif", image, photometric="minisblack", **tags)
    assert main(["denoise", "in.tif", "-o", "out.tif", "--overwrite", *flags]) == 0
    return tifffile.imread("out.tif")


def test_a_hot_pixel_stays_and_the_rest_is_denoised():
    clean = 1000 + 30 * SHAPES
    clean[5, 5] = 65535
    noisy = np.rint(clean + 10 * GRAIN * (clean < 2000)).astype(np.uint16)
    for flags in [], ["--alpha", "12/65535"]:
        result = run(noisy, *flags)
        assert left_over(result, noisy, clean) < 0.3
        assert result[5, 5] > 0.995 * 65535


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(np.nan, "f4"), (-9999, "f4"), (-3.4028234663852886e38, "f4"), (-32768, "i2"), (0, "u2")],
)
def test_no_data_comes_back_and_is_still_declared(value, dtype):
    clean = 3000 + 30 * SHAPES
    noisy = (clean + 5 * GRAIN).astype(dtype)
    noisy[:, :16], clean[:, :16] = value, np.nan
    result = run(noisy, extratags=[(NO_DATA, "s", 0, str(value))])
    np.testing.assert_array_equal(result[:, :16], noisy[:, :16])
    assert left_over(result, noisy, clean) < 0.3
    with Image.open("out.tif") as file:
        np.testing.assert_equal(float(file.tag_v2[NO_DATA]), value)


def test_data_never_becomes_the_no_data_value():
    noisy = np.rint(3 * GRAIN).astype(np.int16)
    result = run(noisy, extratags=[(NO_DATA, "s", 0, "0")])
    np.testing.assert_array_equal(result == 0, noisy == 0)
    assert np.abs(result).mean() < 0.6 * np.abs(noisy).mean()


def test_each_band_gets_its_own_level():
    sigmas = np.array([200, 5, 40])[:, None, None]
    clean = sigmas * (15 + 5 * np.stack([SHAPES, SHAPES, discs(128, seed=3)]))
    noisy = np.rint(clean + sigmas * gaussian(3, 128, 128)).astype(np.uint16)
    for band in zip(run(noisy, planarconfig="separate"), noisy, clean, strict=True):
        assert left_over(*band) < 0.4


def test_bright_cells_on_a_dark_ground_are_denoised():
    noisy = (100 + np.random.default_rng(0).poisson(1 + 200 * SHAPES) + 1.5 * GRAIN).round()
    assert left_over(run(noisy.astype(np.uint16)), noisy, np.where(SHAPES, 301, np.nan)) < 0.45


@pytest.mark.parametrize("wedge", [False, True])
def test_a_strip_without_noise_does_not_hide_the_noise(wedge):
    shifted = sum(np.roll(GRAIN, shift, (0, 1)) for shift in np.ndindex(2, 2)) / 4
    clean = 60 + 120 * SHAPES
    noisy = (clean + 15 * (GRAIN if wedge else shifted)).astype(np.float32)
    noisy[106:], clean[100:] = wedge * np.linspace(0, 255, 128), np.nan
    assert left_over(run(noisy), noisy, clean) < (0.4 if wedge else 0.55)


def test_the_command_is_the_function(capsys):
    noisy = np.rint(80 + 90 * SHAPES + 12 * GRAIN).astype(np.uint8)
    np.testing.assert_array_equal(run(noisy, "--strength", "0.5"), denoise(noisy, strength=0.5))
    out, err = capsys.readouterr()
    assert "at 1, 2, 4, 8 pixels" in out
    assert err == ""


@pytest.mark.parametrize(
    ("image", "flags", "cause"),
    [
        (np.full((20, 20), 9, np.uint8), [], "it is blank"),
        ((200 * SHAPES).astype(np.uint8), [], "noise"),
        (500 * GRAIN, ["--alpha", "0.1"], "alpha 0.1 is too weak for its noise, which is about 5"),
        (GRAIN, ["--strength", "0.001"], "strength 0.001 is too weak"),
    ],
)
def test_a_result_that_is_all_but_the_input_is_explained(image, flags, cause, capsys):
    run(image, *flags)
    assert cause in capsys.readouterr().err.partition("in.tif: the result is all but the input:")[2]
