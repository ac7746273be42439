from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.pictures import discs, gaussian
from tv_param import NoiseProfile, denoise
from tv_param.cli import main

CLEAN = 200 + 600 * discs(96)
REPEATS = np.random.default_rng(0).poisson(CLEAN, (3, 96, 96)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, frame in enumerate(REPEATS):
        tifffile.imwrite(f"{number}.tif", frame)


def test_several_files_are_repeats_and_denoise_takes_their_profile():
    assert main(["profile", "0.tif", "1.tif", "2.tif", "-o", "noise.json"]) == 0
    profile = NoiseProfile.load("noise.json")
    np.testing.assert_allclose(profile.sigma_at(np.array([[200, 800]]))[0], [14.1, 28.3], rtol=0.1)
    assert main(["denoise", "0.tif", "-o", "out.tif", "--noise", "noise.json"]) == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), denoise(REPEATS[0], noise=profile))


def test_a_region_of_one_file_is_a_flat(capsys):
    image = 3 * gaussian(96, 96)
    image[:, :40] += 100 * discs(96)[:, :40]
    tifffile.imwrite("flat.tif", image)
    assert main(["profile", "flat.tif", "-o", "a.json", "--region", "40", "0", "56", "96"]) == 0
    np.testing.assert_allclose(NoiseProfile.load("a.json").sigma, 3, rtol=0.05)
    assert "give repeats" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["0.tif", "-o", "1.tif"], "--overwrite replaces it"),
        (["0.tif", "-o", "0.tif", "--overwrite"], "is an input"),
        (["0.tif", "0.tif", "-o", "a.json"], "copies of each other"),
        (["0.tif", "-o", "a.json", "--region", "90", "0", "32", "32"], "within the frame"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["profile", *arguments]) != 0
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_sensors_flags_do_as_the_keywords():
    raw = REPEATS[0] // np.tile([[1, 2], [2, 4]], (48, 48)).astype(np.uint16)
    raw[20:30, 20:30], raw[61, 70] = 0, 60_000
    tifffile.imwrite("raw.tif", raw)
    flags = "--mosaic", "rggb", "--nodata", "0", "--despike", "--float"
    assert main(["denoise", "raw.tif", "-o", "out.tif", *flags]) == 0
    expected = denoise(raw, mosaic="RGGB", nodata=0, despike=True, dtype=np.float32)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-2)
    assert expected[61, 70] < 1000


@pytest.mark.parametrize("flags", [[], ["--joint", "T"]])
@pytest.mark.parametrize("bands", [False, True])
def test_a_profile_of_several_channels_serves_each_channel_of_its_file(bands, flags, capsys):
    gains = np.array([1, 16])[:, None, None]
    stack = (gains * np.random.default_rng(0).poisson(CLEAN / gains, (3, 2, 96, 96))).astype("u2")
    if bands:
        options = {"photometric": "minisblack", "planarconfig": "separate"}
        tifffile.imwrite("cells.tif", stack, metadata={"axes": "TSYX"}, **options)
    else:
        tifffile.imwrite("cells.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert main(["profile", "cells.tif", "-o", "noise.json"]) == 0
    assert main(["denoise", "cells.tif", "-o", "out.tif", "--noise", "noise.json", *flags]) == 0
    assert "profile" not in capsys.readouterr().err
    left = (tifffile.imread("out.tif") - CLEAN).std((0, 2, 3)) / (stack - CLEAN).std((0, 2, 3))
    assert left.max() < 0.35
