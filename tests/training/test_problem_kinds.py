"""The trainer fits each kind of TV that the layer solves, and the layer poses what was fitted."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from tests.training.toys import METHODS, fit
from tv_param import (
    AdaptiveAlphaPredictor,
    AlphaPredictor,
    ConstantAlphaPredictor,
    HPGCGTrainer,
    QuadraticAlphaPredictor,
    TVDenoiseLayer,
    denoise,
    load_predictor,
    save_predictor,
    tv_denoise,
)
from tv_param.training import WorseThanConstantWarning, refine

KINDS = {
    "colour": ((3, 3, 2), {}),
    "signals": ((2, 6), {"spatial_dims": 1, "spacing": (0.25,)}),
    "volumes": ((1, 2, 2, 3), {}),
    "uneven volumes": ((2, 3, 2, 2), {"spacing": (3.0, 1.5, 2.0)}),
    "anisotropic": ((1, 3, 3), {"isotropic": False}),
    "anisotropic colour": ((2, 3, 2), {"isotropic": False, "spacing": (0.5, 1.0)}),
}


def blocks(count, shape, seed=0, side=2, sigma=0.15):
    generator = torch.Generator().manual_seed(seed)
    coarse = [-(-size // side) for size in shape[1:]]
    clean = torch.rand(count, shape[0], *coarse, generator=generator, dtype=torch.float64)
    for axis, size in enumerate(shape[1:], 2):
        clean = clean.repeat_interleave(side, axis).narrow(axis, 0, size)
    return clean + sigma * torch.randn(clean.shape, generator=generator, dtype=clean.dtype), clean


def of_each_pixel(noisy, sigma):
    """It tells the channels apart, so it cannot be given one at a time."""
    return torch.cat([torch.ones_like(noisy[:, :1]), noisy[:, -1:] - noisy[:, :1] / 2], 1)


def of_each_patch(noisy, sigma):
    return of_each_pixel(noisy, sigma).flatten(2).mean(2)


def differences(space, spacing):
    """A matrix for each axis, from Kronecker products."""
    for axis, size in enumerate(space):
        along = np.eye(size, k=1) - np.eye(size)
        along[-1] = 0
        before, after = (np.eye(int(np.prod(x))) for x in (space[:axis], space[axis + 1 :]))
        yield np.kron(before, np.kron(along, after)) / (spacing[axis] if spacing else 1)


def optimum(features, noisy, clean, isotropic=True, spacing=None, spatial_dims=None):
    """The least mean gap, and the α that gives it."""
    count, _, *space = noisy.shape
    z = features(noisy, None).reshape(count, 2, -1).expand(-1, -1, int(np.prod(space))).numpy()
    noisy, clean = (x.flatten(2).numpy() for x in (noisy, clean))
    axes = list(differences(space, spacing))
    A, total, constraints = cp.Variable((2, 2), PSD=True), 0, []
    for own, data, truth in zip(z, noisy, clean, strict=True):
        alpha = cp.sum(cp.multiply(own, A @ own), axis=0)
        duals = [cp.Variable(data.shape) for _ in axes]
        u = data - sum(v @ matrix for v, matrix in zip(duals, axes, strict=True))
        total += (cp.sum_squares(u) + np.sum((data - truth) ** 2) - np.sum(data**2)) / 2
        for group in [range(len(axes))] if isotropic else [[k] for k in range(len(axes))]:
            constraints.append(cp.norm(cp.vstack([duals[k] for k in group]), axis=0) <= alpha)
            total += alpha @ np.linalg.norm(np.vstack([truth @ axes[k].T for k in group]), axis=0)
    return cp.Problem(cp.Minimize(total / count), constraints).solve(cp.CLARABEL), A.value


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("features", [of_each_patch, of_each_pixel])
def test_each_kind_of_fit_reaches_the_optimum_of_cvxpy(kind, features):
    shape, problem = KINDS[kind]
    data = blocks(8, shape)
    least, matrix = optimum(features, *data, **problem)
    for method, tol in zip(METHODS, (1e-3, 1e-8), strict=True):
        options = {"method": method, "line_search": True, "tol": tol, "lam": 2, **problem}
        A, result = fit(AlphaPredictor(features, 2).double(), data, **options)
        assert result.converged
        assert result.objectives[-1] == pytest.approx(least, abs=max(1e-5, 10 * tol))
        assert result.objectives[0] > least + 0.02
    np.testing.assert_allclose(A, matrix, atol=0.02 * np.abs(matrix).max())


@pytest.mark.parametrize("kind", KINDS)
def test_the_published_step_descends_on_each_kind(kind):
    shape, problem = KINDS[kind]
    model = AlphaPredictor(of_each_pixel, 2).double()
    _, result = fit(model, blocks(8, shape), method="paper", max_iter=30, **problem)
    assert all(after < before for before, after in itertools.pairwise(result.objectives))


def random_case(seed):
    random = np.random.default_rng(seed)
    axes, channels, name = 1 + seed % 3, int(random.integers(1, 5)), seed // 3 % 4
    side = (16, 6, 4)[axes - 1]
    model = [
        ConstantAlphaPredictor(),
        AlphaPredictor(of_each_pixel, 2),
        AlphaPredictor(of_each_patch, 2),
        QuadraticAlphaPredictor(side, axes),
    ][name]
    problem = {"spatial_dims": axes, "isotropic": bool(random.integers(2))}
    if random.integers(2):
        problem["spacing"] = tuple(10.0 ** random.integers(-3, 3) * random.uniform(1, 2, axes))
    return model.double(), blocks(24, (channels, *[side] * axes), seed), problem


@pytest.mark.parametrize("seed", range(24))
def test_the_layer_has_the_error_that_the_trainer_reported(seed, tmp_path):
    (model, (noisy, clean), problem), errors = random_case(seed), []
    callbacks = [lambda report: errors.append(report.error)]
    fit(model, (noisy, clean), objective="error", tol=1e-5, callbacks=callbacks, **problem)
    reported = min(filter(None, errors)) * (noisy.shape[1] if model.grey_only else 1)
    save_predictor(model, tmp_path / "model")
    features = model.feature_map if model.kind_name == "custom" else None
    loaded = load_predictor(tmp_path / "model", feature_map=features).requires_grad_(False)
    for layer in TVDenoiseLayer(loaded, 1e-5), TVDenoiseLayer(loaded, 1e-5, **problem):
        error = (layer(noisy) - clean).square().sum() / len(noisy)
        assert error.item() == pytest.approx(reported, rel=0.01)
    assert reported < 0.98 * (noisy - clean).square().sum() / len(noisy)
    if not model.grey_only:
        expected = tv_denoise(noisy, loaded(noisy), 1e-5, **problem)
        torch.testing.assert_close(layer(noisy), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("objective", ["gap", "error"])
@pytest.mark.parametrize("kind", ["signals", "uneven volumes", "anisotropic colour"])
def test_each_kind_resumes_where_it_stopped(kind, objective, tmp_path):
    shape, problem = KINDS[kind]
    data, options = blocks(20, shape), {"objective": objective, "tol": 1e-6, **problem}

    def run(**more):
        return fit(AlphaPredictor(of_each_pixel, 2).double(), data, **options | more)

    run(max_iter=2, checkpoint_dir=tmp_path)
    resumed, result = run(checkpoint_dir=tmp_path, resume=True)
    assert result.resumed_from == 2
    torch.testing.assert_close(resumed, run()[0], atol=1e-9, rtol=0)
    with pytest.raises(ValueError, match="isotropic was"):
        run(checkpoint_dir=tmp_path, resume=True, isotropic=not problem.get("isotropic", True))


@pytest.mark.parametrize("objective", ["gap", "error"])
def test_a_finished_run_goes_on_to_a_tighter_tol(objective, tmp_path):
    data, options = blocks(40, (1, 6, 6)), {"objective": objective, "checkpoint_dir": tmp_path}
    _, loose = fit("pixel", data, tol=1e-2, **options)
    _, tight = fit("pixel", data, tol=1e-7, resume=True, **options)
    assert loose.residuals[-1] > 1e-7 >= tight.residuals[-1]
    assert tight.converged
    assert tight.residuals[: len(loose.residuals)] == loose.residuals
    if objective == "gap":
        direct = fit("pixel", data, tol=1e-7)[1]
        assert tight.objectives[-1] == pytest.approx(direct.objectives[-1], abs=1e-6)


def fitted(model, shape, **problem):
    fit(model.double(), blocks(12, shape), tol=1e-3, **problem)
    return model.requires_grad_(False)


def test_a_state_dict_carries_the_problem_and_an_older_one_resets_it():
    source = TVDenoiseLayer(fitted(ConstantAlphaPredictor(), (3, 4, 4), isotropic=False))
    target = TVDenoiseLayer(ConstantAlphaPredictor().double(), isotropic=False)
    noisy = blocks(2, (3, 8, 8), seed=1)[0]
    target.load_state_dict(source.state_dict())
    assert torch.equal(target(noisy), source(noisy))
    target.load_state_dict({"predictor.A": torch.ones(1, 1)})
    assert target.predictor.fitted_to.channels == 1


@pytest.mark.parametrize("model", [ConstantAlphaPredictor(), AlphaPredictor(of_each_pixel, 2)])
def test_a_colour_fit_denoises_grey_as_it_would_three_copies(model):
    layer, grey = TVDenoiseLayer(fitted(model, (3, 4, 4)), 1e-6), blocks(1, (1, 8, 8))[0]
    torch.testing.assert_close(
        layer(grey), layer(grey.expand(1, 3, 8, 8))[:, :1], atol=1e-4, rtol=0
    )


def test_the_layer_says_why_it_cannot_pose_a_problem():
    on_volumes = fitted(ConstantAlphaPredictor(), (1, 4, 4, 4), spacing=(2, 1, 1))
    with pytest.raises(ValueError, match="is for volumes, and was given images"):
        TVDenoiseLayer(on_volumes)(torch.rand(2, 1, 8, 8))
    with pytest.raises(ValueError, match="needs isotropic=True"):
        TVDenoiseLayer(on_volumes, isotropic=False)
    with pytest.warns(UserWarning, match="was fitted to a spacing"):
        TVDenoiseLayer(on_volumes, spacing=(1, 1, 1))(torch.rand(1, 1, 8, 8, 8))
    with pytest.raises(ValueError, match="fitted to 3 channels, and was given 2"):
        TVDenoiseLayer(fitted(AlphaPredictor(of_each_pixel, 2), (3, 4, 4)))(torch.rand(2, 8, 8))
    with pytest.raises(ValueError, match=r"signals .* need spatial_dims=1"):
        fitted(ConstantAlphaPredictor(), (1, 8))
    with pytest.raises(ValueError, match="the predictor takes 2"):
        HPGCGTrainer(AdaptiveAlphaPredictor(), spatial_dims=3)


@pytest.mark.parametrize("shape", [(1, 96), (1, 12, 12, 12)])
def test_adaptive_weights_beat_a_constant_on_new_signals_and_volumes(shape):
    axes = len(shape) - 1
    model, data = AdaptiveAlphaPredictor(spatial_dims=axes), blocks(40, shape, side=6, sigma=0.1)
    fit(model, data, objective="error", lam=0.1, tol=1e-2)
    noisy, clean = blocks(20, shape, seed=1, side=6, sigma=0.1)
    errors = [
        (tv_denoise(noisy, alpha, spatial_dims=axes) - clean).square().mean()
        for alpha in np.geomspace(0.03, 0.4, 12)
    ]
    layer = TVDenoiseLayer(model.requires_grad_(False))
    assert (layer(noisy) - clean).square().mean() < 0.9 * min(errors)
    by_denoise = denoise(noisy[0, 0], model=model, sigma=0.1, axes="ZYX"[-axes:])
    torch.testing.assert_close(by_denoise, layer(noisy[:1], 0.1)[0, 0], atol=2e-3, rtol=0)


def test_a_frozen_backbone_on_colour_is_refined_and_applied_to_colour():
    backbone = nn.Conv2d(3, 2, 1).double().requires_grad_(False)
    model = AlphaPredictor(lambda noisy, sigma: backbone(noisy), 2).double()
    noisy, clean = blocks(8, (3, 8, 8))
    refine(model, lambda step: (noisy, clean), steps=3)
    with torch.no_grad():
        assert torch.equal(TVDenoiseLayer(model)(noisy), tv_denoise(noisy, model(noisy)))


def test_a_fit_that_loses_to_a_constant_says_so():
    data = blocks(60, (1, 12, 12), side=6)
    with pytest.warns(WorseThanConstantWarning, match="more error than the constant α = 0.1"):
        fit(AlphaPredictor(lambda noisy, sigma: noisy**2, 1).double(), data)
    with warnings.catch_warnings(action="error"):
        fit(AlphaPredictor(of_each_pixel, 2).double(), data, objective="error")
