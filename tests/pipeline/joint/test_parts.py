"""The motion, the blend and the memo, against what is known by construction."""

import cvxpy
import pytest
import torch

from tests.pictures import gaussian, rms
from tests.pipeline.joint.movies import SIGMA, pan, with_noise
from tv_param.models import load_pretrained
from tv_param.noise.samples import take
from tv_param.pipeline import Options, Run, Tile
from tv_param.pipeline.joint.blend import PROBE, _onto_simplex, blended
from tv_param.pipeline.joint.components import _overlaid
from tv_param.pipeline.joint.motion import follow
from tv_param.pipeline.memo import Memo


@pytest.mark.parametrize("step", [(0.3, -0.4), (2.5, 1.25), (-1, 4)])
def test_frames_are_moved_onto_the_middle_one_and_back(step):
    frames = torch.tensor(pan(5, step, 96), dtype=torch.float32)[:, None]
    motion, inner = follow(frames.transpose(0, 1) / SIGMA), (..., slice(16, -16), slice(16, -16))
    aligned = motion.aligned(frames)
    assert rms((aligned - frames[2])[inner].numpy()) < 0.2 * rms((frames - frames[2]).numpy())
    assert rms((motion.restored(aligned) - frames * motion.seen).numpy()) < 0.01
    assert motion.seen[inner].mean() > 0.98


def test_a_still_scene_is_not_interpolated():
    frames = torch.tensor(pan(5), dtype=torch.float32)[:, None]
    assert follow(frames.transpose(0, 1) / SIGMA).aligned(frames) is frames


def test_the_blend_of_all_and_nothing_is_wieners_filter():
    """Where the signal has three times the noise's power, the best share of the input is 3/4."""
    signal, noise, probe = (torch.tensor(gaussian(6, 1, 64, 128, seed=k)) for k in range(3))
    noisy = signal * torch.tensor([3.0, 1 / 3]).sqrt().repeat_interleave(64) + noise
    results, nudged = ([x, 0 * x] for x in (noisy, noisy + PROBE * probe))
    found = blended(noisy, probe, results, nudged, PROBE, lambda x: x)
    for part, share in (slice(0, 40), 0.75), (slice(88, 128), 0.25):
        assert (found / noisy)[..., part].median().item() == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_weights_are_projected_onto_the_simplex_as_by_cvxpy(count):
    points = gaussian(count, 40) * 1.2 ** torch.arange(-20, 20).numpy()
    nearest = cvxpy.Variable(points.shape, nonneg=True)
    distance = cvxpy.Minimize(cvxpy.sum_squares(nearest - points))
    cvxpy.Problem(distance, [cvxpy.sum(nearest, 0) == 1]).solve(eps_abs=1e-9, eps_rel=1e-9)
    assert _onto_simplex(torch.tensor(points)).numpy() == pytest.approx(nearest.value, abs=1e-5)
    assert _onto_simplex(torch.tensor([3e9, 3e9, -6e9])).tolist() == [0.5, 0.5, 0]


def test_squares_are_overlaid_as_torch_folds_them():
    squares = torch.tensor(gaussian(6, 3, 2, 32, 32))
    folded = torch.nn.functional.fold(squares.flatten(1).T, (48, 64), 32, stride=16)
    torch.testing.assert_close(_overlaid(squares, [48, 64]), folded.view(3, 2, 48, 64))


def test_a_second_run_solves_the_first_ones_problems_whatever_its_values():
    """A far brighter spot changes the planes' unit, and no weight or pixel far from it."""
    noisy = torch.tensor(with_noise(pan(1, side=64)))[None]
    run, memo = Run(load_pretrained("auto"), Options(tol=1e-5), (64, 64)), Memo()
    tile = Tile(noisy, survey=run.survey(take(noisy, run.sample_index(blind=True)), None))
    spotted = noisy.clone()
    spotted[..., 0, 0] = 3
    with torch.no_grad():
        first = run.denoise_tile(tile._replace(recall=memo.keep))
        second = run.denoise_tile(tile._replace(values=spotted, recall=memo.reuse))
        afresh = run.denoise_tile(tile._replace(values=spotted))
    assert torch.allclose(second.alpha, first.alpha, rtol=1e-5, atol=0)
    assert not torch.allclose(afresh.alpha, first.alpha, rtol=0.1, atol=0)
    assert second.image[0, 0, 0, 0] > 2
    assert rms((second.image - first.image)[..., 32:, 32:].numpy()) < 0.02 * SIGMA
