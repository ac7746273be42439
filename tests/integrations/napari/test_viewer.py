"""Runs ``in_viewer.py`` in another process, since Qt and napari change the one that they are in."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.fixture
def display():
    """The variables that lead Qt to a display. On Linux it is a virtual one, if that can be had."""
    is_linux = sys.platform == "linux"
    missing = None
    if not find_spec("napari"):
        missing = "needs napari"
    elif is_linux and not (shutil.which("Xvfb") or os.environ.get("DISPLAY")):
        missing = "needs a display or Xvfb, which .ci/install-display installs"
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    if not is_linux and os.environ.get("CI"):
        pytest.skip("hosted machines with Windows or macOS have no OpenGL to rely on")
    if not (is_linux and shutil.which("Xvfb")):
        yield {}
        return
    # It picks a free number, and prints that when it is ready.
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1280x900x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            number = server.stdout.readline().strip()
            assert number, "Xvfb did not start"
            yield {"DISPLAY": f":{number}", "QT_QPA_PLATFORM": "xcb", "LP_NUM_THREADS": "1"}
        finally:
            server.terminate()


def test_the_plugin_in_a_real_viewer(display, tmp_path, request):
    own = {"NAPARI_CONFIG": str(tmp_path / "settings.yaml"), "QT_API": "pyqt6"}
    # napari's own warnings are not ours to mend.
    flags = ["-q", "--tb=short", "-pno:cacheprovider", "-ofilterwarnings="]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *flags, Path(__file__).with_name("in_viewer.py")],
        cwd=request.config.rootpath,
        env=os.environ | display | own,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
