import pytest
import torch
from torch.testing import assert_close

from tv_param.models.auto import pyramid
from tv_param.models.auto.pyramid import double, halve, join
from tv_param.noise.description import local_mean


def matrix(operator, height, width):
    basis = torch.eye(height * width, dtype=torch.float64).view(-1, 1, height, width)
    return operator(basis).flatten(1).T


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (6, 7)])
def test_halving_is_the_adjoint_and_nothing_grows(shape):
    up, down = matrix(double, *shape), matrix(halve, 2 * shape[0], 2 * shape[1])
    assert_close(down, up.T / 4)
    assert_close(up.sum(1), torch.ones(len(up)).double())
    # The certificate rests on these two.
    assert torch.linalg.matrix_norm(up, 2) / 2 <= 1 + 1e-12
    assert torch.linalg.matrix_norm(torch.eye(len(up)) - up @ down, 2) <= 1 + 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_no_map_of_shares_lets_the_join_raise_an_error(seed):
    share = torch.rand(4, 5, generator=torch.Generator().manual_seed(seed)).double() ** seed
    fine = matrix(lambda x: join([x, 0 * halve(x)], [share]), 8, 10)
    coarse = matrix(lambda x: join([0 * double(x), x], [share]), 4, 5)
    assert torch.linalg.matrix_norm(fine, 2) <= 1 + 1e-12
    assert torch.linalg.matrix_norm(coarse, 2) / 2 <= share.max() + 1e-12


def test_doubling_reproduces_a_parabola():
    coarse, fine = torch.arange(8.0) * 2 + 0.5, torch.arange(16.0)
    assert_close(double(coarse.square()[None])[0, 2:-2], fine.square()[2:-2])


def test_each_level_supplies_its_share_of_a_constant():
    changes = [torch.full((1, 1, 8 >> k, 8 >> k), value) for k, value in enumerate([1.0, 2, 10])]
    assert_close(
        join(changes, [torch.tensor(0.5), torch.tensor(0.25)]), torch.full((1, 1, 8, 8), 2.5)
    )


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 4), (2, 5, 6)])
def test_the_local_mean_is_that_of_pooling(shape):
    planes = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    expected = torch.nn.functional.avg_pool2d(planes, 3, 1, 1, count_include_pad=False)
    assert_close(local_mean(planes), expected)


@pytest.mark.parametrize("shape", [(2, 3, 8, 12), (2, 2), (1, 2, 6)])
def test_the_convolutions_for_a_gpu_give_the_same(shape):
    images = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    torch.testing.assert_close(pyramid.halve_by_convolution(images), pyramid.halve(images))
    torch.testing.assert_close(pyramid.double_by_convolution(images), pyramid.double(images))
