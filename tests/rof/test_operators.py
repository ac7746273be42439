import pytest
import torch

from tv_param.rof.operators import divergence, gradient, total_variation


@pytest.mark.parametrize("space", [(5, 7), (1, 6), (6, 1), (1, 1), (3, 4, 5), (1, 4, 1)])
def test_divergence_is_the_negative_adjoint(space):
    generator = torch.Generator().manual_seed(0)
    image = torch.randn(2, 3, *space, generator=generator, dtype=torch.float64)
    field = torch.randn(2, 3, len(space), *space, generator=generator, dtype=torch.float64)
    torch.testing.assert_close((gradient(image) * field).sum(), -(image * divergence(field)).sum())


def test_components_follow_the_axes_and_vanish_at_the_far_border():
    field = gradient(torch.tensor([[[[0.0, 1.0], [3.0, 7.0]]]]))
    assert field[0, 0].tolist() == [[[3, 6], [0, 0]], [[1, 0], [4, 0]]]


def test_total_variation_couples_channels():
    image = torch.tensor([[[[0.0, 3.0]], [[0.0, 4.0]]]])
    assert total_variation(image).tolist() == [5]
