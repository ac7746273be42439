"""The parts of the plugin that need no viewer."""

import subprocess
import sys
import threading
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tv_param.errors import DenoiseWarning
from tv_param.integrations.napari.axes import completed, for_call, named
from tv_param.integrations.napari.findings import listening
from tv_param.integrations.napari.solving import PsfImage, Settings, solve_now
from tv_param.integrations.napari.task import Task


@pytest.mark.parametrize(
    ("labels", "scale", "letters"),
    [
        ("-2 -1", (1, 1), "YX"),
        ("-3 -2 -1", (1, 1, 1), "TYX"),
        ("-3 -2 -1", (2, 1, 1), "ZYX"),
        ("-5 -4 -3 -2 -1", (1,) * 5, "TPZYX"),
        ("Time Channel z y x", (1,) * 5, "TCZYX"),
        ("x y depth", (1, 1, 1), "XYZ"),
        ("channel -2 -1", (1, 1, 1), "CYX"),
        ("t t y x", (1,) * 4, "TZYX"),
    ],
)
def test_the_axes_are_read_from_their_labels_or_guessed(labels, scale, letters):
    assert completed(named(labels.split()), scale) == letters


def test_scenes_are_no_colours_and_slices_can_be_taken_alone():
    assert for_call("szyx", 4, volume=True, rgb=True) == "PZYXS"
    assert for_call("PZYX", 4, volume=False, rgb=False) == "PQYX"


def test_a_coarser_level_gets_the_same_blur_in_its_own_pixels():
    bead = gaussian_filter(np.pad([[1.0]], 24), 6)
    image = Settings("TYX", psf=PsfImage(bead), sigma=3).coarser((1, 2, 3))
    widths = Settings("TYX", psf=(6.0, 6.0), spacing=(1, 2)).coarser((1, 2, 3))
    assert (widths.psf, widths.spacing, image.sigma) == ((3, 2), (2, 6), None)
    expected = gaussian_filter(np.pad([[1.0]], [(12, 12), (8, 8)]), (3, 2))
    np.testing.assert_allclose(image.psf.values, expected, atol=0.04 * expected.max())


def test_what_would_not_fit_in_memory_is_refused_before_it_is_read():
    with pytest.raises(MemoryError, match=r"need 13000000\.0 GB"):
        solve_now(
            da.zeros((10**5,) * 3, dtype=np.uint8, chunks=-1), Settings("TYX"), lambda share: None
        )


def test_only_our_warnings_of_the_listening_thread_are_taken():
    with pytest.warns(UserWarning, match="else") as passed, listening() as heard:  # noqa: PT031
        for _ in range(2):
            warnings.warn("one\ntwo", DenoiseWarning, stacklevel=1)
        warnings.warn("something else", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=("elsewhere", DenoiseWarning))
        other.start()
        other.join()
    assert heard == ["One.", "Two."] * 2
    assert [str(each.message) for each in passed] == ["something else", "elsewhere"]


def test_a_task_waits_for_the_one_before_it():
    gate, order = threading.Event(), []
    first = Task(lambda tell: (gate.wait(), order.append("first")))
    second = Task(lambda tell: order.append("second"), after=first)
    second._thread.join(0.05)
    gate.set()
    second._thread.join()
    assert order == ["first", "second"]


ENDLESS = """
import sys, time
from tv_param.integrations.napari.task import Task
Task(lambda tell: [(tell(0.5), time.sleep(0.01)) for _ in iter(int, 1)])
time.sleep(0.05)
sys.exit(bool({"napari", "qtpy"} & set(sys.modules)))
"""


def test_a_task_does_not_keep_python_from_ending():
    subprocess.run([sys.executable, "-c", ENDLESS], check=True, timeout=60)
