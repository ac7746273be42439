from pathlib import Path

import numpy as np
import pytest
import torch

from tv_param import HPGCGTrainer, PatchDataset, QuadraticAlphaPredictor
from tv_param.evaluation import History, plot_patches, plot_residuals


@pytest.fixture(scope="module")
def runs(drawings):
    noisy, clean = PatchDataset(drawings, 4, max_patches=1000).batch(range(1000))
    runs = {}
    for method, tol in (("paper", 2e-4), ("corrective", 1e-5)):
        history = History()
        trainer = HPGCGTrainer(
            QuadraticAlphaPredictor(4), 3, tol, None, method, callbacks=[history]
        )
        runs[method] = history, trainer.fit([(1 - noisy, 1 - clean)])
    return runs


def test_it_records_the_run(runs):
    history, result = runs["paper"]
    assert (history.residuals, history.objectives) == (result.residuals, result.objectives)
    assert history.seconds == sorted(history.seconds)
    assert list(history.denoised)[:3] == [1, 10, 100]
    final = history.denoised[result.iterations]
    assert (final - history.clean).norm() < 0.8 * (history.noisy - history.clean).norm()


def test_the_plain_method_nears_the_corrective_objective(runs):
    plain, best = runs["paper"][0].objectives, runs["corrective"][0].objectives[-1]
    assert 0 < plain[-1] - best < 0.03 * (plain[0] - best)


def test_a_saved_history_draws_the_same_figures(runs, tmp_path):
    history, result = runs["paper"]
    history.save(tmp_path / "run.npz")
    loaded = History.load(tmp_path / "run.npz")
    by_iteration, by_time, _ = plot_residuals({"plain": loaded}).axes
    assert by_iteration.lines[0].get_ydata().tolist() == result.residuals
    assert by_time.lines[0].get_xdata().tolist() == history.seconds
    last = plot_patches(loaded).axes[-1]
    assert last.get_ylabel() == f"Iteration {result.iterations:,}"
    shown = last.images[0].get_array()[1:5, 1:5]
    np.testing.assert_array_equal(shown, history.denoised[result.iterations][0, 0])


def test_a_file_of_the_first_format_opens():
    history = History.load(Path(__file__).with_name("history-v1.npz"))
    assert (history.iterations, history.residuals) == ([0, 1], [2.0, 0.5])
    assert torch.equal(history.denoised[1], torch.full((1, 1, 2, 2), 0.5))


def test_another_archive_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", residuals=[1.0])
    with pytest.raises(ValueError, match="not a training history"):
        History.load(tmp_path / "other.npz")
