import pytest
import torch

from tests.reconstruction.problems import blur_of, by_matrix, randn, shapes
from tv_param import ConvergenceWarning, reconstruct

SPACE = 8, 9


def problem(dtype):
    matrix = randn(50, 72, dtype=dtype) / 7
    y = matrix @ shapes(*SPACE).to(dtype).flatten() + 0.1 * randn(50, seed=1, dtype=dtype)
    return by_matrix(matrix, SPACE), 300 * y


def slope_along(loss, point, direction, step):
    return (loss(point + step * direction) - loss(point - step * direction)) / (2 * step)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float64, {}),
        (torch.float64, {"bounds": (20.0, 290.0)}),
        (torch.float64, {"spacing": (2.0, 1.0), "sigma": randn(50, seed=6).mul(0.3).exp()}),
        (torch.complex128, {}),
    ],
)
def test_gradients_agree_with_finite_differences(dtype, options):
    pair, y = problem(dtype)
    alpha, incoming = 15 * (0.5 * randn(*SPACE, seed=2)).exp(), randn(*SPACE, seed=3, dtype=dtype)

    def loss(y, alpha, tol=1e-9):
        found = reconstruct(y, *pair, alpha=alpha, tol=tol, max_iter=20_000, **options)
        return (found.image * incoming.conj()).sum().real

    leaves = y.clone().requires_grad_(), alpha.clone().requires_grad_()
    for_y, for_alpha = torch.autograd.grad(loss(*leaves, tol=1e-6), leaves)
    along_y, along_alpha = randn(50, seed=4, dtype=dtype), randn(*SPACE, seed=5)
    expected = slope_along(lambda x: loss(x, alpha), y, along_y, 1e-2)
    assert abs((for_y.conj() * along_y).sum().real - expected) < 0.01 * for_y.norm()
    expected = slope_along(lambda x: loss(y, x), alpha, along_alpha, 1e-2)
    assert abs((for_alpha * along_alpha).sum() - expected) < 0.01 * for_alpha.norm()


def test_gradients_at_the_default_tolerance_are_near_the_exact_ones():
    clean = shapes(32, 32)
    y = blur_of(32, 1.2, torch.float64)(clean) + 0.03 * randn(32, 32)

    def gradients(dtype, **options):
        blur, alpha = blur_of(32, 1.2, dtype), torch.full((32, 32), 0.01, dtype=dtype)
        leaves = y.to(dtype, copy=True).requires_grad_(), alpha.requires_grad_()
        image = reconstruct(leaves[0], blur, blur, alpha=leaves[1], **options).image
        return torch.autograd.grad((image - clean).square().sum(), leaves)

    exact = gradients(torch.float64, tol=1e-6, max_iter=20_000)
    for found, expected in zip(gradients(torch.float32), exact, strict=True):
        assert (found - expected).norm() < 0.1 * expected.norm()


def test_a_network_learns_its_weights_through_a_batch():
    blur, clean = blur_of(24, 1.0), shapes(24, 24).float().expand(2, 1, -1, -1)
    y = blur(clean) + 0.05 * randn(2, 1, 24, 24).float()
    network = torch.nn.Conv2d(1, 1, 3, padding=1)
    torch.nn.init.zeros_(network.weight)
    torch.nn.init.constant_(network.bias, -6.5)
    optimiser, losses = torch.optim.Adam(network.parameters(), 0.2), []
    for _ in range(8):
        optimiser.zero_grad()
        loss = (reconstruct(y, blur, blur, alpha=network(y).exp()).image - clean).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 3


def test_no_step_is_recorded_for_the_backward_pass():
    pair, y = problem(torch.float64)

    def saved_values(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: (sizes.append(x.numel()), x)[1], lambda x: x
        ):
            found = reconstruct(y.clone().requires_grad_(), *pair, alpha=15.0, tol=tol)
        return sum(sizes), int(found.iterations)

    (few, short), (many, long) = saved_values(1e-2), saved_values(1e-5)
    assert long > 2 * short
    assert few == many


def test_an_unfinished_gradient_draws_a_warning():
    pair, y = problem(torch.float64)
    with pytest.warns(ConvergenceWarning, match="reconstruction did not"):
        image = reconstruct(y.requires_grad_(), *pair, alpha=15.0, max_iter=2).image
    with pytest.warns(ConvergenceWarning, match="gradient"):
        image.square().sum().backward()
