"""The caller's default device and TF32 switches, as far as a CPU can show them."""

import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import image_files as files
from tests.pictures import gaussian
from tests.pipeline.joint.movies import pan, with_noise
from tv_param import NoiseProfile, TVDenoiseLayer, denoise, measure_noise
from tv_param.arithmetic import full_precision

COLOUR = files.noisy_picture(3) / np.float32(255)
BATCH = torch.from_numpy(COLOUR).permute(2, 0, 1)[None]
MOVIE = with_noise(pan(16, (0, 0.5), 36))


def profile():
    return NoiseProfile.from_flat(0.02 * gaussian(32, 32, 3), channel_axis=-1)


JOBS = {
    "colour": lambda: denoise(COLOUR, channel_axis=-1),
    "gaps": lambda: denoise(COLOUR[..., 0], mask=COLOUR[..., 1] > 0.2, model="photo"),
    "lazy": lambda: denoise(da.from_array(COLOUR[..., 0])).compute(scheduler="sync"),
    "movie": lambda: denoise(MOVIE, axes="TYX", joint="T"),
    "volume": lambda: denoise(MOVIE[:6], spacing=(1, 1, 1)),
    "raw": lambda: denoise(MOVIE[0], mosaic="RGGB", despike=True),
    "profile": lambda: denoise(COLOUR, channel_axis=-1, noise=profile()),
    "noise": lambda: measure_noise(COLOUR, channel_axis=-1).map,
    "layer": lambda: TVDenoiseLayer.pretrained("auto")(BATCH).detach(),
}


def switches():
    return torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.conv.fp32_precision


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    assert switches() == ("tf32", "tf32")
    yield
    after = switches()
    torch.set_float32_matmul_precision("highest")
    assert after == ("tf32", "tf32")


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_default_device_changes_nothing(job):
    expected = job()
    with torch.device("meta"):  # As for a GPU's tensors, NumPy cannot read these.
        result = job()
    np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_no_product_or_convolution_may_use_tf32(job, tf32):
    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.__name__.partition(".")[0].endswith(("mm", "convolution")):
                seen.add(switches())
            return function(*args, **kwargs or {})

    seen = set()
    with Spy():
        job()
    assert seen == {("ieee", "ieee")}


def test_the_switches_stay_until_the_last_thread_leaves(tf32):
    def work():
        with full_precision():
            inside.set()
            leave.wait()

    inside, leave, thread = threading.Event(), threading.Event(), threading.Thread(target=work)
    with full_precision():
        thread.start()
        inside.wait()
    meanwhile = switches()
    leave.set()
    thread.join()
    assert meanwhile == ("ieee", "ieee")


def test_a_switch_that_followed_the_general_one_still_does():
    torch.backends.mkldnn.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        with full_precision():
            assert torch.backends.mkldnn.matmul.fp32_precision == "ieee"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.mkldnn.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision, torch.backends.cudnn.allow_tf32 = "none", True


@pytest.mark.parametrize("name", ["photo", "auto"])
def test_only_the_caller_s_own_layers_may_use_tf32_in_the_backward_pass(name, tf32):
    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.__name__.partition(".")[0].endswith(("mm", "convolution_backward")):
                seen.append(switches())
            return function(*args, **kwargs or {})

    before, after = torch.nn.Conv2d(3, 3, 1), torch.nn.Conv2d(3, 1, 1)
    loss, seen = after(TVDenoiseLayer.pretrained(name)(before(BATCH))).sum(), []
    with Spy():
        loss.backward()
    assert seen[0] == seen[-1] == ("tf32", "tf32")
    assert set(seen[1:-1]) == {("ieee", "ieee")}


def test_the_switches_of_a_new_process_follow_the_general_one_as_before():
    program = """if True:
        import torch
        from tv_param.arithmetic import full_precision

        def followed():
            torch.backends.fp32_precision = "ieee"
            found = torch.backends.cudnn.conv.fp32_precision
            torch.backends.fp32_precision = "none"
            return found, torch.backends.cudnn.conv.fp32_precision, torch.backends.cudnn.allow_tf32

        before = followed()
        with full_precision():
            assert torch.backends.cudnn.conv.fp32_precision == "ieee"
        assert followed() == before
    """
    subprocess.run([sys.executable, "-c", program], check=True)
