import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, rms, weight_map
from tv_param import solve_rof
from tv_param.rof.operators import divergence, gradient
from tv_param.rof.starts import flattening_field, refine

shapes = pytest.mark.parametrize("shape", [(2, 3, 5, 6), (1, 2, 3, 4, 5)])


@shapes
def test_the_flattening_field_cancels_the_image(shape):
    image = blocks(*shape)
    centred = image - image.mean(tuple(range(2, image.ndim)), keepdim=True)
    spacing = (3.0, 1.0, 1.5)[: image.ndim - 2]
    assert_close(divergence(flattening_field(centred, spacing), spacing), -centred)


@shapes
def test_refining_a_field_repeats_its_divergence(shape):
    field = gradient(blocks(*shape))
    expected = torch.nn.functional.interpolate(divergence(field), scale_factor=2)
    assert_close(divergence(refine(field, expected.shape[2:])), expected)


@pytest.mark.parametrize(
    ("shape", "mapped"), [((1, 1, 101, 115), True), ((1, 2, 33, 48, 49), False)]
)
def test_a_coarse_start_reaches_the_same_solution_sooner(shape, mapped):
    noisy = blocks(*shape)
    alpha = weight_map(noisy, 0.5, 0.7) if mapped else 0.9
    quick = solve_rof(noisy, alpha)
    plain = solve_rof(noisy, alpha, dual=torch.zeros_like(quick.dual))
    assert rms(quick.image - plain.image) <= quick.error
    assert quick.iterations < 0.8 * plain.iterations


def test_a_map_that_is_strong_only_in_places_starts_from_zero():
    noisy = blocks(1, 1, 101, 115)
    alpha = weight_map(noisy, 0.05, 0.1)
    alpha[..., :30, :30] = 4
    usual = solve_rof(noisy, alpha)
    plain = solve_rof(noisy, alpha, dual=torch.zeros_like(usual.dual))
    assert_close(usual.image, plain.image)
    assert usual.iterations == plain.iterations


def test_a_coarse_start_does_not_reach_other_samples():
    noisy, alpha = blocks(3, 1, 91, 100), torch.tensor([0.5, 0.05, 1e3])
    together = solve_rof(noisy, alpha).image
    for sample in range(3):
        assert torch.equal(solve_rof(noisy[sample], alpha[sample]).image, together[sample])
