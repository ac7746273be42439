"""The layer with weights that are given or learnable, by channel and by axis."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.rof.problems import blocks, exact_anisotropic, exact_solution, rms, weight_map
from tv_param import TVDenoiseLayer, tv_denoise


def test_each_axis_takes_any_source_and_keeps_it_in_the_state():
    noisy, by_channel = blocks(2, 2, 3, 4, 5), torch.tensor([0.05, 0.2]).view(1, 2, 1, 1, 1)
    sources = 0.02, by_channel, nn.Sequential(nn.Conv3d(2, 1, 1), nn.Softplus(beta=10))
    layer = TVDenoiseLayer(sources, coupled=False, isotropic=False)
    exact = exact_anisotropic(noisy, [0.02, by_channel, sources[2](noisy).detach()], False)
    result = layer.solve(noisy)
    assert (rms(result.image - exact) <= result.error + 1e-6).all()
    assert result.alpha.shape == (2, 2, 3, 3, 4, 5)
    assert list(layer.state_dict()) == ["predictor.1", "predictor.2.0.weight", "predictor.2.0.bias"]


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(2, 3, 20), (3, 20), (3, 4, 5, 6)])
def test_spatial_dims_is_the_solvers(shape, isotropic):
    axes = 3 if len(shape) == 4 else 1
    noisy = blocks(*(1, *shape)[-2 - axes :]).view(shape)
    options = {"spatial_dims": axes, "isotropic": isotropic, "coupled": False}
    options["spacing"] = [2.0] * axes
    by_channel = torch.tensor([0.05, 0.1, 0.3]).view(3, *[1] * axes)
    for alpha in 0.1, by_channel, weight_map(noisy.view(-1, 1, *shape[-axes:]))[0]:
        assert_close(TVDenoiseLayer(alpha, **options)(noisy), tv_denoise(noisy, alpha, **options))


def test_a_module_sees_signals_as_signals():
    noisy, network = blocks(2, 3, 20), nn.Sequential(nn.Conv1d(3, 1, 1), nn.Softplus(beta=10))
    result = TVDenoiseLayer(network, spatial_dims=1).solve(noisy)
    assert (
        rms(result.image - exact_solution(noisy, network(noisy).detach())) <= result.error
    ).all()


def test_patches_take_weights_by_channel_and_axis():
    noisy, alpha = blocks(1, 2, 16, 20), (0.02, torch.tensor([0.05, 0.2]).view(2, 1, 1))
    options = {"coupled": False, "isotropic": False}
    expected = torch.cat([tv_denoise(part, alpha, **options) for part in noisy.split(16, 3)], 3)
    assert_close(TVDenoiseLayer(alpha, patchwise=True, **options)(noisy), expected)


def test_learnable_weights_find_those_that_made_the_target():
    noisy, wanted = blocks(4, 2, 12, 12), torch.tensor([0.03, 0.2])
    target = tv_denoise(noisy, (0, wanted.view(2, 1, 1)), coupled=False, isotropic=False)
    layer = TVDenoiseLayer.learnable((0, 0.1), channels=2, isotropic=False)
    assert_close(layer(noisy), tv_denoise(noisy, (0, 0.1), coupled=False, isotropic=False))
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (layer(noisy) - target).square().sum().backward()
        optimiser.step()
    assert_close(layer.predictor[1].alpha, wanted, rtol=0.05, atol=0)

    file, fresh = io.BytesIO(), TVDenoiseLayer.learnable((0, 0.5), channels=2, isotropic=False)
    torch.save(layer.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_close(fresh(noisy), layer(noisy))


def test_a_learnable_weight_survives_a_huge_step():
    layer = TVDenoiseLayer.learnable(0.1)
    layer.predictor.t.data.fill_(-1e6)
    layer.predictor.alpha.sum().backward()
    assert layer.predictor.alpha > 0
    assert layer.predictor.t.grad > 0


def test_a_bare_parameter_warns_once_when_it_reaches_zero():
    layer, noisy = TVDenoiseLayer(nn.Parameter(torch.tensor(0.1))), blocks(1, 1, 6, 7)
    layer(noisy)
    layer.predictor.data.fill_(-0.1)
    with pytest.warns(UserWarning, match="TVDenoiseLayer.learnable"):
        layer(noisy)
    assert torch.equal(layer(noisy), noisy)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: TVDenoiseLayer.learnable(0), ValueError, "must start positive"),
        (lambda: TVDenoiseLayer.learnable((0.1, -1), isotropic=False), ValueError, "positive"),
        (lambda: TVDenoiseLayer.learnable((0.1, 0.1)), TypeError, "isotropic=False"),
        (lambda: TVDenoiseLayer.learnable(channels=0), ValueError, "channels must be"),
        (lambda: TVDenoiseLayer.learnable(channels=2, coupled=True), ValueError, "no coupled"),
        (
            lambda: TVDenoiseLayer.learnable(channels=2)(torch.ones(3, 5, 5)),
            ValueError,
            "1, 3, 1, 1",
        ),
        (lambda: TVDenoiseLayer(0.1, spatial_dims=4), ValueError, "spatial_dims"),
    ],
)
def test_bad_settings_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()
