"""The blind choice of the weight, against a search with the truth in hand."""

import pytest
import torch
from skimage import data
from torch.fft import fft2, ifft2
from torch.testing import assert_close

from tests.reconstruction.problems import blur_of, decibels, randn, shapes
from tv_param import ConstantAlphaPredictor, QuadraticAlphaPredictor, reconstruct
from tv_param.errors import DenoiseWarning

SIDE, SIGMA = 96, 0.02
PHOTO = torch.from_numpy(data.camera()[60:252:2, 160:352:2] / 255).float()
BLUR = blur_of(SIDE, 1.2)


def noise(*shape, seed=0):
    return SIGMA * randn(*shape, seed=seed, dtype=torch.float32)


def blurred():
    return PHOTO, BLUR(PHOTO) + noise(SIDE, SIDE), BLUR, BLUR


def undersampled():
    known = (randn(SIDE, seed=1) > 0.3) | (torch.fft.fftfreq(SIDE).abs() < 0.06)
    clean = PHOTO * torch.linspace(0, 2j, SIDE).exp()
    y = known * (fft2(clean, norm="ortho") + torch.complex(*noise(2, SIDE, SIDE)))
    return (
        clean,
        y,
        lambda x: known * fft2(x, norm="ortho"),
        lambda y: ifft2(known * y, norm="ortho"),
    )


def best_constant(clean, *problem):
    weights = SIGMA * 1.5 ** torch.arange(-8, 2)
    figures = [decibels(reconstruct(*problem, alpha=float(x)).image, clean) for x in weights]
    assert max(figures) > max(figures[0], figures[-1])
    return max(figures)


@pytest.mark.parametrize("make", [blurred, undersampled])
def test_the_constant_is_near_the_best_and_the_map_beats_that(make):
    clean, *problem = make()
    best, constant = best_constant(clean, *problem), reconstruct(*problem, model=None)
    assert constant.alpha.numel() == 1
    assert decibels(constant.image, clean) > best - 0.3
    assert decibels(reconstruct(*problem).image, clean) > best + 0.5


def test_the_noise_is_found_and_the_weights_give_the_image_again():
    _, *problem = blurred()
    found = reconstruct(*problem)
    assert found.sigma.item() == pytest.approx(SIGMA, rel=0.1)
    assert found.alpha.shape == PHOTO.shape
    assert found.converged.all()
    assert_close(reconstruct(*problem, alpha=found.alpha).image, found.image, atol=1e-5, rtol=0)
    assert_close(reconstruct(*problem, strength=2).alpha, 2 * found.alpha)


@pytest.mark.parametrize(("image", "gain", "offset"), [(1e-6, 1, 0), (3e4, 1e-3, 0), (1, 1e5, 50)])
def test_neither_the_units_nor_an_offset_matter(image, gain, offset):
    def scaled(x):
        return gain * BLUR(x)

    _, y, *pair = blurred()
    expected, found = (
        reconstruct(y, *pair),
        reconstruct(gain * (image * y + offset), scaled, scaled),
    )
    assert decibels((found.image - offset) / image, expected.image) > 55
    assert found.sigma.item() == pytest.approx(gain * image * expected.sigma.item(), rel=0.01)


def test_each_sample_of_a_batch_gets_a_weight_of_its_own():
    levels = torch.tensor([0.2, 3.0]).view(2, 1, 1, 1)
    y = BLUR(PHOTO) + levels * noise(2, 1, SIDE, SIDE)
    found = reconstruct(y, BLUR, BLUR, model=None)
    assert_close(found.sigma, SIGMA * levels.flatten(), rtol=0.1, atol=0)
    alone = torch.cat([reconstruct(x, BLUR, BLUR, model=None).alpha.flatten() for x in y])
    assert_close(found.alpha.flatten(), alone, rtol=0.25, atol=0)


def test_a_right_sigma_serves_and_a_wrong_one_draws_a_warning():
    clean, *problem = blurred()
    blind, told = (reconstruct(*problem, model=None, sigma=x) for x in (None, SIGMA))
    assert told.sigma == SIGMA
    assert decibels(told.image, clean) > decibels(blind.image, clean) - 0.2
    with pytest.warns(DenoiseWarning, match="times what sigma would explain"):
        reconstruct(*problem, model=None, sigma=5 * SIGMA)


def test_a_sigma_for_each_measurement_beats_one_for_all():
    levels = torch.where(randn(SIDE, SIDE, seed=3) > 0, 0.3, 5.0)
    y = BLUR(PHOTO) + levels * noise(SIDE, SIDE)
    weighed, even = (reconstruct(y, BLUR, BLUR, sigma=x).image for x in (SIGMA * levels, None))
    assert decibels(weighed, PHOTO) > decibels(even, PHOTO) + 1


def test_a_map_that_misleads_gives_way_to_the_constant():
    class Misleading(ConstantAlphaPredictor, kind="misleading"):
        def weigh_images(self, batch, sigma):
            return (torch.arange(SIDE) < SIDE // 2).to(batch).expand_as(batch[:, :1])

    _, *problem = blurred()
    found = reconstruct(*problem, model=Misleading())
    assert_close(found.alpha, reconstruct(*problem, model=None).alpha.expand(SIDE, SIDE))


@pytest.mark.parametrize("model", ["photo", "auto", "quadratic", QuadraticAlphaPredictor(4)])
def test_other_models_do_no_harm(model):
    clean, *problem = blurred()
    found, constant = (reconstruct(*problem, model=x).image for x in (model, None))
    assert decibels(found, clean) > decibels(constant, clean) - 0.2


@pytest.mark.parametrize("shape", [(400,), (1, 3, 40, 40), (1, 1, 12, 24, 24)])
def test_signals_colour_and_volumes_with_gaps(shape):
    clean = shapes(*shape[-3:] if len(shape) == 5 else shape[-2:]).float().expand(shape)
    known = randn(*shape, seed=1) > -0.7
    y = known * (clean + 5 * noise(*shape))
    found = reconstruct(y, lambda x: known * x, shape=shape, spatial_dims=max(1, len(shape) - 2))
    assert (found.image - clean)[known].std() < 2.5 * SIGMA


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_blank_data_give_a_blank_image(level):
    found = reconstruct(torch.full((SIDE, SIDE), level), BLUR, BLUR)
    assert_close(found.image, torch.full((SIDE, SIDE), level), atol=1e-4, rtol=0)


def test_exact_data_are_all_but_inverted():
    clean = shapes(SIDE, SIDE).float()
    assert decibels(reconstruct(BLUR(clean), BLUR, BLUR).image, clean) > 45


def test_a_periodic_blur_takes_few_calls():
    calls = []

    def counted(x):
        calls.append(None)
        return BLUR(x)

    found = reconstruct(blurred()[1], counted, counted, alpha=1e-3)
    assert len(calls) < 60 + 3 * found.iterations.item()
