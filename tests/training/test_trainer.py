"""The trainer's interface: loaders, reports, bad input and the state it leaves behind."""

import warnings
from functools import partial

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.training.toys import KINDS, fit, patches, predictor
from tv_param import (
    AdaptiveAlphaPredictor,
    AlphaPredictor,
    ConvergenceWarning,
    HPGCGTrainer,
    TensorBoardLogger,
    TVDenoiseLayer,
)
from tv_param.training import OverfitWarning

NOISY, CLEAN = patches()


def poisoned(tensor, value):
    tensor = tensor.clone()
    tensor[-1, 0, 0, 0] = value
    return tensor


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
@pytest.mark.parametrize("options", [{}, {"shuffle": True}, {"num_workers": 1}])
def test_any_loader_gives_the_same_model(options):
    loader = DataLoader(TensorDataset(NOISY, CLEAN), batch_size=3, **options)
    expected, _ = fit("quadratic", (NOISY, CLEAN), max_iter=3)
    A, result = fit("quadratic", loader, max_iter=3)
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-8)
    assert result.num_patches == 20


@pytest.mark.parametrize("kind", KINDS)
def test_float32_follows_float64(kind):
    data = patches(count=200)
    A, single = fit(predictor(kind, dtype=torch.float32), data, tol=1e-6)
    _, double = fit(kind, data, tol=1e-6)
    assert (A.dtype, single.converged) == (torch.float32, True)
    assert single.objectives[-1] == pytest.approx(double.objectives[-1], rel=1e-3)


def test_fit_starts_from_zero_each_time_and_keeps_the_parameter():
    model = predictor("quadratic")
    parameter, trainer = model.A, HPGCGTrainer(model)
    first, second = (trainer.fit([(NOISY, CLEAN)]) for _ in range(2))
    assert first.residuals == second.residuals
    assert model.A is parameter
    assert parameter.any()
    assert parameter.grad is None


def test_reaching_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        result = HPGCGTrainer(predictor("constant"), 50, 0, 2, "paper").fit([(NOISY, CLEAN)])
    assert (result.converged, result.iterations, len(result.residuals)) == (False, 2, 3)


def test_a_tolerance_that_the_start_meets_warns():
    with pytest.warns(ConvergenceWarning, match="nothing was learned"):
        HPGCGTrainer(predictor("constant")).fit([(NOISY / 1000, CLEAN / 1000)])


def test_reports_follow_the_result():
    reports, shown = [], []

    def record(report):
        reports.append(report)
        shown.append(report.patches([19, 2]))
        with pytest.raises(IndexError):
            report.patches([20])

    A, result = fit("constant", (NOISY, CLEAN), tol=1e-9, callbacks=[record])
    assert [report.residual for report in reports] == result.residuals
    assert [report.objective for report in reports] == result.objectives
    assert [report.last for report in reports] == [False] * result.iterations + [True]
    assert [report.rank for report in reports] == [0] + [1] * result.iterations
    assert 0 < reports[0].elapsed < reports[-1].elapsed == result.seconds
    assert torch.equal(reports[-1].A, A)
    assert torch.equal(shown[0].current, NOISY[[19, 2]])
    assert torch.equal(shown[-1].clean, CLEAN[[19, 2]])


def test_features_see_each_patchs_noise_in_eval_mode_and_full_precision():
    seen = []

    class Spy(nn.Module):
        def forward(self, noisy, sigma):
            precision = torch.backends.cuda.matmul.fp32_precision
            seen.append((sigma, self.training, torch.is_grad_enabled(), precision))
            return sigma.sqrt()[:, None]

    model = AlphaPredictor(Spy(), 1, uses_sigma=True).double()
    torch.set_float32_matmul_precision("high")
    try:
        fit(model, (NOISY, CLEAN))
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(seen[-1][0], (NOISY - CLEAN).square().mean((1, 2, 3)).sqrt())
    assert seen[-1][1:] == (False, False, "ieee")
    assert model.feature_map.training


@pytest.mark.parametrize("context", [torch.autocast("cpu"), torch.device("meta")])
def test_the_callers_autocast_and_default_device_change_nothing(context):
    data, model = patches(dtype=torch.float32), predictor("quadratic", dtype=torch.float32)
    expected, _ = fit(predictor("quadratic", dtype=torch.float32), data)
    with context:
        assert torch.equal(fit(model, data)[0], expected)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        ([], ValueError, "loader is empty"),
        ([(NOISY[:0], CLEAN[:0])], ValueError, "loader is empty"),
        ([NOISY], TypeError, r"not a pair .* but a torch.float64 Tensor of shape \(20, 1, 3, 3\)"),
        ([{"x": NOISY}], TypeError, r"\(noisy, clean\) .* but a dict with the keys \['x'\]"),
        ([(NOISY, CLEAN, "a")], TypeError, r"but a tuple of 3: .*, a str\)"),
        ([(NOISY.numpy(), CLEAN)], TypeError, "a float64 ndarray"),
        ([(NOISY.byte(), CLEAN.byte())], TypeError, "floating"),
        ([(NOISY, CLEAN[:5])], ValueError, "but clean has"),
        ([(NOISY[:, 0], CLEAN[:, 0])], ValueError, r"not \(B, C, H, W\)"),
        ([(NOISY, CLEAN), patches(side=4)], ValueError, "batch 1 has patches of shape"),
        ([patches(side=4)], ValueError, r"takes patches of shape \(B, 1, 3, 3\)"),
        ([(poisoned(NOISY, torch.nan), CLEAN)], ValueError, "noisy patches contain NaN"),
        ([(NOISY, poisoned(CLEAN, torch.inf))], ValueError, "clean patches contain NaN or inf"),
        ([(NOISY * 1e120, CLEAN)], ValueError, "overflow"),
    ],
)
def test_bad_batches_are_named_and_leave_the_predictor(batches, error, message):
    model = predictor("quadratic")
    nn.init.eye_(model.A)
    with pytest.raises(error, match=message):
        HPGCGTrainer(model).fit(batches)
    assert torch.equal(model.A, torch.eye(10).double())


