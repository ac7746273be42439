"""All that depends on the device, on CUDA against the CPU. ``pytest -m gpu`` runs it."""

import json
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.pictures import discs, gaussian
from tests.pipeline.joint.movies import pan, with_noise
from tests.rof.problems import blocks, rms, weight_map
from tv_param import (
    AdaptiveAlphaPredictor,
    ConstantAlphaPredictor,
    HPGCGTrainer,
    NoiseProfile,
    QuadraticAlphaPredictor,
    TVDenoiseLayer,
    deconvolve,
    denoise,
    measure_noise,
    optimal_alpha,
    reconstruct,
    solve_rof,
    tv_denoise,
)
from tv_param.cli import main
from tv_param.models.files import PRETRAINED
from tv_param.training import RunSettings, train_model

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::tv_param.errors.DenoiseWarning")]

SIGMA = 0.1
#: Two results of a model agree to this RMS, and two gradients to this share of their size.
CLOSE, CLOSE_GRADIENT = SIGMA / 20, 0.05

GREY = (0.2 + 0.6 * discs(72) + SIGMA * gaussian(72, 72)).astype(np.float32)
COLOUR = (0.6 * discs(72)[..., None] * [1, 0.8, 0.5] + SIGMA * gaussian(72, 72, 3)).astype("f4")
MOVIE = with_noise(pan(11, (0, 0.5), 40), SIGMA)
BATCH = torch.from_numpy(COLOUR).movedim(2, 0)[None].contiguous()

PROBLEMS = {
    "patches": ((9, 1, 16, 16), {}),
    "image": ((1, 1, 150, 203), {}),
    "colour": ((2, 3, 70, 45), {}),
    "uncoupled": ((2, 6, 32, 32), {"coupled": False}),
    "anisotropic": ((2, 4, 32, 32), {"coupled": False, "isotropic": False}),
    "signal": ((3, 1, 700), {"spatial_dims": 1}),
    "volume": ((1, 1, 9, 20, 33), {"spatial_dims": 3}),
    "thick slices": ((1, 2, 5, 20, 20), {"spatial_dims": 3, "spacing": (3, 1, 1)}),
}
every_problem = pytest.mark.parametrize(("shape", "options"), PROBLEMS.values(), ids=PROBLEMS)


def distance(found, expected):
    found, expected = (torch.as_tensor(x).detach().cpu() + 0.0 for x in (found, expected))
    assert torch.equal(found.isnan(), expected.isnan())
    return float((found - expected).abs().square().nanmean().sqrt())


