import numpy as np
import pytest
import torch

from tv_param import (
    AlphaPredictor,
    ConstantAlphaPredictor,
    PatchDataset,
    QuadraticAlphaPredictor,
    TVDenoiseLayer,
    optimal_alpha,
    tv_denoise,
)
from tv_param.data import cartoons
from tv_param.evaluation import compare, comparison
from tv_param.models import load_pretrained
from tv_param.rof.operators import total_variation


@pytest.fixture(scope="module")
def table():
    return compare({name: load_pretrained(name) for name in ("quadratic", "cartoon")})


def test_the_constants_land_near_the_papers(table):
    rows = [row for row in table.rows if row.kind == "constant"]
    alphas = np.array([1, 2.68, 7.20, 19.3, 51.8, 139, 373, 1000]) * 1e-4
    published = [0.6374, 0.6312, 0.6148, 0.5729, 0.4737, 0.2917, 0.1777, 0.4764]
    assert [row.alpha for row in rows] == pytest.approx(alphas, rel=2e-3)
    assert [row.mse_u.value for row in rows[:5]] == pytest.approx(published[:5], rel=0.03)
    # With a larger α the error depends more on the images, which are not the paper's.
    assert [row.mse_u.value for row in rows[5:]] == pytest.approx(published[5:], rel=0.25)


def test_the_models_row_uses_its_predicted_alpha(table, drawings):
    noisy, clean = PatchDataset(drawings, max_patches=200).batch(range(200))
    alpha = load_pretrained("quadratic")(noisy).detach()
    errors = np.array(
        [
            (tv_denoise(patch, weight.item(), 2e-4) - truth).square().sum().item()
            for patch, truth, weight in zip(noisy, clean, alpha, strict=True)
        ]
    )
    row = table["quadratic"]
    assert row.mse_u.value == pytest.approx(errors.mean(), abs=5e-5)
    assert row.mse_u.standard_error == pytest.approx(errors.std(ddof=1) / 200**0.5, rel=1e-3)
    distance = (alpha - optimal_alpha(noisy, clean)).square().mean().item()
    assert row.mse_alpha.value == pytest.approx(distance, rel=1e-4)


def test_the_shipped_models_and_the_oracles_keep_their_places(table):
    names = "Oracle: least error", "Oracle: α* of the gap", "quadratic", "Constant, learned"
    ratios = [table[name].ratio.value for name in names]
    assert ratios == sorted(ratios)
    assert table["quadratic"].ratio.value < 0.97
    assert table["cartoon"].ratio.value <= 0.80
    assert table["cartoon"].mse_alpha is None
    assert table["Oracle: α* of the gap"].mse_alpha.value == 0


def test_the_constant_is_learned_from_the_training_images(drawings):
    training = drawings.subset(range(10, 13))
    table = compare({}, drawings.subset([0]), training, patches=2, sigma=0.1)
    dataset = PatchDataset(training, sigma=0.1, seed=1)
    noisy, clean = dataset.batch(range(len(dataset)))
    learned = table["Constant, learned"].alpha

    def slope(alpha):
        return (total_variation(clean) - total_variation(tv_denoise(noisy, alpha, 3e-4))).sum()

    assert slope(0.99 * learned) < 0 < slope(1.01 * learned)
    assert table["Constant 0.2"].alpha == pytest.approx(2 * 0.1)


def test_all_patches_in_chunks_give_the_same_table(drawings, monkeypatch):
    few, calls = drawings.subset([0]), []
    models = {"fixed": ConstantAlphaPredictor(0.03).double()}
    whole = compare(models, few, patches=None)
    monkeypatch.setattr(comparison, "_CHUNK_PIXELS", 60 * 256)
    chunked = compare(models, few, patches=None, progress=lambda *call: calls.append(call))
    assert calls == [(60, len(PatchDataset(few))), (whole.patches, whole.patches)]
    for first, second in zip(whole.rows, chunked.rows, strict=True):
        assert first.mse_u.value == pytest.approx(second.mse_u.value, rel=1e-4)


def test_a_map_is_given_the_true_sigma(drawings):
    def root_of_sigma(noisy, sigma):
        return sigma.sqrt().view(-1, 1, 1, 1).expand_as(noisy)

    model = AlphaPredictor(root_of_sigma, 1, uses_sigma=True)
    torch.nn.init.constant_(model.A, 2)
    table = compare({"map": model}, drawings.subset([0]), patches=5, sigma=0.02)
    assert table["map"].mse_u.value == pytest.approx(table["Constant 0.04"].mse_u.value, rel=1e-3)


@pytest.mark.parametrize(
    ("models", "options", "cause"),
    [
        ({"a": QuadraticAlphaPredictor(8)}, {"patch_size": 16}, "a does not fit.*8×8"),
        ({"a": QuadraticAlphaPredictor(8), "b": QuadraticAlphaPredictor(4)}, {}, "b does not fit"),
        ({"a": ConstantAlphaPredictor(12.0)}, {}, "a does not fit.*averages 12 where σ is 0.05"),
        ({"a": AlphaPredictor(lambda x, _: x / 0, 1)}, {}, "a does not fit.*not finite"),
        ({}, {"sigma": 0}, "sigma must be positive"),
        ({}, {"patch_size": 1}, "at least 2 pixels"),
        ({}, {"patch_size": 1000}, "smaller than a patch"),
    ],
)
def test_what_does_not_fit_is_refused(drawings, models, options, cause):
    with pytest.raises(ValueError, match=cause):
        compare(models, drawings.subset([0]), patches=2, **options)


def test_the_inverted_model_sees_through_inversion():
    model = load_pretrained("quadratic")
    patches = torch.rand(5, 1, 16, 16, generator=torch.Generator().manual_seed(0)) ** 3
    inverted = model.inverted()
    torch.testing.assert_close(inverted(1 - patches), model(patches), rtol=1e-3, atol=0)


def test_the_automatic_model_is_scored_by_all_of_its_levels():
    model = load_pretrained("auto")
    noisy, clean = PatchDataset(cartoons("test"), max_patches=4).batch(range(4))
    errors = (TVDenoiseLayer(model).solve(noisy, 0.05).image - clean).square().sum((1, 2, 3))
    table = compare({"auto": model}, None, cartoons("test"), patches=4)
    assert table["auto"].mse_u.value == pytest.approx(errors.mean().item(), rel=1e-4)
