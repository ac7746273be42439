import pytest
import torch

from tests.models.samples import noise, shapes
from tv_param import estimate_sigma
from tv_param.data import cartoons, load_images

CLEAN = shapes(160, 200)


@pytest.fixture(scope="module")
def drawings():
    images = load_images(cartoons("train"))
    return [images[index] for index in range(0, len(images), 40)]


def test_each_sample_has_its_own_level():
    sigma = torch.tensor([0.005, 0.02, 0.1, 0.3])
    estimate = estimate_sigma(CLEAN + sigma.view(4, 1, 1, 1) * noise(4, 3, 160, 200))
    torch.testing.assert_close(estimate, sigma, rtol=0.04, atol=0)


@pytest.mark.parametrize("sigma", [5 / 255, 0.05, 0.2])
def test_clipping_at_white_does_not_lower_it_much(drawings, sigma):
    assert sum((drawing == 1).float().mean() > 0.4 for drawing in drawings) > 10
    for seed, drawing in enumerate(drawings):
        saved = (255 * (drawing + sigma * noise(*drawing.shape, seed=seed))).round().clamp(0, 255)
        assert estimate_sigma(saved).item() / 255 == pytest.approx(sigma, rel=0.12)


@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_an_area_without_noise_is_left_out(level):
    noisy = (CLEAN + 0.05 * noise(160, 200)).clamp(0, 1)
    noisy[..., :130] = level
    assert estimate_sigma(noisy).item() == pytest.approx(0.05, rel=0.1)


def test_clean_drawings_have_next_to_none(drawings):
    assert max(estimate_sigma(drawing).item() for drawing in drawings) < 1 / 255


def test_thin_images_volumes_and_single_pixels():
    for shape in (1, 4000), (4000, 1), (1, 1, 6, 40, 40):
        assert estimate_sigma(noise(*shape)).item() == pytest.approx(1, rel=0.1)
    assert estimate_sigma(torch.ones(1, 1)).item() == 0
