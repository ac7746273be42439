"""Commands that are stopped, run again, or run at the same time."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import image_files as files
from tv_param import atomic
from tv_param.cli import main
from tv_param.cli.denoise import files as command

FRAMES = {f"{k}.png": files.pillow(files.noisy_picture(seed=k), "PNG") for k in range(3)}


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.fill("in", FRAMES)


def denoise(*flags):
    return main(["denoise", "in", "-o", "out", "--alpha", "0.05", *flags])


def test_a_rerun_completes_a_movie(capsys):
    assert denoise("--joint", "T") == 0
    whole = files.contents("out")
    Path("out/2.png").unlink()
    Path("out/0.png").write_bytes(b"mine")
    assert denoise("--joint", "T") == 1
    assert files.contents("out") == whole | {"0.png": b"mine"}
    assert capsys.readouterr().err.count("exists; --overwrite") == 2


def test_a_job_that_is_stopped_while_it_writes_leaves_nothing_in_the_way(monkeypatch):
    written, write = [], command.write_picture

    def stop_at_the_second(*arguments):
        written.append(write(*arguments))
        if len(written) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(command, "write_picture", stop_at_the_second)
    assert denoise("--alpha-map", "maps") == 130
    assert denoise("--alpha-map", "maps") == 0


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_at_the_last_moment_stays(has_links, monkeypatch):
    link = os.link

    def after_a_rival(source, target):
        Path(target).write_bytes(b"rival")
        if not has_links:
            raise PermissionError
        link(source, target)

    monkeypatch.setattr(os, "link", after_a_rival)
    assert denoise() == 1
    assert files.contents("out") == dict.fromkeys(FRAMES, b"rival")


def test_only_the_partial_files_of_writers_that_are_gone_are_cleared():
    foreign = {f".partial-{digit * 16}.png": b"" for digit in "01"}
    files.fill("out", foreign | {".partial-notes": b""})
    for name in f".partial-{'0' * 16}.png", ".partial-notes":
        os.utime(f"out/{name}", (0, 0))
    killed = (
        f"import os, runpy\nwith runpy.run_path({atomic.__file__!r})['atomic_write']('out/a') as x:"
        "\n x.touch(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed], check=True)
    assert len(files.contents("out")) == 4
    with atomic.atomic_write("out/b") as living:
        living.touch()
        assert denoise() == 0
        kept = {living.name, ".partial-notes", f".partial-{'1' * 16}.png"}
        assert files.contents("out").keys() == kept | FRAMES.keys()
