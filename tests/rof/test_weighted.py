import cvxpy
import numpy as np
import pytest
import torch

from tv_param import ConvergenceWarning
from tv_param.rof.weighted import solve_weighted


def by_cvxpy(noisy, sigma, beta, spacing):
    """In terms of ``z = (u − ξ) / σ``, which also holds where σ is zero."""
    z, slopes = cvxpy.Variable(noisy.size), []
    image, places = noisy.ravel() + cvxpy.multiply(sigma.ravel(), z), np.indices(noisy.shape)
    for axis, step in enumerate(spacing):
        following = places.copy()
        following[axis] += 1
        index = np.ravel_multi_index(following, noisy.shape, mode="clip").ravel()
        slopes.append((image[index] - image) / step)
    variation = beta.ravel() @ cvxpy.norm(cvxpy.vstack(slopes), axis=0)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(z) / 2 + variation)).solve(cvxpy.CLARABEL)
    return image.value.reshape(noisy.shape)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((60,), (1,)), ((9, 11), (1, 1)), ((8, 7), (2, 1)), ((4, 5, 6), (3, 1, 1))],
)
def test_it_finds_the_minimiser_to_its_tolerance(shape, spacing):
    random = np.random.default_rng(len(shape))
    sigma = random.choice([0, 0.1, 1, 5], shape, p=[0.15, 0.25, 0.4, 0.2])
    noisy, beta = (
        random.normal(3 * (np.indices(shape)[-1] > 3), sigma),
        random.uniform(0.3, 2, shape),
    )
    tensors = (torch.tensor(x)[None, None] for x in (noisy, sigma**2, beta))
    found = solve_weighted(*tensors, 3e-3, 50_000, spacing)[0, 0].numpy()
    errors = (found - by_cvxpy(noisy, sigma, beta, spacing)) / np.where(sigma > 0, sigma, np.inf)
    assert np.sqrt(np.mean(errors**2)) < 3e-3
    np.testing.assert_array_equal(found[sigma == 0], noisy[sigma == 0])


def test_it_warns_if_it_stops_early():
    noisy = torch.randn(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        solve_weighted(noisy, torch.ones_like(noisy), torch.ones_like(noisy), 1e-4, 3)
