import re
from pathlib import Path

import cvxpy as cp
import deepinv as dinv
import numpy as np
import pytest
import torch
from torch import nn

from tv_param import TVDenoiseLayer, save_predictor
from tv_param.integrations.deepinv import Denoiser, TVPrior


def scene(*shape, noise=0.1, dtype=torch.float32):
    image = noise * torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)
    image[..., shape[-2] // 3 :, shape[-1] // 2 :] += 0.6
    image[..., : shape[-2] // 2, 2 : shape[-1] // 3] += 0.3
    return image


def rms(first, second):
    return (first - second).abs().square().mean().sqrt().item()


def blurred(side=24, dtype=torch.float32):
    clean = scene(1, 1, side, side, noise=0, dtype=dtype)
    physics = dinv.physics.BlurFFT((1, side, side), torch.full((1, 1, 3, 3), 1 / 9, dtype=dtype))
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(1), dtype=dtype)
    return clean, physics, physics.A(clean) + 0.03 * noise


def objective(x, y, physics, weight):
    return (dinv.optim.L2()(x, y, physics) + weight * dinv.optim.TVPrior()(x)).item()


@pytest.mark.parametrize("shape", [(2, 1, 9, 12), (2, 3, 9, 12), (2, 1, 4, 6, 7)])
def test_value_subgradient_and_prox_are_deepinvs(shape):
    x, gamma = scene(*shape), torch.tensor([0.05, 0.15])
    x[..., :3, :3] = 0
    ours, theirs = TVPrior(), dinv.optim.TVPrior()
    torch.testing.assert_close(ours(x, None), theirs(x, None))
    torch.testing.assert_close(ours.grad(x, None), theirs.grad(x, None))
    assert rms(ours.prox(x, None, gamma=gamma), theirs.prox(x, None, gamma=gamma)) < 1e-3
    torch.testing.assert_close(ours.nabla(x), theirs.nabla(x))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_prox_with_a_weight_and_a_spacing_is_cvxpys(dtype, coupled):
    x, weight = scene(1, 2, 5, 6, dtype=dtype), scene(5, 6, dtype=torch.float64).abs()
    rows, columns = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in (5, 6))
    differences = np.kron(rows, np.eye(6)) / 2, np.kron(np.eye(5), columns) / 0.8
    data = np.stack([x.numpy().real, x.numpy().imag], 2).reshape(4, 30)
    u = cp.Variable((4, 30))
    groups = [u] if coupled else [u[:2], u[2:]]
    lengths = sum(cp.norm(cp.vstack([g @ d.T for d in differences]), axis=0) for g in groups)
    variation = lengths @ weight.flatten().numpy()
    cp.Problem(cp.Minimize(cp.sum_squares(u - data) / 2 + 0.3 * variation)).solve(cp.CLARABEL)
    exact = torch.from_numpy(u.value[::2] + 1j * u.value[1::2]).view(x.shape)

    prior = TVPrior(weight=weight, coupled=coupled, spacing=(2, 0.8), tol=1e-5)
    result = prior.prox(x, gamma=0.3)
    assert result.dtype == dtype
    assert rms(result, exact) < 5e-5
    assert prior(result).item() == pytest.approx(variation.value, rel=1e-3)
    (by_autograd,) = torch.autograd.grad(prior(x.requires_grad_()), x)
    torch.testing.assert_close(prior.grad(x), by_autograd)


def test_each_complex_sample_takes_its_own_gamma():
    x, gamma = scene(2, 3, 8, 9, dtype=torch.complex64).conj(), [0.0, 0.2]
    result = TVPrior().prox(x, gamma=gamma)
    torch.testing.assert_close(result[0], x[0])
    assert rms(result[1:], TVPrior().prox(x[1:], gamma=0.2)) < 1e-6


def test_coupling_makes_mri_channels_one_complex_image():
    x, turn = scene(1, 1, 12, 12, dtype=torch.complex64), np.exp(0.7j)
    channels = dinv.physics.MRI.from_torch_complex
    turned = TVPrior(coupled=True).prox(channels(turn * x), gamma=0.1)
    assert rms(turned, channels(turn * TVPrior().prox(x, gamma=0.1))) < 1e-3


@pytest.mark.parametrize(
    "gamma", [1, np.float32(1), [1.0, 1.0], np.ones(2), torch.ones(()), torch.ones(2, 1, 1, 1)]
)
def test_gamma_comes_in_many_forms(gamma):
    x = 10 * scene(2, 1, 8, 9)
    assert torch.equal(TVPrior().prox(x, gamma=gamma), TVPrior().prox(x))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_dtype_is_kept(dtype):
    x, prior = scene(1, 1, 8, 9), TVPrior(weight=torch.ones(8, 9, dtype=torch.bool))
    result = prior.prox(x.to(dtype), gamma=0.1)
    assert result.dtype == prior.grad(x.to(dtype)).dtype == dtype
    assert rms(result, TVPrior().prox(x, gamma=0.1)) < 3e-3