@pytest.mark.parametrize(
    "option",
    [
        {"lam": 0},
        {"lam": float("nan")},
        {"tol": -1},
        {"max_iter": -1},
        {"method": "adam"},
        {"penalty": -1},
        {"memory_budget": 0},
        {"checkpoint_every": -1},
    ],
)
def test_bad_settings_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        HPGCGTrainer(predictor("constant"), **option)


@pytest.mark.parametrize("model", [nn.Linear(1, 1), predictor("constant", dtype=torch.float16)])
def test_unfit_predictors_are_refused(model):
    with pytest.raises(TypeError, match="predictor must be"):
        HPGCGTrainer(model)


@pytest.mark.parametrize("kind", ["quadratic", "pixel"])
def test_tensorboard_gets_curves_histograms_and_grids(kind, tmp_path):
    _, result = fit(kind, (NOISY, CLEAN), tol=1e-6, callbacks=[TensorBoardLogger(tmp_path)])
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = events.Tags()
    assert set(tags["scalars"]) == {
        f"hpgcg/{name}" for name in ("residual", "log10_residual", "objective", "step_size", "rank")
    }
    assert set(tags["images"]) == {f"patches/{n}" for n in ("clean", "noisy", "current", "alpha")}
    assert [e.value for e in events.Scalars("hpgcg/residual")] == pytest.approx(result.residuals)
    assert events.Images("patches/current")[-1].step == result.iterations
    assert events.Histograms("alpha")[-1].histogram_value.max > 0


@pytest.mark.parametrize("convolutions", ["tf32", "ieee"])
def test_convolutions_have_full_precision_during_a_fit_and_only_then(convolutions, request):
    def precisions():
        return [x.fp32_precision for x in (cudnn.conv, cudnn.rnn, torch.backends.mkldnn.conv)]

    cudnn, seen = torch.backends.cudnn, []
    request.addfinalizer(partial(setattr, cudnn.conv, "fp32_precision", cudnn.conv.fp32_precision))
    cudnn.conv.fp32_precision = convolutions
    before = precisions()
    spy = [lambda _: seen.append((precisions(), cudnn.allow_tf32))]
    fit("constant", (NOISY, CLEAN), callbacks=spy)
    assert seen[-1] == (["ieee"] * 3, False)
    assert precisions() == before


@pytest.mark.parametrize("kind", ["quadratic", "adaptive"])
def test_a_grey_model_learns_from_each_channel_of_colour_patches(kind):
    def fitted(noisy, clean):
        model = (
            predictor(kind, 6, torch.float32) if kind == "quadratic" else AdaptiveAlphaPredictor()
        )
        fit(model, (noisy, clean), tol=1e-3)
        return model

    _, clean = patches(side=6, channels=3, dtype=torch.float32)
    # Each channel has the same noise level, and so has each as a patch of its own.
    noisy = clean + 0.125 * torch.randn(clean.shape, generator=torch.manual_seed(0)).sign()
    model = fitted(noisy, clean)
    grey = fitted(noisy.view(60, 1, 6, 6), clean.view(60, 1, 6, 6))
    torch.testing.assert_close(model(noisy[:, :1], 0.1), grey(noisy[:, :1], 0.1), rtol=0.02, atol=0)
    assert (TVDenoiseLayer(model)(noisy, 0.125) - clean).std() < 0.7 * 0.125


@pytest.mark.parametrize("kind", KINDS)
def test_swapped_pairs_warn(kind):
    with pytest.warns(UserWarning, match=r"must yield \(noisy, clean\)"):
        fit(kind, (CLEAN, NOISY), max_iter=2)


def test_too_few_patches_warn_until_the_advice_is_taken():
    with pytest.warns(OverfitWarning, match=r"at least 110, or set penalty=0\.0096"):
        fit("quadratic", (NOISY, CLEAN))
    with warnings.catch_warnings(action="error"):
        fit("quadratic", patches(count=110))
        fit("quadratic", (NOISY, CLEAN), penalty=0.0096)
        fit("pixel", patches(count=2))
