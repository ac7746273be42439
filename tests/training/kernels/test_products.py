"""The fused products against their definitions, at sizes that leave every tile and block ragged."""

import pytest
import torch
from torch.testing import assert_close

from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.kernels import products

sizes = pytest.mark.parametrize(
    ("count", "size", "rank", "threads"),
    [(1, 32, 1, 1), (5, 37, 16, 1), (197, 65, 17, 1), (1601, 257, 257, 3)],
)


def draw(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def assert_near(found, expected):
    assert_close(found.double(), expected, rtol=0, atol=1e-5 * expected.abs().max().item())


@sizes
@pytest.mark.parametrize("fused", [True, False])
def test_forms_and_their_adjoint(count, size, rank, threads, fused, set_threads, monkeypatch):
    set_threads(threads)
    features, weights, factor = draw(count, size), draw(count, 1, 1, 1), draw(size, rank).tril()
    assert products.suits(features)
    monkeypatch.setattr(products, "suits", lambda _: fused)
    z, alpha = features.double(), torch.empty_like(weights)
    forms.evaluate(features, factor, alpha)
    assert_near(alpha.flatten(), (z @ factor.double()).square().sum(1))
    assert_near(forms.gram(features, weights), z.T @ (weights.view(-1, 1) * z))


@sizes
def test_the_tabulated_model_and_its_gradient(count, size, rank, threads, set_threads):
    set_threads(threads)
    features, factor = draw(count, size), draw(size, rank) / (size * rank) ** 0.5
    knots, table, shift = torch.tensor([0.0, 0.5, 1.0, 2.0]), draw(count, 4, 3), draw(count)
    unit = torch.linspace(0.3, 3, count)
    value, half_gradient = products.tabulated(factor, knots, features, unit, table, shift)

    factor = factor.double().requires_grad_()
    alpha = (features.double() @ factor).square().sum(1)
    piece = (alpha[:, None] > unit[:, None] * knots[1:]).sum(1)
    start, slope, curvature = table[range(count), piece].T
    beyond = alpha - unit * knots[piece]
    expected = (shift * alpha + start + slope * beyond + curvature * beyond**2 / 2).sum()
    assert_near(value, expected.detach())
    assert_near(2 * half_gradient, torch.autograd.grad(expected, factor)[0])
