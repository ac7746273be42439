"""The layer on volumes, and its spacing."""

import pytest
import torch

from tests.models.samples import KINDS, noise, random_predictor, rms
from tv_param import TVDenoiseLayer, estimate_sigma, tv_denoise
from tv_param.pipeline import geometry
from tv_param.pipeline.changes import slices

VOLUME = 0.5 + 0.1 * noise(2, 2, 16, 17, 18)


def by_hand(layer, volume, axis, sigma):
    return torch.stack([layer(x, sigma) for x in volume.unbind(2 + axis)], 2 + axis)


@pytest.mark.parametrize(
    ("spacing", "axes"), [(None, [0, 1, 2]), ((8, 1, 1), [0]), ((2, 2, 7), [2]), ((2, 5, 2), [1])]
)
def test_a_volume_is_the_mean_of_its_slices_with_square_pixels(spacing, axes, monkeypatch):
    monkeypatch.setattr(slices, "_VALUES_AT_ONCE", 7000)
    layer, sigma = TVDenoiseLayer(random_predictor("learned")), torch.tensor([0.1, 0.05])
    result = layer.solve(VOLUME, sigma, spacing=spacing)
    exact = TVDenoiseLayer(layer.predictor, tol=1e-4)
    expected = sum(by_hand(exact, VOLUME, axis, sigma) for axis in axes) / len(axes)
    assert rms(result.image - expected) < result.error.min() < 1e-3
    assert result.alpha.shape == VOLUME[:, :1].shape
    assert torch.equal(result.sigma, sigma)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_thin_volume_goes_page_by_page(kind):
    layer, thin = TVDenoiseLayer(random_predictor(kind)), VOLUME[:, :, :, :5]
    torch.testing.assert_close(layer(thin, 0.1), by_hand(layer, thin, 1, 0.1))
    assert layer(thin[:0]).shape == thin[:0].shape


def test_blank_slices_have_no_say_in_the_noise():
    padded = VOLUME.clone()
    padded[0, :, :10] = 0
    sigma = TVDenoiseLayer(random_predictor("learned")).solve(padded).sigma
    torch.testing.assert_close(sigma, estimate_sigma(VOLUME), rtol=0.15, atol=0)


def test_gradients_match_finite_differences(monkeypatch):
    monkeypatch.setattr(geometry, "SIDE", 4)
    layer = TVDenoiseLayer(random_predictor("learned").double(), tol=1e-6)
    volume = VOLUME[:1, :1, :4, :5, :6].double().requires_grad_()
    step = noise(*volume.shape, seed=1, dtype=torch.float64)
    (layer(volume) * step).sum().backward()
    above, below = ((layer.solve(volume + x * step).image * step).sum() for x in (1e-4, -1e-4))
    slope = (above - below).item() / 2e-4
    assert (volume.grad * step).sum().item() == pytest.approx(slope, rel=5e-3)


def test_a_volume_is_one_graph():
    layer = TVDenoiseLayer(random_predictor("quadratic"), spacing=(4, 1.2, 1))
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(VOLUME), layer(VOLUME))


def test_a_fixed_alpha_takes_the_spacing_literally_and_a_predictor_its_ratios():
    expected = tv_denoise(VOLUME, 0.1, spacing=(6, 2, 2))
    assert torch.equal(TVDenoiseLayer(0.1, spacing=(6, 2, 2))(VOLUME), expected)
    assert torch.equal(TVDenoiseLayer(0.1, spacing=(1, 1, 1))(VOLUME, spacing=(6, 2, 2)), expected)
    constant = TVDenoiseLayer(random_predictor("constant"), spacing=(6, 2, 2))
    assert torch.equal(constant(VOLUME[:, :1]), tv_denoise(VOLUME[:, :1], 0.05, spacing=(3, 1, 1)))
    patches = TVDenoiseLayer(0.1, patchwise=True, spacing=(1, 3))(VOLUME[0])[..., :16, :16]
    assert torch.equal(patches, tv_denoise(VOLUME[0, ..., :16, :16], 0.1, spacing=(1, 3)))
    with pytest.raises(ValueError, match="spacing"):
        constant(VOLUME[0])


def test_the_automatic_model_takes_thick_slices_along_any_axis():
    layer = TVDenoiseLayer.pretrained("auto")
    expected = layer(VOLUME[:1], spacing=(5, 1, 1))
    torch.testing.assert_close(
        layer(VOLUME[:1].movedim(2, 4), spacing=(1, 1, 5)), expected.movedim(2, 4)
    )