def both_passes(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    result = function(*inputs)
    return result, *torch.autograd.grad(result.float().square().sum(), inputs)


def assert_passes_agree(found, expected):
    assert all(x.is_cuda for x in found)
    assert distance(found[0], expected[0]) < CLOSE
    for one, other in zip(found[1:], expected[1:], strict=True):
        assert (one.cpu() - other).norm() < CLOSE_GRADIENT * other.norm()


@contextmanager
def deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@every_problem
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_solutions_lie_within_their_certificates_of_each_other(shape, options, dtype):
    noisy = blocks(*shape, dtype=dtype)
    expected, found = (solve_rof(x, 0.08, **options) for x in (noisy, noisy.cuda()))
    assert found.image.is_cuda
    assert found.converged.all()
    assert (rms(found.image.cpu() - expected.image) <= found.error.cpu() + expected.error).all()


@every_problem
def test_the_solver_s_gradients(shape, options):
    def solve(noisy, alpha):
        return tv_denoise(noisy, alpha, tol=1e-4, **options)

    noisy = blocks(*shape)
    inputs = noisy, weight_map(noisy)
    assert_passes_agree(
        both_passes(solve, *(x.cuda() for x in inputs)), both_passes(solve, *inputs)
    )


@pytest.mark.parametrize("name", PRETRAINED)
@pytest.mark.parametrize("channels", [1, 3])
def test_each_shipped_model_in_both_passes(name, channels):
    layer, batch = TVDenoiseLayer.pretrained(name, tol=1e-4), BATCH[:, :channels]
    expected = both_passes(layer, batch)
    assert_passes_agree(both_passes(layer.cuda(), batch.cuda()), expected)


def profile():
    return NoiseProfile.from_flat(SIGMA * gaussian(64, 64))


CALLS = {
    "grey": (GREY, {}),
    "colour": (COLOUR, {"channel_axis": -1}),
    "grey as colour": (np.dstack([GREY] * 3), {"channel_axis": -1}),
    "signal": (GREY.ravel(), {}),
    "complex": (GREY + 1j * GREY.T, {}),
    "float64": (GREY.astype(float), {}),
    "stack": (MOVIE[:3], {"axes": "TYX"}),
    "joint": (MOVIE, {"axes": "TYX", "joint": "T"}),
    "bands": (MOVIE[:6], {"channel_axis": 0, "joint": "C"}),
    "volume": (MOVIE, {"spacing": (2, 1, 1)}),
    "model": (GREY, {"model": "photo"}),
    "alpha": (GREY, {"alpha": 0.1}),
    "sigma": (GREY, {"sigma": SIGMA}),
    "sigma map": (GREY, {"sigma": np.linspace(0.05, 0.15, 72)}),
    "strength": (GREY, {"strength": 1.5}),
    "tol": (GREY, {"tol": 3e-4, "max_iter": 5000}),
    "mask": (GREY, {"mask": gaussian(72, 72, seed=2) < 1}),
    "NaN": (np.where(np.eye(72), np.nan, GREY), {}),
    "nodata": (np.where(np.eye(72), -9, GREY), {"nodata": -9}),
    "despike": (GREY + 5 * (gaussian(72, 72, seed=2) > 2.7), {"despike": True}),
    "mosaic": (GREY, {"mosaic": "RGGB"}),
    "profile": (GREY, {"noise": profile}),
    "dtype": (GREY, {"dtype": torch.float64}),
    "unchecked": (GREY, {"check": False}),
    "pattern": (np.kron(np.indices((36, 36)).sum(0) % 2, np.ones((2, 2))), {}),
}


@pytest.mark.parametrize(("image", "options"), CALLS.values(), ids=CALLS)
def test_denoise_with_each_option(image, options):
    options = {name: x() if x is profile else x for name, x in options.items()}
    expected = denoise(image, **options)
    of_array = denoise(image, device="cuda", **options)
    of_tensor = denoise(torch.from_numpy(image).cuda(), **options)
    assert isinstance(of_array, np.ndarray)
    assert of_tensor.is_cuda
    assert max(distance(of_array, expected), distance(of_tensor, expected)) < CLOSE


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16])
def test_denoise_keeps_a_short_type(dtype):
    image = torch.from_numpy(255 * GREY.clip(0, 1)).to(dtype)
    found = denoise(image.cuda())
    assert (found.dtype, found.is_cuda) == (dtype, True)
    assert distance(found.float(), denoise(image).float()) < 255 * CLOSE


def test_a_cuda_tensor_may_be_solved_on_the_cpu():
    found = denoise(torch.from_numpy(GREY).cuda(), device="cpu")
    assert found.is_cuda
    assert distance(found, denoise(GREY)) < 1e-6


def test_the_noise_is_measured_alike():
    found = measure_noise(torch.from_numpy(COLOUR).cuda(), channel_axis=-1)
    np.testing.assert_allclose(found.map, measure_noise(COLOUR, channel_axis=-1).map, rtol=1e-2)


