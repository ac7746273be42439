import copy
import pickle

import pytest
import torch
from torch import nn

from tests.models.samples import KINDS, noise, random_predictor, rms, shapes
from tv_param import ConvergenceWarning, TVDenoiseLayer, solve_rof, tv_denoise

NOISY = shapes(18, 23) + 0.1 * noise(2, 1, 18, 23)


def test_each_tile_takes_the_alpha_of_the_whole_patch_that_holds_it():
    predictor = random_predictor("quadratic")
    result = TVDenoiseLayer(predictor).solve(NOISY)
    for row in range(18):
        for column in range(23):
            top, left = min(row // 4 * 4, 14), min(column // 4 * 4, 19)
            expected = predictor(NOISY[..., top : top + 4, left : left + 4])
            torch.testing.assert_close(result.alpha[:, 0, row, column], expected)
    assert torch.equal(result.image, tv_denoise(NOISY, result.alpha))


def test_an_image_smaller_than_a_patch_is_mirrored():
    predictor, image = random_predictor("quadratic"), noise(1, 1, 1, 3)
    patch = image[..., [0, 1, 2, 2]].expand(1, 1, 4, 4)
    alpha = TVDenoiseLayer(predictor).solve(image).alpha
    torch.testing.assert_close(alpha, predictor(patch).expand(1, 1, 1, 3))


def test_patchwise_solves_each_tile_alone():
    result = TVDenoiseLayer(random_predictor("quadratic"), patchwise=True).solve(NOISY)
    squares = torch.zeros(2)
    for top in range(0, 18, 4):
        for left in range(0, 23, 4):
            tile = (..., slice(top, top + 4), slice(left, left + 4))
            alone = solve_rof(NOISY[tile], result.alpha[tile])
            torch.testing.assert_close(result.image[tile], alone.image)
            squares += alone.error**2 * alone.image[0].numel()
    torch.testing.assert_close(result.error, (squares / (18 * 23)).sqrt())


@pytest.mark.parametrize("patchwise", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_any_size_keeps_its_shape_and_mean(kind, patchwise):
    layer = TVDenoiseLayer(random_predictor(kind), patchwise=patchwise)
    for shape in [(1, 1), (1, 9), (7, 1), (3, 5, 6), (2, 1, 17, 33), (0, 1, 8, 8), (0, 3, 8, 8)]:
        images = 0.5 + 0.1 * noise(*shape)
        result = layer(images)
        assert result.shape == shape
        torch.testing.assert_close(result.mean((-2, -1)), images.mean((-2, -1)))


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_grey_stored_as_colour_is_denoised_as_grey(kind, coupled):
    layer = TVDenoiseLayer(random_predictor(kind), tol=3e-4, coupled=coupled)
    assert rms(layer(NOISY.expand(-1, 3, -1, -1), 0.1) - layer(NOISY, 0.1)) < 2e-4
    blind = layer(NOISY)
    assert rms(blind - NOISY) > 0.03
    # A tenth of the blocks gives σ, and three times as many round to another share.
    assert rms(layer(NOISY.expand(-1, 3, -1, -1)) - blind) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_through_a_predictor_match_finite_differences(monkeypatch, kind):
    monkeypatch.setattr("tv_param.models.features._PILOT_TOL", 1e-7)
    layer = TVDenoiseLayer(random_predictor(kind).double(), tol=1e-7, max_iter=10**6)
    images = NOISY[:1, :, :9, :10].double().requires_grad_()
    weights = noise(9, 10, seed=1, dtype=torch.float64)

    def loss():
        return (layer(images) * weights).sum()

    loss().backward()
    for seed, tensor in enumerate([images, *layer.parameters()]):
        step = 1e-5 * tensor.detach().abs().mean() * noise(*tensor.shape, seed=seed + 2)
        with torch.no_grad():
            tensor += step
            above = loss()
            tensor -= 2 * step
            below = loss()
            tensor += step
        expected = pytest.approx((above - below).item() / 2, rel=2e-3, abs=1e-11)
        assert (tensor.grad * step).sum().item() == expected


@pytest.mark.parametrize("kind", KINDS)
def test_a_flat_image_has_finite_gradients(kind):
    layer = TVDenoiseLayer(random_predictor(kind))
    images = torch.full((1, 3, 9, 9), 0.3, requires_grad=True)
    result = layer(images)
    result.sum().backward()
    assert torch.equal(result, images)
    torch.testing.assert_close(images.grad, torch.ones_like(images))
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


def test_a_module_or_parameter_gives_alpha_and_negative_values_count_as_zero():
    network = nn.Conv2d(1, 1, 1)
    nn.init.constant_(network.weight, 0.5), nn.init.constant_(network.bias, -0.2)
    alpha = network(NOISY).relu()
    assert (alpha == 0).any()
    layer = TVDenoiseLayer(network)
    assert torch.equal(layer(NOISY), tv_denoise(NOISY, alpha))
    layer(NOISY).square().sum().backward()
    assert network.bias.grad < 0  # More smoothing lowers the norm.
    with pytest.warns(UserWarning, match="reached zero"):
        assert torch.equal(TVDenoiseLayer(nn.Parameter(torch.tensor(-1.0)))(NOISY), NOISY)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_depends_on_neither_the_batch_nor_earlier_calls_nor_copying(kind):
    layer = TVDenoiseLayer(random_predictor(kind))
    alone = layer(NOISY[:1])
    torch.testing.assert_close(layer(torch.cat([NOISY[:1], 50 * NOISY[1:]]))[:1], alone)
    for twin in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(twin(NOISY[:1]), alone)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("kind", KINDS)
def test_vmap_treats_its_axis_as_a_batch(kind):
    layer = TVDenoiseLayer(random_predictor(kind))
    assert rms(torch.vmap(layer)(NOISY) - layer(NOISY)) < 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_the_layer_is_one_graph(kind):
    layer = TVDenoiseLayer(random_predictor(kind))
    images = NOISY.clone().requires_grad_()
    expected = layer(images)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")(images)
    torch.testing.assert_close(compiled, expected)
    gradients = [torch.autograd.grad(u.square().sum(), images) for u in (compiled, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(torch.export.export(layer, (NOISY,)).module()(NOISY), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_autocast_inference_mode_and_half_precision(kind):
    layer = TVDenoiseLayer(random_predictor(kind))
    expected = layer(NOISY)
    with torch.autocast("cpu"), torch.inference_mode():
        torch.testing.assert_close(layer(NOISY), expected)
    rounded = NOISY.bfloat16()
    assert torch.equal(layer(rounded), layer(rounded.float()).bfloat16())


def test_a_volume_under_a_fixed_alpha_is_one_problem():
    volume = noise(1, 1, 5, 6, 7)
    for fixed in 0.05, random_predictor("constant"):
        assert torch.equal(TVDenoiseLayer(fixed)(volume), tv_denoise(volume, 0.05))


@pytest.mark.parametrize("patchwise", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_nan_names_its_sample(kind, patchwise):
    images = NOISY.repeat(1, 3, 1, 1)
    images[1, 2, 5, 5] = torch.nan
    with pytest.raises(ValueError, match=r"NaN.* sample 1$"):
        TVDenoiseLayer(random_predictor(kind), patchwise=patchwise)(images)


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning):
        assert not TVDenoiseLayer(0.2, max_iter=2).solve(NOISY).converged.any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TVDenoiseLayer(-0.1), ValueError, "negative"),
        (lambda: TVDenoiseLayer("photo"), TypeError, "pretrained"),
        (lambda: TVDenoiseLayer(0.1, tol=0), ValueError, "tol"),
        (lambda: TVDenoiseLayer.pretrained("film"), ValueError, "photo"),
        (lambda: TVDenoiseLayer(0.1)(NOISY.byte()), TypeError, "float"),
        (lambda: TVDenoiseLayer(0.1)(NOISY, sigma=-1), ValueError, "sigma"),
        (lambda: TVDenoiseLayer(0.1)(NOISY, torch.tensor([0.1, torch.nan])), ValueError, "sigma"),
        (lambda: TVDenoiseLayer(0.1)(NOISY, torch.ones(3)), ValueError, r"shape \(2,\)"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_decorrelating_denoises_the_opponent_channels_as_grey_images():
    predictor, colour = random_predictor("learned"), shapes(18, 23) + 0.1 * noise(2, 3, 18, 23)
    opponent = nn.functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]))
    planes = torch.einsum("kc,bchw->bkhw", opponent, colour).reshape(6, 1, 18, 23)
    grey = TVDenoiseLayer(predictor).solve(planes)
    result = TVDenoiseLayer(predictor, decorrelate=True).solve(colour)
    expected = torch.einsum("kc,bkhw->bchw", opponent, grey.image.view_as(colour))
    assert rms(result.image - expected) < 1e-5
    assert rms(result.alpha - grey.alpha.view_as(colour)) < 1e-5
    errors = grey.error.view(2, 3).square().mean(1).sqrt()
    torch.testing.assert_close(result.error, errors, rtol=0.02, atol=0)


def test_decorrelating_leaves_grey_stored_as_colour_grey():
    layer = TVDenoiseLayer(random_predictor("learned"), decorrelate=True)
    assert rms(layer(NOISY.expand(-1, 3, -1, -1)) - layer(NOISY)) < 1e-5
