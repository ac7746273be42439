"""Rounds on the true error, against the certified solver and autograd."""

import math
from itertools import pairwise

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.training.toys import fit, patches, predictor
from tv_param import ConvergenceWarning, HPGCGTrainer, tv_denoise
from tv_param.rof.operators import gradient, magnitude
from tv_param.training import TensorBoardLogger


def textured(count=40, side=6, seed=0):
    """(noisy, clean) with fine texture, which the gap charges α for."""
    noisy, clean = patches(count, side, seed=seed)
    generator = torch.Generator().manual_seed(seed + 100)
    texture = 0.05 * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)
    return noisy + texture, clean + texture


NOISY, CLEAN = DATA = textured()


def alpha_of(kind, matrix):
    model = predictor(kind, side=6)
    model.A.data = matrix
    alpha = model(NOISY, (NOISY - CLEAN).square().mean((1, 2, 3)).sqrt())
    return alpha.view(-1, 1, 1, 1) if alpha.ndim == 1 else alpha


def error(alpha, noisy=NOISY, clean=CLEAN):
    return (tv_denoise(noisy, alpha, 1e-5) - clean).square().sum().item() / len(noisy)


def loss(alpha, beta):
    def least(b):
        u = tv_denoise((NOISY + b * CLEAN) / (1 + b), alpha / (1 + b), 1e-5)
        fidelity = ((u - NOISY).square().sum() + b * (u - CLEAN).square().sum()) / 2
        return (fidelity + (alpha * magnitude(gradient(u))).sum()).item() / len(u)

    return (least(beta) - least(0)) / beta


def round_ends(kind, **options):
    reports = []
    A, result = fit(
        predictor(kind, side=6), DATA, objective="error", callbacks=[reports.append], **options
    )
    assert result.converged
    return A, [report for report in reports if report.error is not None]


@pytest.mark.parametrize("kind", ["constant", "pixel"])
def test_each_round_lowers_the_loss_that_it_majorises(kind):
    A, ends = round_ends(kind, tol=1e-6)
    assert [end.round for end in ends] == list(range(len(ends)))
    for before, after in pairwise(ends[:7]):
        old, new = (loss(alpha_of(kind, x.A), after.beta) for x in (before, after))
        assert new <= after.objective + 1e-6 <= old + 2e-5
        assert after.error == pytest.approx(error(alpha_of(kind, after.A)), rel=2e-3)
    assert torch.equal(A, min(ends, key=lambda end: end.error).A)
    assert error(alpha_of(kind, A)) < 0.97 * ends[0].error


def test_a_constant_approaches_the_best_of_a_fine_grid():
    best = min(torch.linspace(0.05, 0.1, 51).tolist(), key=error)
    A, ends = round_ends("constant", tol=1e-6)
    misses = [abs(alpha / best - 1) for alpha in {end.beta: end.A.item() for end in ends}.values()]
    assert misses == sorted(misses, reverse=True)
    assert misses[0] > 0.2 > 0.06 > misses[-1]
    assert error(A.item()) < 1.003 * error(best)


def test_algorithm_2_takes_rounds_too():
    A, ends = round_ends("constant", tol=1e-3, method="paper", line_search=True)
    assert error(A.item()) < 0.97 * error(ends[0].A.item())


def test_a_second_capture_serves_as_well_as_the_clean_image():
    noisy, clean = textured(count=200)
    second = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(5))
    expected, _ = fit("constant", (noisy, clean), objective="error", tol=1e-5)
    A, _ = fit("constant", (noisy, second), objective="error", both_noisy=True, tol=1e-5)
    assert A.item() == pytest.approx(expected.item(), rel=0.08)


def test_a_warm_start_skips_the_gap_and_never_gets_worse():
    A, _ = round_ends("pixel")
    model, reports = predictor("pixel"), []
    model.A.data = A.clone()
    again, _ = fit(model, DATA, objective="error", warm_start=True, callbacks=[reports.append])
    assert [report.round for report in reports[:2]] == [0, 1]
    assert reports[0].error == pytest.approx(error(alpha_of("pixel", A)), rel=1e-3)
    assert error(alpha_of("pixel", again)) <= reports[0].error * 1.001


def test_autograd_is_off():
    def refuse(tensor):
        raise AssertionError("a tensor was saved for a backward pass")

    modes = []
    with torch.autograd.graph.saved_tensors_hooks(refuse, refuse):
        watch = [lambda _: modes.append(torch.is_grad_enabled())]
        data = NOISY.clone().requires_grad_(), CLEAN
        assert fit("pixel", data, objective="error", callbacks=watch)[1].rounds > 2
    assert not any(modes)


def test_mapped_files_and_staged_copies_give_the_same_model(tmp_path, monkeypatch):
    expected, _ = fit("pixel", DATA, objective="error", max_iter=12)
    monkeypatch.setattr("tv_param.training.store.patches.PatchStore._is_resident", lambda *_: False)
    monkeypatch.setattr(torch, "empty_like", lambda x, **_: torch.full_like(x, torch.nan))
    options = {"memory_budget": 300_000, "scratch_dir": tmp_path}
    A, _ = fit("pixel", DATA, objective="error", max_iter=12, **options)
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-6)


def test_stopping_at_any_iteration_warns_and_resumes_exactly(tmp_path):
    kind = "pixel"
    expected, whole = fit(kind, DATA, objective="error")
    model = predictor(kind)
    for stop in range(1, 10):
        trainer = HPGCGTrainer(
            model, 1.0, max_iter=stop, objective="error", checkpoint_dir=tmp_path
        )
        with pytest.warns(ConvergenceWarning, match="raise max_iter"):
            trainer.fit([DATA], resume=stop > 1)
    for _ in range(2):  # The second time it has converged.
        A, result = fit(kind, DATA, objective="error", checkpoint_dir=tmp_path, resume=True)
        assert torch.equal(A, expected)
        assert (result.residuals, result.rounds) == (whole.residuals, whole.rounds)
    with pytest.raises(ValueError, match="objective was error and is now gap"):
        fit(kind, DATA, checkpoint_dir=tmp_path, resume=True)


def test_tensorboard_shows_the_rounds(tmp_path):
    reports, logger = [], TensorBoardLogger(tmp_path, held_out=lambda A: A.item())
    fit("constant", DATA, objective="error", max_iter=8, callbacks=[reports.append, logger])
    events = EventAccumulator(str(tmp_path)).Reload()
    ends = [report for report in reports if report.error is not None]
    later = [report for report in reports if math.isfinite(report.beta)]
    for tag, expected in {
        "rounds/round": [report.round for report in later],
        "rounds/beta": [report.beta for report in later],
        "error/training": [end.error for end in ends],
    }.items():
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(expected)
    held_out = {event.step: event.value for event in events.Scalars("error/held_out")}
    assert [held_out[end.iteration] for end in ends] == pytest.approx([e.A.item() for e in ends])


@pytest.mark.parametrize(
    ("options", "message"), [({"objective": "mse"}, "'gap' or"), ({"both_noisy": True}, "'error'")]
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        HPGCGTrainer(predictor("constant"), **options)