def test_joint_repeats_to_the_bit():
    first, second = (denoise(MOVIE, axes="TYX", joint="T", device="cuda") for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("name", ["colour", "joint", "volume", "signal", "despike"])
def test_denoise_in_deterministic_mode(name, monkeypatch):
    image, options = CALLS[name]
    with deterministic(monkeypatch):
        found = denoise(image, device="cuda", **options)
    assert distance(found, denoise(image, **options)) < CLOSE


@pytest.mark.parametrize("joint", [None, "T"])
def test_gradients_repeat_in_deterministic_mode(joint, monkeypatch):
    layer = TVDenoiseLayer.pretrained("auto", joint=joint).cuda()
    batch = (torch.from_numpy(MOVIE[:6])[None, None] if joint else BATCH).cuda()
    with deterministic(monkeypatch):
        first, second = (both_passes(layer, batch) for _ in range(2))
    assert_close(first, second, atol=0, rtol=0)


LAYERS = {
    "learnable": lambda: TVDenoiseLayer.learnable(0.1, channels=3, tol=1e-4),
    "photo": lambda: TVDenoiseLayer.pretrained("photo", tol=1e-4),
    "auto": lambda: TVDenoiseLayer.pretrained("auto", tol=1e-4),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@every_layer
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:TensorFloat32")
def test_a_compiled_layer(make):
    compiled = torch.compile(make().cuda(), fullgraph=True)
    assert_passes_agree(both_passes(compiled, BATCH.cuda()), both_passes(make(), BATCH))


@every_layer
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast(make, dtype):
    with torch.autocast("cuda", dtype):
        found = make().cuda()(BATCH.cuda())
    assert distance(found.float(), make()(BATCH)) < CLOSE


@pytest.mark.parametrize("name", ["photo", "auto"])
def test_tf32_reaches_neither_pass(name, request):
    layer, results = TVDenoiseLayer.pretrained(name).cuda(), []
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    for allowed in False, True:
        torch.set_float32_matmul_precision("high" if allowed else "highest")
        with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=allowed):
            results.append(both_passes(layer, BATCH.cuda()))
    assert_close(*results, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("alpha", [None, 0.05])
def test_reconstruct_in_both_passes(alpha):
    def solve(y):
        known = torch.from_numpy(gaussian(72, 72, seed=2) < 0.5).to(y.device)
        return reconstruct(y, lambda x: known * x, shape=y.shape, alpha=alpha).image

    y = torch.from_numpy(GREY)
    assert_passes_agree(both_passes(solve, y.cuda()), both_passes(solve, y))


@pytest.mark.parametrize("name", ["grey", "colour"])
def test_deconvolve(name):
    image, options = CALLS[name]
    found = deconvolve(torch.from_numpy(image).cuda(), 1, **options)
    assert found.is_cuda
    assert distance(found, deconvolve(image, 1, **options)) < CLOSE


def pairs(*shape):
    return blocks(*shape), blocks(*shape, noise=0)


def test_the_best_constant_of_each_patch():
    noisy, clean = pairs(4, 1, 8, 8)
    found = optimal_alpha(noisy.cuda(), clean.cuda())
    assert found.is_cuda
    assert_close(found.cpu(), optimal_alpha(noisy, clean), rtol=2e-3, atol=0)


FITS = {
    "constant": (ConstantAlphaPredictor, (40, 1, 12, 12), {}),
    "colour": (ConstantAlphaPredictor, (20, 3, 12, 12), {"isotropic": False}),
    "quadratic": (lambda: QuadraticAlphaPredictor(4), (600, 1, 4, 4), {}),
    "adaptive": (AdaptiveAlphaPredictor, (12, 1, 24, 24), {}),
    "volumes": (lambda: AdaptiveAlphaPredictor(spatial_dims=3), (6, 1, 10, 10, 10), {}),
}


@pytest.mark.parametrize(("make", "shape", "options"), FITS.values(), ids=FITS)
@pytest.mark.parametrize("objective", ["gap", "error"])
def test_the_trainer_reaches_the_same_error(make, shape, options, objective):
    (noisy, clean), errors = pairs(*shape), []
    for device in "cpu", "cuda":
        predictor = make().to(device)
        trainer = HPGCGTrainer(predictor, lam=1.0, objective=objective, **options)
        assert trainer.fit([(noisy, clean)]).converged
        assert predictor.A.device.type == device
        errors.append(distance(TVDenoiseLayer(predictor)(noisy.to(device)), clean))
    assert errors[1] == pytest.approx(errors[0], rel=0.02)


@pytest.mark.parametrize("model", ["constant", "adaptive"])
def test_train_model(model):
    images = blocks(10, 1, 48, 48, noise=0).clamp(0, 1)
    settings = RunSettings(model, objective="gap", refine_steps=2 * (model == "adaptive"))
    expected, found = (train_model(images, settings, device=x).metrics for x in ("cpu", "cuda"))
    assert found["psnr"] == pytest.approx(expected["psnr"], abs=0.2)


def test_the_default_training_converges(tmp_path):
    arguments = ["--device", "cuda", "--max-patches", "3000", "--out", str(tmp_path)]
    assert main(["train", *arguments]) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["converged"]
