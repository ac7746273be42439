"""The trainer's view of the automatic model, against the layer."""

import pytest
import torch

from tests.models.samples import noise, rms, shapes
from tests.training.toys import fit
from tv_param import TVDenoiseLayer, tv_denoise
from tv_param.models import AutoAlphaPredictor
from tv_param.training import refine


@pytest.fixture(params=[1, 2])
def model(request):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = AutoAlphaPredictor(request.param)
    model.A.data = 0.2 * torch.eye(len(model.A))
    return model


def pair(channels, side=64):
    clean = shapes(side, side) * torch.linspace(1, 0.7, channels).view(-1, 1, 1)
    return clean + 0.1 * noise(*clean.shape), clean


@pytest.mark.parametrize("channels", [1, 3])
@torch.no_grad()
def test_the_mosaic_gives_the_layers_error(model, channels):
    noisy, clean = pair(channels)
    images, targets, z, mixing = model.problems(noisy, clean, None)
    alpha = torch.einsum("pihw,ij,pjhw->phw", z, model.A, z)[:, None]
    residual, _ = model.residuals(tv_denoise(images, alpha, 1e-4), images, targets, mixing)
    expected = TVDenoiseLayer(model, 1e-4)(noisy) - clean
    assert rms(expected) < 0.9 * rms(noisy - clean)
    assert rms(residual) == pytest.approx(rms(expected), rel=0.01)
    if channels == 1:  # Only the seams differ.
        assert rms((residual - expected)[..., 16:-16, 16:-16]) < 0.01 * rms(expected)


def test_the_pull_on_each_level_is_the_errors_gradient(model):
    problems = model.problems(*noise(2, 2, 1, 16, 24), None)
    solved, noisy, clean = noise(3, *problems.noisy.shape, dtype=torch.float64)
    mixing = noise(*problems.mixing.shape, dtype=torch.float64).sigmoid()
    residual, pull = model.residuals(solved.requires_grad_(), noisy, clean, mixing)
    torch.testing.assert_close(pull, torch.autograd.grad(residual.square().sum() / 2, solved)[0])


@pytest.mark.parametrize("stage", ["gap", "error", "refine"])
def test_every_stage_lowers_the_layers_error_in_colour(model, stage):
    noisy, clean = pair(3, side=36)
    layer, meter = TVDenoiseLayer(model), model.feature_map.meter.first.weight.clone()
    before = rms(layer.solve(noisy).image - clean)
    if stage == "refine":
        refine(model, lambda step: (noisy, clean), 8, lr=0.02)
    else:
        fit(model, (noisy, clean), lam=10, tol=0.02, max_iter=10, objective=stage, warm_start=True)
    assert rms(layer.solve(noisy).image - clean) < 0.9 * before
    assert torch.equal(model.feature_map.meter.first.weight, meter)