@pytest.mark.parametrize("name", ["PGD", "FISTA", "ADMM", "DRS", "HQS", "PDCP"])
def test_deepinvs_algorithms_reach_the_objective_of_its_own_prior(name):
    _, physics, y = blurred()
    reached, theirs = [], dinv.optim.TVPrior(n_it_max=50)
    # Its default steps ring for hundreds of iterations.
    theirs.TVModel.tau, theirs.TVModel.rho = 0.1, 1.5
    for prior in TVPrior(tol=3e-4), theirs:
        settings = {"data_fidelity": dinv.optim.L2(), "lambda_reg": 0.02, "max_iter": 12}
        x = getattr(dinv.optim, name)(prior=prior, **settings)(y, physics)
        reached.append(objective(x, y, physics, 0.02))
    assert reached[0] == pytest.approx(reached[1], rel=1e-3)
    assert reached[0] < 0.8 * objective(y, y, physics, 0.02)


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_inner_tolerance_bounds_the_outer_objective(tol):
    _, physics, y = blurred(dtype=torch.float64)
    reached = [
        objective(
            algorithm(dinv.optim.L2(), prior, 0.02, max_iter=100)(y, physics), y, physics, 0.02
        )
        for algorithm, prior in [
            (dinv.optim.PGD, TVPrior(tol=tol)),
            (dinv.optim.ADMM, TVPrior(tol=1e-5)),
        ]
    ]
    assert 0 < reached[0] - reached[1] <= y.numel() * (tol * 32 * 0.02) ** 2


def test_gradients_through_an_unrolled_algorithm_match_finite_differences():
    clean, physics, y = blurred(12, torch.float64)
    weight = nn.Parameter(0.5 + scene(12, 12, dtype=torch.float64).abs())
    prior = TVPrior(weight=weight, tol=1e-6)
    model = dinv.optim.PGD(
        dinv.optim.L2(), prior, 0.02, max_iter=4, unfold=True, trainable_params=["lambda"]
    ).double()
    assert any(parameter is weight for parameter in model.parameters())

    def loss():
        return (model(y, physics) - clean).square().sum()

    leaves = [model.params_algo["lambda"][0], weight, y.requires_grad_()]
    generator = torch.Generator().manual_seed(2)
    for leaf, found in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        nudge = 1e-4 * leaf.detach() * torch.rand(leaf.shape, generator=generator)
        with torch.no_grad():
            leaf += nudge
            above = loss()
            leaf -= 2 * nudge
            below = loss()
            leaf += nudge
        assert (found * nudge).sum().item() == pytest.approx((above - below).item() / 2, rel=0.02)


def test_a_flat_image_has_finite_gradients():
    x = torch.zeros(1, 1, 6, 6, requires_grad=True)
    (TVPrior()(x) + TVPrior().grad(x).square().sum()).backward()
    assert not x.grad.any()


def test_the_weight_may_be_replaced_and_is_saved():
    x, prior = scene(2, 1, 8, 9), TVPrior()
    assert not prior.state_dict()
    plain = prior.prox(x, gamma=0.1)
    prior.weight = torch.tensor([0.0, 2.0])
    assert rms(prior.prox(x, gamma=0.05), torch.stack([x[0], plain[1]])) < 1e-3
    assert list(prior.state_dict()) == ["weight"]
    torch.testing.assert_close(TVPrior(weight=nn.Parameter(-torch.ones(8, 9))).prox(x), x)


def test_deepinvs_own_stopping_rule_is_accepted_with_a_warning():
    with pytest.warns(UserWarning, match="def_crit and n_it_max will have no effect") as caught:
        prior = TVPrior(1e-4, 1)
    assert caught[0].filename == __file__
    assert torch.equal(prior.prox(scene(1, 1, 8, 9)), TVPrior().prox(scene(1, 1, 8, 9)))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda x: TVPrior().prox(x[0]), ValueError, r"x must be \(B, C, H, W\)"),
        (lambda x: TVPrior()(x.long()), TypeError, "not torch.int64"),
        (lambda x: TVPrior().prox(x, gamma=[1, 2, 3]), ValueError, "gamma .* each of 2 samples"),
        (lambda x: TVPrior().prox(x, gamma=-1), ValueError, "negative"),
        (lambda x: TVPrior().prox(x, gamma=None), TypeError, "gamma"),
        (lambda x: TVPrior(weight=torch.ones(3, 3))(x), ValueError, "weight does not suit"),
        (lambda x: TVPrior(weight=-x.abs()), ValueError, "not negative"),
        (lambda x: TVPrior(weight=x.numpy()), TypeError, "not ndarray"),
        (lambda x: TVPrior(spacing=(1, 1, 1))(x), ValueError, "spacing needs"),
        (lambda x: TVPrior(tol=0), ValueError, "tol"),
        (lambda x: Denoiser("photo")(x, x.abs()), ValueError, "sigma must be one number"),
        (lambda x: Denoiser("foto"), FileNotFoundError, "neither a file nor one of"),
    ],
)
def test_bad_input_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call(scene(2, 1, 8, 9))


