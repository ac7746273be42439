"""A run that is stopped carries on, and one that is redirected says how far it is."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.patterns import CREDULOUS, board
from tests.pipeline.joint.movies import pan, with_noise
from tv_param import progress
from tv_param.cli import main
from tv_param.cli.denoise import progress as shown
from tv_param.cli.denoise import resume
from tv_param.denoising import denoiser
from tv_param.denoising.denoiser import TileDenoiser

MOVIE = with_noise(pan(40, (0, 0.5), 24), 0.1).astype(np.float32)
SOLVE_TILE = TileDenoiser.solve_tile


@pytest.fixture
def run(tmp_path, monkeypatch):
    """It returns how many tiles were solved."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(denoiser, "TILE_VALUES", 16_000)
    monkeypatch.setattr(resume, "PATIENCE_SECONDS", 0)
    tifffile.imwrite("in.tif", MOVIE, imagej=True, metadata={"axes": "TYX"})

    def run(output, *flags, stop_after=None):
        solved = []

        def counted(*arguments):
            if len(solved) == stop_after:
                raise KeyboardInterrupt
            solved.append(None)
            return SOLVE_TILE(*arguments)

        monkeypatch.setattr(TileDenoiser, "solve_tile", counted)
        with suppress(KeyboardInterrupt):
            main(["denoise", "in.tif", "-o", output, *flags])
        return len(solved)

    return run


@pytest.mark.parametrize("flags", [["--joint", "T"], ["--alpha", "0.1"]])
def test_a_stopped_run_carries_on_to_the_same_result(run, flags, capsys):
    tiles = run("whole.tif", *flags, "--alpha-map", "whole-map.tif")
    said = capsys.readouterr().out
    assert run("out.tif", *flags, stop_after=2) == 2 < tiles
    assert not Path("out.tif").exists()
    assert run("out.tif", *flags, "--alpha-map", "out-map.tif") == tiles - 2
    assert capsys.readouterr().out == said.replace("whole", "out")
    for name in "", "-map":
        np.testing.assert_array_equal(
            *(tifffile.imread(f"{x}{name}.tif") for x in ("out", "whole"))
        )
    assert not list(Path().glob(".*"))


def test_what_the_check_found_in_a_kept_tile_is_still_said(run, capsys):
    tifffile.imwrite("in.tif", np.float32([board()] * 2), photometric="minisblack")
    flags = "--model", str(CREDULOUS)
    run("whole.tif", *flags)
    said = capsys.readouterr().err
    assert "left as it was" in said
    run("out.tif", *flags, stop_after=1)
    assert run("out.tif", *flags) == 1
    assert said.splitlines()[-1] in capsys.readouterr().err


@pytest.mark.parametrize("change", ["flags", "input", "damage"])
def test_tiles_that_do_not_fit_are_solved_again(run, change):
    run("out.tif", "--alpha", "0.1", stop_after=3)
    if change == "input":
        tifffile.imwrite("in.tif", MOVIE[::-1], imagej=True, metadata={"axes": "TYX"})
    for path in Path().glob(".tiles-*/*.npz") if change == "damage" else ():
        path.write_bytes(path.read_bytes()[:-100])
    assert run("out.tif", "--alpha", "0.2" if change == "flags" else "0.1") == len(MOVIE)


def test_a_redirected_run_logs_its_progress(run, monkeypatch, capsys):
    monkeypatch.setattr(shown, "LOG_SECONDS", 0)
    run("out.tif", "--alpha", "0.1")
    shares = list(map(int, re.findall(r"in.tif: (\d+)% done", capsys.readouterr().err)))
    assert shares == sorted(shares)
    assert {25, 50, 100} <= set(shares)


def test_the_estimate_forgets_a_slow_start(monkeypatch):
    times = iter([0, *range(60, 161)])  # A minute for nothing, and then a second for each 0.1 %.
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(times))
    clock = progress.Clock()
    left = [clock.left(step / 1000) for step in range(101)]
    monkeypatch.undo()
    assert left[-1] == "about 15:00 left"
