"""Which back end runs, with stand-ins for a GPU and for Triton's failures."""

import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import pytest
import torch

from tests import image_files as files
from tests.models.samples import noise
from tests.training import toys
from tv_param import TVDenoiseLayer, denoise, set_backend, tv_denoise
from tv_param.cli import main
from tv_param.rof import backends
from tv_param.rof.backends import backend_name, cpu, reference, select_backend
from tv_param.training import kernels
from tv_param.training.kernels import cpu as cpu_passes
from tv_param.training.kernels.reference import PlainPasses
from tv_param.training.store.chunk import PatchLayout

CPU, CUDA = torch.device("cpu"), torch.device("cuda")


@pytest.fixture(autouse=True)
def _nothing_is_remembered(monkeypatch):
    monkeypatch.delenv("TV_PARAM_BACKEND", raising=False)
    monkeypatch.setattr(backends, "_preferred", None)
    monkeypatch.setattr(backends, "_verdicts", {})
    for name in "_warn_once", "_load":
        monkeypatch.setattr(backends, name, cache(getattr(backends, name).__wrapped__))


@pytest.fixture
def gpu(monkeypatch):
    """The trial runs on the CPU, with ``gpu.launch`` for Triton's kernels."""

    def solve(*arguments):
        gpu.launches += 1
        return gpu.launch(reference.solve(*arguments))

    gpu = SimpleNamespace(solve=solve, launch=lambda x: x, launches=0, capability=(8, 0))
    trial = backends._trial
    monkeypatch.setattr(backends, "find_spec", lambda _: gpu)
    monkeypatch.setattr(backends, "_trial", lambda _, name: trial(CPU, name))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: gpu.capability)
    monkeypatch.setitem(sys.modules, "tv_param.rof.backends.gpu", gpu)
    return gpu


def passes(device, channels):
    return kernels.passes_for(device, PatchLayout(channels, (4, 4), 1, per_pixel=False))


def no_headers(_):
    raise subprocess.CalledProcessError(1, "gcc")


def test_a_triton_that_works_is_tried_once(gpu):
    assert [select_backend(CUDA) for _ in range(3)] == [gpu] * 3
    assert gpu.launches == 1


@pytest.mark.parametrize(
    ("fault", "cause", "launches"),
    [
        ({"launch": no_headers}, "CalledProcessError: Command 'gcc'", 2),
        ({"launch": lambda x: x._replace(image=1.01 * x.image)}, "wrong result", 2),
        ({"capability": (6, 1)}, "too old", 0),
    ],
)
def test_one_that_does_not_gives_way_to_torch_with_one_warning(fault, cause, launches, gpu):
    vars(gpu).update(fault)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert [select_backend(CUDA) for _ in range(3)] == [reference] * 3
    assert passes(CUDA, 1) == PlainPasses()
    assert (len(caught), gpu.launches) == (1, launches)
    set_backend("triton")
    with pytest.raises(ValueError, match=cause):
        select_backend(CUDA)
    assert select_backend(CPU) is cpu


def test_one_passing_error_does_not_switch_triton_off(gpu):
    gpu.launch = lambda x: no_headers(x) if gpu.launches == 1 else x
    assert select_backend(CUDA) is gpu


def test_triton_is_taken_up_when_a_longer_fault_has_passed(gpu, monkeypatch):
    monkeypatch.setattr(backends, "_RETRY_SECONDS", -1)
    gpu.launch = no_headers
    with pytest.warns(RuntimeWarning, match="gcc"):
        assert select_backend(CUDA) is reference
    gpu.launch = lambda x: x
    assert select_backend(CUDA) is gpu


def test_without_triton_torch_is_used_in_silence(monkeypatch):
    monkeypatch.setattr(backends, "find_spec", lambda _: None)
    assert select_backend(CUDA) is reference
    assert passes(CUDA, 1) == PlainPasses()


def test_an_argument_comes_before_the_setting_and_that_before_the_variable(gpu, monkeypatch):
    monkeypatch.setenv("TV_PARAM_BACKEND", "torch")
    assert (backend_name(CPU), backend_name(CUDA), gpu.launches) == ("torch", "torch", 0)
    assert select_backend(CPU, "numba") is cpu
    assert set_backend("auto") is None
    assert (backend_name(CPU), backend_name(CUDA)) == ("numba", "triton")
    with pytest.raises(ValueError, match="backend must be"):
        set_backend("cuda")
    set_backend(None)
    monkeypatch.setenv("TV_PARAM_BACKEND", "cuda")
    with pytest.raises(ValueError, match="TV_PARAM_BACKEND must be"):
        tv_denoise(torch.eye(3), 0.1)


def test_the_choice_reaches_layers_arrays_and_commands(tmp_path, monkeypatch):
    for entry in cpu.__all__:
        monkeypatch.setattr(cpu, entry, lambda *_: pytest.fail("Numba ran"))
    path = files.fill(tmp_path, {"in.npy": files.npy(files.noisy_picture())}) / "in.npy"
    assert main(["denoise", str(path), "-o", str(tmp_path / "out"), "--backend", "torch"]) == 0
    assert set_backend("torch") is None
    images = (0.1 * noise(1, 1, 12, 12)).requires_grad_()
    TVDenoiseLayer.pretrained("photo")(images).sum().backward()
    torch.testing.assert_close(images.grad, torch.ones_like(images), atol=1e-2, rtol=0)
    assert denoise(images.detach()[0, 0], alpha=0.1).std() < images.std() / 2


def test_the_choice_reaches_the_trainer(monkeypatch):
    assert [passes(CPU, channels) for channels in (1, 3)] == [cpu_passes, PlainPasses()]
    fused, _ = toys.fit("constant", toys.patches(4))
    for entry in "measure", "distance", "advance", "run_dual_steps":
        monkeypatch.setattr(cpu_passes, entry, lambda *_: pytest.fail("Numba ran"))
    set_backend("torch")
    assert toys.fit("constant", toys.patches(4))[0].item() == pytest.approx(fused.item(), rel=0.02)