def test_the_denoiser_is_the_layer_whatever_names_the_model(tmp_path):
    x, sigma = scene(2, 1, 24, 24), torch.tensor([0.05, 0.1])
    layer = TVDenoiseLayer.pretrained("photo")
    save_predictor(layer.predictor, tmp_path / "model.safetensors")
    for model in "photo", layer, layer.predictor, tmp_path, str(tmp_path / "model.safetensors"):
        denoiser = Denoiser(model)
        assert not any(parameter.requires_grad for parameter in denoiser.parameters())
        assert torch.equal(denoiser(x, sigma.view(2, 1, 1, 1)), layer(x, sigma))
    assert torch.equal(denoiser(x), layer(x))


@pytest.mark.parametrize(
    ("channels", "dtype"), [(1, torch.float32), (3, torch.float32), (1, torch.complex64)]
)
def test_the_default_denoiser_removes_most_of_the_noise(channels, dtype):
    clean, noisy = (scene(1, channels, 32, 40, noise=n, dtype=dtype) for n in (0, 0.1))
    result = Denoiser()(noisy, 0.1 / 2**0.5 if dtype.is_complex else 0.1)
    assert result.dtype == dtype
    assert rms(result, clean) < 0.04


def test_the_default_denoiser_takes_volumes():
    clean, noisy = (scene(1, 1, 16, 20, 24, noise=n) for n in (0, 0.1))
    assert rms(Denoiser()(noisy, 0.1), clean) < 0.05


def test_the_denoisers_level_can_be_learned():
    clean, noisy = (scene(1, 1, 32, 32, noise=n) for n in (0, 0.1))
    sigma, denoiser = torch.tensor(0.05, requires_grad=True), Denoiser("photo")
    below, above = ((denoiser(noisy, s) - clean).square().sum().item() for s in (0.049, 0.051))
    (denoiser(noisy, sigma) - clean).square().sum().backward()
    assert sigma.grad.item() == pytest.approx((above - below) / 0.002, rel=0.1)


def test_plug_and_play_deblurs():
    clean, physics, y = blurred(32)
    assert rms(dinv.optim.DPIR(0.03, Denoiser())(y, physics), clean) < rms(y, clean) / 3


def test_the_manuals_examples_run():
    page = (Path(__file__).parents[2] / "docs/integrations.md").read_text("utf-8")
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for code in re.findall(r"```python\n(.*?)```", page, re.S):
            exec(code, names)
    for result in "by_tv", "by_model":
        assert rms(names[result], names["clean"]) < rms(names["y"], names["clean"]) / 2
    assert np.abs(names["filled"] - names["image"].ravel()).mean() < 0.02


@pytest.mark.parametrize("spacing", [(2.0, 0.5), (3.0, 1.0, 0.25)])
def test_nabla_and_its_adjoint_obey_the_spacing(spacing):
    x = scene(2, 2, *(4, 5, 6)[-len(spacing) :], dtype=torch.float64)
    prior, theirs = TVPrior(spacing=spacing), dinv.optim.TVPrior()
    slopes, steps = prior.nabla(x), torch.tensor(spacing)
    torch.testing.assert_close(slopes, theirs.nabla(x) / steps)
    torch.testing.assert_close(prior(x), slopes.norm(dim=-1).flatten(1).sum(1))
    field = scene(*slopes.shape, dtype=torch.float64)
    torch.testing.assert_close(prior.nabla_adjoint(field), theirs.nabla_adjoint(field / steps))


@pytest.mark.parametrize("form", ["tuple", "tensor"])
def test_the_anisotropic_prior_with_a_map_for_each_axis_agrees_with_cvxpy(form):
    x = scene(1, 1, 5, 6, dtype=torch.float64)
    maps = torch.rand(2, 5, 6, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    weight = tuple(maps) if form == "tuple" else maps[None, None]
    prior = TVPrior(weight=weight, isotropic=False, spacing=(2, 1), tol=1e-6)
    u = cp.Variable((5, 6), value=x[0, 0].numpy())
    g = cp.sum(cp.multiply(maps[0, :-1].numpy() / 2, cp.abs(cp.diff(u, axis=0))))
    g += cp.sum(cp.multiply(maps[1, :, :-1].numpy(), cp.abs(cp.diff(u, axis=1))))
    assert prior(x).item() == pytest.approx(g.value)
    for gamma in 0.1, 0.2:  # The second starts from the first.
        cp.Problem(cp.Minimize(cp.sum_squares(u - x[0, 0].numpy()) / 2 + gamma * g)).solve(
            "CLARABEL"
        )
        np.testing.assert_allclose(prior.prox(x, gamma=gamma)[0, 0], u.value, atol=1e-4)
    torch.testing.assert_close(prior.grad(x), torch.func.grad(lambda x: prior(x).sum())(x))
