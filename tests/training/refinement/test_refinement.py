import shutil
import signal
from pathlib import Path

import pytest
import torch

from tests.models.samples import noise, rms, shapes
from tv_param import AdaptiveAlphaPredictor, ConstantAlphaPredictor, tv_denoise
from tv_param.training import CheckpointWarning, refine
from tv_param.training.refinement.muon import muon_direction

CLEAN = shapes(20, 24).expand(4, -1, -1, -1)


def draw(step):
    return CLEAN + 0.1 * noise(*CLEAN.shape, seed=step), CLEAN


def network():
    torch.manual_seed(0)
    return AdaptiveAlphaPredictor(width=8, rounds=1)


def best_constant(noisy):
    alphas = torch.linspace(0.04, 0.2, 81).tolist()
    return min((rms(tv_denoise(noisy, alpha) - CLEAN), alpha) for alpha in alphas)


def test_a_constant_goes_to_the_alpha_that_a_search_finds():
    predictor = ConstantAlphaPredictor(0.02)
    refine(predictor, lambda step: draw(0), 150, lr=0.03)
    assert predictor.A.item() == pytest.approx(best_constant(draw(0)[0])[1], rel=0.04)


def test_learned_features_beat_every_constant_on_fresh_noise():
    predictor = network()
    refine(predictor, draw, 150, teacher=ConstantAlphaPredictor(0.08))
    noisy = draw(999)[0]
    assert rms(tv_denoise(noisy, predictor(noisy, 0.1)) - CLEAN) < 0.9 * best_constant(noisy)[0]
    assert torch.linalg.eigvalsh(predictor.A).min() > -1e-7


def test_an_interrupted_run_resumes_to_the_same_model_even_past_a_damaged_file(tmp_path):
    whole, resumed = network(), network()
    losses = refine(whole, draw, 12)

    def interrupt(step, loss, alpha):
        if step in (3, 7):
            signal.raise_signal(signal.SIGINT)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            refine(resumed, draw, 12, callback=interrupt, checkpoint_dir=tmp_path, resume=True)
    torch.testing.assert_close(resumed.state_dict(), network().state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match="steps was 12 and is now 13"):
        refine(resumed, draw, 13, checkpoint_dir=tmp_path, resume=True)
    with pytest.raises(FileExistsError):
        refine(resumed, draw, 12, checkpoint_dir=tmp_path)

    (tmp_path / "refinement-00000008.zip").write_bytes(b"cut short")
    seen = []
    options = {"callback": lambda step, *_: seen.append(step), "checkpoint_dir": tmp_path}
    with pytest.warns(CheckpointWarning, match="damaged"):
        assert refine(resumed, draw, 12, resume=True, **options) == losses
    assert seen == list(range(4, 12))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures" / "refinement-00000004.zip", tmp_path)
    seen = []
    options = {"callback": lambda step, *_: seen.append(step), "checkpoint_dir": tmp_path}
    losses = refine(network(), draw, 12, resume=True, **options)
    assert seen == list(range(4, 12))
    assert losses == pytest.approx(refine(network(), draw, 12), rel=0.02)


def test_muon_keeps_the_singular_vectors_and_evens_out_the_values():
    gradient = noise(6, 4, 3, 3) * torch.logspace(0, 1, 6).view(6, 1, 1, 1)
    left, _, right = torch.linalg.svd(gradient.flatten(1), full_matrices=False)
    core = left.T @ muon_direction(gradient, torch.zeros_like(gradient)).flatten(1) @ right.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-4, rtol=0)
    assert 0.65 < core.diag().min() <= core.diag().max() < 1.25


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (draw(0), {"steps": 0}, "steps"),
        (draw(0), {"steps": 1, "lr": -1}, "lr"),
        ((CLEAN, CLEAN[:1]), {"steps": 1}, "must both be"),
        ((CLEAN * torch.nan, CLEAN), {"steps": 1}, "NaN"),
    ],
)
def test_bad_input_names_its_cause(batch, options, message):
    with pytest.raises(ValueError, match=message):
        refine(ConstantAlphaPredictor(0.1), lambda step: batch, **options)
