from itertools import pairwise

import numpy as np
import pytest
import torch

from tests.training.convex.dense import Dense
from tests.training.toys import KINDS, METHODS, fit, patches, predictor
from tv_param import AdaptiveAlphaPredictor, AlphaPredictor, PatchDataset, tv_denoise
from tv_param.data import cartoons
from tv_param.rof.operators import magnitude
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.convex import secant_model as secant
from tv_param.training.convex.slope_tables import SlopeTables


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line_search", [False, True])
def test_the_paper_method_is_algorithm_2(kind, line_search):
    data = patches()
    A, result = fit(kind, data, method="paper", line_search=line_search, lam=5, tol=0, max_iter=12)
    expected, residuals = Dense(predictor(kind), *data).algorithm_2(12, 5, line_search)
    np.testing.assert_allclose(result.residuals[:-1], residuals, rtol=1e-7)
    np.testing.assert_allclose(A, expected, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_both_methods_reach_the_semidefinite_optimum(kind, method):
    # Centred and noisy, so that the features are well conditioned and the plain method is quick.
    data = tuple(2 * x - 1 for x in patches(count=12, side=2, sigma=0.2))
    tol = 1e-7 if method == "corrective" else 2e-4
    _, result = fit(predictor(kind, 2), data, method=method, line_search=True, lam=0.3, tol=tol)
    assert result.converged
    optimum = Dense(predictor(kind, 2), *data).optimum()
    assert result.objectives[-1] == pytest.approx(optimum, abs=max(1e-5, 10 * tol))
    assert result.objectives[0] > optimum + 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_a_penalty_moves_the_optimum(kind):
    data = patches(count=30)
    _, result = fit(kind, data, penalty=0.01, tol=1e-8)
    optimum = Dense(predictor(kind), *data).optimum(penalty=0.01)
    assert result.objectives[-1] == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_every_step_descends_stays_feasible_and_reports_the_truth(kind, method, seed):
    data = patches(count=5 + 20 * seed, side=4, sigma=0.2 / (1 + seed), seed=seed)
    dense = Dense(predictor(kind, 4), *data)

    def check(report):
        now, A = report.patches(report.num_patches), report.A.numpy()
        dual = now.dual.reshape(len(now.dual), 2, -1).numpy()
        assert np.linalg.eigvalsh(A).min() > -1e-12
        assert (np.linalg.norm(dual, axis=1) <= dense.alpha(A) + 1e-12).all()
        assert report.objective == pytest.approx(dense.objective(A, dual), abs=1e-11)
        assert report.residual == pytest.approx(dense.subproblem(A, dual, 1.0)[2], abs=1e-10)

    model = predictor(kind, 4)
    _, result = fit(model, data, method=method, tol=1e-7, max_iter=15, callbacks=[check])
    assert len(result.residuals) == len(result.objectives) == result.iterations + 1 > 2
    assert all(after <= before + 1e-15 for before, after in pairwise(result.objectives))


def test_a_useless_correction_leaves_the_plain_method(monkeypatch):
    monkeypatch.setattr(SlopeTables, "suggest", lambda *_: 100 * torch.eye(10).double())
    plain, _ = fit("quadratic", patches(), method="paper", line_search=True, max_iter=4)
    assert torch.equal(fit("quadratic", patches(), max_iter=4)[0], plain)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1e-3, 255])
def test_the_scale_of_the_data_changes_nothing(kind, scale):
    noisy, clean = patches(count=100)
    optimum = fit(kind, (noisy, clean), tol=1e-7)[1].objectives[-1]
    lam = 1 if kind == "constant" else max(scale, 1) ** 4 if kind == "quadratic" else scale**4
    _, result = fit(kind, (scale * noisy, scale * clean), lam=lam, tol=1e-7 * scale**2)
    assert result.converged
    assert result.objectives[-1] / scale**2 == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ["one patch", "flat", "some without noise", "mixed noise"])
def test_awkward_data_converges(kind, case):
    noisy, clean = patches(count=1 if case == "one patch" else 60, dtype=torch.float32)
    if case == "flat":
        noisy, clean = noisy - clean, 0 * clean
    elif case != "one patch":
        levels = torch.linspace(-1, 1, 60).clamp(min=0 if case == "some without noise" else 0.02)
        noisy = clean + (noisy - clean) * levels.view(-1, 1, 1, 1)
    A, result = fit(predictor(kind, dtype=torch.float32), (noisy, clean), tol=1e-5, max_iter=30)
    assert result.converged
    assert A.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_without_noise_zero_is_optimal(kind):
    clean = patches()[1]
    with pytest.warns(UserWarning, match="A will be about zero"):
        A, result = fit(kind, (clean, clean))
    assert (result.converged, result.iterations, A.any()) == (True, 0, False)


def test_repeated_and_zero_features_do_no_harm():
    def padded(noisy, sigma):
        return noisy.new_tensor([1, 1, 0]).expand(len(noisy), 3)

    A, _ = fit(AlphaPredictor(padded, 3).double(), patches(), tol=1e-9)
    constant, _ = fit("constant", patches(), tol=1e-9)
    assert A[:2, :2].sum().item() == pytest.approx(constant.item(), rel=1e-3)


def test_too_many_features_for_fourth_moments_still_reach_the_optimum(monkeypatch):
    monkeypatch.setattr(secant, "MAX_FEATURES_FOR_MOMENTS", 2)
    _, result = fit("pixel", patches(), tol=1e-8)
    optimum = Dense(predictor("pixel"), *patches()).optimum()
    assert result.objectives[-1] == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("kind", ["constant", "pixel"])
def test_colour_patches_end_at_their_rof_solutions(kind):
    noisy, clean = patches(channels=3)
    model, seen = predictor(kind), []
    fit(model, (noisy, clean), tol=1e-9, callbacks=[lambda report: seen.append(report.patches())])
    with torch.no_grad():
        alpha = model(noisy, (noisy - clean).square().mean((1, 2, 3)).sqrt())
    assert (magnitude(seen[-1].dual) <= seen[-1].alpha + 1e-12).all()
    torch.testing.assert_close(seen[-1].current, tv_denoise(noisy, alpha, 1e-6), rtol=0, atol=1e-4)


def test_the_adaptive_model_beats_a_constant_in_few_iterations():
    data = PatchDataset(cartoons("test"), 32, (0.02, 0.15), max_patches=60).batch(range(60))
    _, adaptive = fit(AdaptiveAlphaPredictor(), data, lam=1, tol=1e-3, max_iter=25)
    _, constant = fit(predictor("constant", dtype=torch.float32), data, tol=1e-3)
    assert adaptive.converged
    assert adaptive.objectives[-1] < 0.8 * constant.objectives[-1]


@pytest.mark.parametrize("shape", [(50, 257), (50, 3), (50, 4, 5, 6)])
def test_blocked_products_equal_plain_ones(shape, monkeypatch):
    monkeypatch.setattr(forms, "VALUES_A_THREAD", 1000)
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(shape, generator=generator).double()
    factor = torch.randn(shape[1], shape[1] - 1, generator=generator).double()
    alpha = z.new_empty(50, 1, *(shape[2:] or (1, 1)))
    forms.evaluate(z, forms.triangular(factor), out=alpha)
    flat = z.reshape(50, shape[1], -1)
    expected = torch.einsum("bfp,fr->brp", flat, factor).square().sum(1)
    torch.testing.assert_close(alpha.flatten(1), expected)
    moments = torch.einsum("bp,bfp,bgp->fg", expected, flat, flat)
    torch.testing.assert_close(forms.gram(z, alpha), moments)
