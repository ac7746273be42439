import pytest
import torch

from tests.models.samples import noise, random_predictor, rms, shapes
from tv_param import AdaptiveAlphaPredictor, TVDenoiseLayer
from tv_param.models import adaptive


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", ["statistics", "rich", "learned"])
def test_shifting_scaling_and_inverting_carry_over_to_the_result(kind, channels):
    layer = TVDenoiseLayer(random_predictor(kind))
    noisy = shapes() + 0.1 * noise(1, channels, 40, 52)
    expected = layer(noisy)
    for scale, offset in (-1, 1), (1, 100), (4000, -1000), (1e-25, 0), (-3e25, 0):
        moved = layer(scale * noisy + offset).double()
        assert rms((moved - offset) / scale - expected) < 2e-4


def test_a_float32_model_keeps_the_digits_of_float64_data():
    layer = TVDenoiseLayer(random_predictor("learned"))
    noisy = (shapes() + 0.1 * noise(40, 52)).double()
    assert rms(layer(noisy + 1e9) - 1e9 - layer(noisy)) < 2e-4


@pytest.mark.parametrize("kind", ["statistics", "learned"])
def test_the_predictor_and_the_layer_agree(kind):
    predictor, noisy = random_predictor(kind), shapes() + 0.1 * noise(2, 1, 40, 52)
    sigma = torch.tensor([0.05, 0.2])
    result = TVDenoiseLayer(predictor).solve(noisy, sigma)
    assert torch.equal(result.sigma, sigma)
    torch.testing.assert_close(result.alpha, predictor(noisy, sigma), atol=1e-4, rtol=1e-3)
    assert torch.equal(TVDenoiseLayer(predictor)(noisy, sigma=0), noisy)


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_windows_leave_no_seams(monkeypatch, rounds):
    torch.manual_seed(rounds)
    predictor = AdaptiveAlphaPredictor(4, rounds).double()
    predictor.A.data.fill_(1)
    noisy, sigma = noise(1, 1, 75, 98, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    whole = predictor.weigh_images(noisy, sigma)
    monkeypatch.setattr(adaptive, "_WINDOW", 32)
    torch.testing.assert_close(predictor.weigh_images(noisy, sigma), whole, atol=1e-12, rtol=0)


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="width"):
        AdaptiveAlphaPredictor(-1)
    with pytest.raises(ValueError, match="rounds"):
        AdaptiveAlphaPredictor(8, 10**9)
    with pytest.raises(ValueError, match="grey"):
        AdaptiveAlphaPredictor()(noise(1, 3, 8, 8))
