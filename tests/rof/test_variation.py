import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks
from tv_param import total_variation, tv_denoise

kinds = pytest.mark.parametrize(
    ("coupled", "isotropic"), [*itertools.product([True, False], repeat=2)]
)


def by_loops(image, weights, coupled, isotropic, spacing):
    """For one ``(C, H, W)`` image and weights ``(C, 2, H, W)``."""
    squares = {}
    for c, k, y, x in itertools.product(*map(range, weights.shape)):
        ahead = min(y + 1 - k, image.shape[1] - 1), min(x + k, image.shape[2] - 1)
        group = 0 if coupled else c, 0 if isotropic else k, y, x
        slope = (image[c, *ahead] - image[c, y, x]).item() / spacing[k]
        squares[group] = squares.get(group, 0) + slope**2
    return sum(weights[group].item() * math.sqrt(square) for group, square in squares.items())


@kinds
def test_it_is_the_sum_that_a_loop_gives(coupled, isotropic):
    x, weights = blocks(2, 3, 4, 5), blocks(2, 3, 2, 4, 5, noise=0, seed=1)
    alpha = weights[:, :1] if coupled else weights
    alpha = alpha[:, :, 0] if isotropic else alpha.unbind(2)
    found = total_variation(x, alpha, coupled=coupled, isotropic=isotropic, spacing=(2, 0.5))
    expected = [
        by_loops(*each, coupled, isotropic, (2, 0.5)) for each in zip(x, weights, strict=True)
    ]
    assert_close(found, torch.tensor(expected))


@kinds
def test_it_is_what_the_solver_penalises(coupled, isotropic):
    """At the minimiser of a penalty of degree one, ``⟨ξ − u, u⟩`` equals the penalty."""
    noisy, options = blocks(2, 3, 8, 9), {"coupled": coupled, "isotropic": isotropic}
    u = tv_denoise(noisy, 0.1, **options)
    expected = ((noisy - u) * u).sum((1, 2, 3))
    assert_close(total_variation(u, 0.1, **options), expected, rtol=1e-3, atol=0)


@kinds
def test_gradients_are_right_on_slopes_and_finite_where_flat(coupled, isotropic):
    def loss(x, alpha):
        return total_variation(x, alpha, coupled=coupled, isotropic=isotropic)

    x, alpha = blocks(2, 2, 3, 4, dtype=torch.float64), torch.tensor([0.3, 0.5]).double()
    assert torch.autograd.gradcheck(loss, (x.requires_grad_(), alpha.requires_grad_()))
    flat = torch.ones(2, 2, 3, 4, requires_grad=True)
    assert not torch.autograd.grad(loss(flat, 1.0).sum(), flat)[0].any()


def test_signals_halves_and_traces():
    signals = torch.tensor([[[0.0, 6e4, 0.0]], [[1.0, 1.0, 3.0]]], dtype=torch.float16)
    traced = torch.fx.symbolic_trace(lambda x: total_variation(x, spatial_dims=1))
    assert traced(signals).tolist() == [12e4, 2]


@pytest.mark.parametrize("alpha", [-1, math.nan, (0.1, -0.1)])
def test_a_bad_number_is_refused(alpha):
    with pytest.raises(ValueError, match="finite and not negative"):
        total_variation(torch.ones(3, 3), alpha, isotropic=False)
