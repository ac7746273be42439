"""Movies and cubes in files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.pipeline.joint.movies import pan, unrelated, with_noise
from tv_param import denoise
from tv_param.cli import main

MOVIE = np.rint(255 * with_noise(pan(6, (0, 0.3)), 0.05).clip(0, 1)).astype(np.uint8)


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*flags):
    return main(["denoise", "in.tif", "-o", "out.tif", "--overwrite", *flags])


@pytest.mark.parametrize(
    ("tags", "letter"),
    [
        ({"imagej": True, "metadata": {"axes": "TYX"}}, "T"),
        ({"ome": True, "metadata": {"axes": "CYX"}}, "C"),
        ({"metadata": None}, "T"),
        ({"planarconfig": "separate", "metadata": None}, "C"),
    ],
    ids=["time", "channels", "pages", "bands"],
)
def test_the_command_suggests_joint_and_then_does_as_denoise(tags, letter, capsys):
    tifffile.imwrite("in.tif", MOVIE, photometric="minisblack", **tags)
    assert run() == 0
    assert capsys.readouterr().err.count(f"--joint {letter}") == 1
    assert run("--joint", letter.lower()) == 0
    assert not capsys.readouterr().err
    expected = denoise(MOVIE, axes="TYX", joint="T")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)


def test_unrelated_pages_draw_no_advice(capsys):
    tifffile.imwrite("in.tif", with_noise(unrelated(5)), photometric="minisblack")
    assert run() == 0
    assert not capsys.readouterr().err


def test_numbered_files_are_one_movie_in_the_order_of_their_numbers():
    Path("in").mkdir()
    for number, frame in enumerate(MOVIE, 7):
        Image.fromarray(frame).save(f"in/shot{number}.png")
    Image.fromarray(MOVIE[0, :40]).save("in/other.png")
    assert main(["denoise", "in", "-o", "out", "--joint", "T", "--alpha-map", "maps"]) == 0
    found = [np.asarray(Image.open(f"out/shot{number}.png")) for number in range(7, 13)]
    np.testing.assert_array_equal(found, denoise(MOVIE, axes="TYX", joint="T"))
    np.testing.assert_array_equal(Image.open("out/other.png"), denoise(MOVIE[0, :40]))
    assert len(list(Path("maps").iterdir())) == 7


def test_numbered_files_of_different_sizes_are_refused_and_nothing_is_written(capsys):
    Path("in").mkdir()
    for number in range(2):
        Image.fromarray(MOVIE[number, number:]).save(f"in/{number}.png")
    assert main(["denoise", "in", "-o", "out", "--joint", "T"]) == 1
    assert "differ in size" in capsys.readouterr().err
    assert not list(Path().glob("out/*"))


def test_each_channel_of_a_hyperstack_is_a_movie_of_its_own():
    stack = np.stack([MOVIE, MOVIE[:, ::-1]], 1)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert run("--joint", "T", "--float") == 0
    expected = denoise(stack[:, 1], axes="TYX", joint="T", dtype=np.float32)
    np.testing.assert_allclose(tifffile.imread("out.tif")[:, 1], expected, atol=1e-3)


def test_a_letter_that_is_not_an_axis_is_named(capsys):
    tifffile.imwrite("in.tif", MOVIE, imagej=True, metadata={"axes": "ZYX"})
    assert run("--joint", "T") == 1
    assert "T, which is not among its axes, ZYX" in capsys.readouterr().err
    assert run("--joint", "Q") != 0
    assert "not Q" in capsys.readouterr().err
    assert not Path("out.tif").exists()
