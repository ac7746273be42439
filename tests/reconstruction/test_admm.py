import pytest
import torch

from tests.reconstruction.problems import blur_of, by_cvxpy, by_matrix, randn, shapes
from tv_param import ConvergenceWarning, reconstruct, tv_denoise

TIGHT = {"tol": 1e-6, "max_iter": 20_000}


def measured(space, channels=1, share=0.6, dtype=torch.float64):
    clean = torch.stack([shapes(*space) * (1 - 0.6 * k) for k in range(channels)]).to(dtype)
    rows = int(share * clean.numel())
    matrix = randn(rows, clean.numel(), dtype=dtype) / rows**0.5
    return matrix, matrix @ clean.flatten() + 0.1 * randn(rows, seed=1, dtype=dtype)


@pytest.mark.parametrize("bounds", [None, (0.05, None), (0.1, 0.9)])
@pytest.mark.parametrize("mapped", [False, True])
def test_an_image_agrees_with_cvxpy(bounds, mapped):
    space = 9, 11
    matrix, y = measured(space)
    alpha = 0.06 * (0.7 * randn(*space, seed=2)).exp() if mapped else 0.06
    found = reconstruct(y, *by_matrix(matrix, space), alpha=alpha, bounds=bounds, **TIGHT)
    expected = by_cvxpy(matrix, y, alpha, space, bounds or (None, None))
    assert (found.image.flatten() - expected).abs().max() < 1e-3
    if bounds:
        assert found.image.min() == bounds[0]


@pytest.mark.parametrize(
    ("space", "channels", "spacing"),
    [((40,), 1, None), ((6, 7), 3, None), ((4, 5, 5), 1, None), ((4, 5, 5), 2, (2.0, 0.5, 1.0))],
)
def test_signals_colour_and_volumes_agree_with_cvxpy(space, channels, spacing):
    matrix, y = measured(space, channels)
    pair = by_matrix(matrix, (channels, *space))
    found = reconstruct(y, *pair, alpha=0.05, spatial_dims=len(space), spacing=spacing, **TIGHT)
    expected = by_cvxpy(matrix, y, 0.05, space, spacing=spacing)
    assert (found.image.flatten() - expected).abs().max() < 1e-3


def test_a_complex_image_agrees_with_cvxpy():
    space = 7, 8
    matrix, y = measured(space, dtype=torch.complex128)
    found = reconstruct(1j * y, *by_matrix(matrix, space), alpha=0.08, **TIGHT).image.flatten()
    real = torch.cat(
        [torch.cat([matrix.real, -matrix.imag], 1), torch.cat([matrix.imag, matrix.real], 1)]
    )
    expected = by_cvxpy(real, torch.cat([-y.imag, y.real]), 0.08, space)
    assert (torch.cat([found.real, found.imag]) - expected).abs().max() < 1e-3


def test_each_measurement_is_weighed_by_its_sigma():
    space = 8, 8
    matrix, y = measured(space, share=0.9)
    sigma = 0.1 * randn(len(y), seed=3).exp()
    sigma[:5] = torch.inf
    expected = by_cvxpy(matrix / sigma[:, None], y / sigma, 4.0, space)
    y[:5] = torch.nan
    found = reconstruct(y, *by_matrix(matrix, space), alpha=4.0, sigma=sigma, **TIGHT)
    assert (found.image.flatten() - expected).abs().max() < 1e-3


def test_the_identity_gives_tv_denoising_with_a_weight_for_each_sample():
    noisy = (shapes(24, 30) + 0.1 * randn(3, 2, 24, 30)).float()
    alpha = torch.tensor([0.02, 0.1, 0.3])
    found = reconstruct(noisy, lambda x: x, lambda y: y, alpha=alpha)
    assert (found.image - tv_denoise(noisy, alpha, tol=1e-4)).square().mean().sqrt() < 2e-3
    assert found.converged.tolist() == [True] * 3


def test_a_weight_of_zero_gives_least_squares():
    matrix, y = measured((5, 5), share=3)
    found = reconstruct(y, *by_matrix(matrix, (5, 5)), alpha=0, **TIGHT)
    expected = torch.linalg.lstsq(matrix, y).solution
    assert (found.image.flatten() - expected).abs().max() < 1e-4


def test_the_default_tolerance_is_near_the_minimiser():
    blur = blur_of(64, 2.0, torch.float64)
    y = blur(shapes(64, 64)) + 0.02 * randn(64, 64)
    found, exact = (reconstruct(y, blur, blur, alpha=0.004, **x).image for x in ({}, TIGHT))
    assert (found - exact).square().mean().sqrt() < 3e-3


def test_too_few_steps_draw_a_warning():
    matrix, y = measured((9, 11))
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        found = reconstruct(y, *by_matrix(matrix, (9, 11)), alpha=0.06, max_iter=3)
    assert not found.converged
    assert found.iterations == 3
    assert found.residual > 1e-3
