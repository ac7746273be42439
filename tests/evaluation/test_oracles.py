import cvxpy as cp
import numpy as np
import pytest
import torch

from tv_param import ConstantAlphaPredictor, HPGCGTrainer, optimal_alpha, tv_denoise
from tv_param.evaluation.oracles import least_error_alpha


def pairs(count, side=8, seed=0):
    """A bright corner on a faint ramp, with noise."""
    generator = torch.Generator().manual_seed(seed)
    clean = torch.linspace(0, 0.1, side).double().expand(count, 1, side, side).clone()
    clean[..., 3:, 2:] += torch.rand(count, 1, 1, 1, generator=generator)
    return clean + 0.05 * torch.randn(clean.shape, generator=generator), clean


def differences(side):
    step = np.eye(side, k=1) - np.eye(side)
    step[-1] = 0
    return np.kron(step, np.eye(side)), np.kron(np.eye(side), step)


def test_it_is_what_hpgcg_learns_from_one_patch():
    noisy, clean = pairs(4)
    for index, alpha in enumerate(optimal_alpha(noisy, clean)):
        predictor = ConstantAlphaPredictor().double()
        trainer = HPGCGTrainer(predictor, tol=1e-7)
        assert trainer.fit([(noisy[index, None], clean[index, None])]).converged
        assert alpha.item() == pytest.approx(predictor.A.item(), rel=3e-3)


def test_it_is_the_multiplier_of_the_constraint_on_tv():
    noisy, clean = pairs(4, seed=1)
    down, across = differences(8)
    for xi, truth, alpha in zip(noisy, clean, optimal_alpha(noisy, clean), strict=True):
        u, truth = cp.Variable(64), truth.flatten().numpy()
        variation = cp.sum(cp.norm(cp.vstack([down @ u, across @ u]), axis=0))
        bound = variation <= np.hypot(down @ truth, across @ truth).sum()
        cp.Problem(cp.Minimize(cp.sum_squares(u - xi.flatten().numpy()) / 2), [bound]).solve()
        assert alpha.item() == pytest.approx(float(bound.dual_value), rel=2e-3)


def test_a_flat_patch_gets_the_least_alpha_that_flattens_it():
    noisy = 0.7 + 0.05 * torch.randn(3, 1, 8, 8, generator=torch.Generator().manual_seed(2))
    down, across = differences(8)
    for xi, alpha in zip(noisy.double(), optimal_alpha(noisy, noisy * 0 + 0.7), strict=True):
        v = cp.Variable((2, 64))
        flattens = down.T @ v[0] + across.T @ v[1] == (xi - xi.mean()).flatten().numpy()
        least = cp.Problem(cp.Minimize(cp.max(cp.norm(v, axis=0))), [flattens]).solve()
        assert alpha.item() == pytest.approx(least, rel=6e-3)


def test_it_is_zero_when_the_noisy_image_is_smooth_enough():
    _, clean = pairs(3)
    noisy = torch.stack([clean[0], clean[1] / 2, torch.ones_like(clean[2])])
    assert optimal_alpha(noisy, clean).tolist() == [0, 0, 0]


@pytest.mark.parametrize("scale", [1e-6, -1, 255])
def test_it_follows_the_scale_and_ignores_the_offset_and_the_batch(scale):
    noisy, clean = pairs(5, seed=3)
    moved = optimal_alpha(scale * (noisy[1:3] + 100), scale * (clean[1:3] + 100))
    expected = abs(scale) * optimal_alpha(noisy, clean)[1:3]
    torch.testing.assert_close(moved, expected, rtol=2e-3, atol=0)


def test_channels_are_coupled_and_volumes_work():
    noisy, clean = pairs(2)
    alpha = optimal_alpha(noisy, clean)
    colour = optimal_alpha(noisy.repeat(1, 4, 1, 1), clean.repeat(1, 4, 1, 1))
    volume = optimal_alpha(*(x[:, :, None].repeat(1, 1, 2, 1, 1) for x in (noisy, clean)))
    torch.testing.assert_close(colour, 2 * alpha, rtol=2e-3, atol=0)
    torch.testing.assert_close(volume, alpha, rtol=2e-3, atol=0)


def test_the_result_keeps_the_dtype_and_has_no_gradient():
    noisy, clean = pairs(2)
    alpha = optimal_alpha(noisy.float().requires_grad_(), clean.float())
    assert (alpha.dtype, alpha.requires_grad) == (torch.float32, False)
    assert optimal_alpha(noisy[:0], clean[:0]).shape == (0,)


def test_bad_input_is_named():
    noisy, clean = pairs(2)
    with pytest.raises(ValueError, match="share a shape"):
        optimal_alpha(noisy, clean[:1])
    with pytest.raises(ValueError, match="share a shape"):
        optimal_alpha(noisy[0], clean[0])
    with pytest.raises(ValueError, match="clean has NaN"):
        optimal_alpha(noisy, clean * torch.nan)
    with pytest.raises(TypeError, match="noisy must be a floating-point"):
        optimal_alpha(noisy.long(), clean)


def test_the_least_error_matches_a_dense_sweep():
    noisy, clean = pairs(8, seed=4)

    def error(alpha):
        return (tv_denoise(noisy, alpha, 1e-4) - clean).square().sum((1, 2, 3))

    swept = torch.stack([error(alpha) for alpha in np.geomspace(0.003, 0.5, 150).tolist()]).amin(0)
    found = least_error_alpha(noisy, clean, noisy.new_zeros(8), 1e-4)
    torch.testing.assert_close(error(found), swept, rtol=5e-3, atol=0)


def test_the_least_error_does_not_wander_along_a_plateau():
    noisy = 0.05 * torch.randn(20, 1, 16, 16, generator=torch.Generator().manual_seed(5))
    start = optimal_alpha(noisy, 0 * noisy)
    assert torch.equal(least_error_alpha(noisy, 0 * noisy, start, 1e-3), start)
