"""Types, axes and arguments of ``denoise``."""

import numpy as np
import pytest
import torch

from tests.pictures import discs, gaussian, left_over, rms
from tv_param import ConstantAlphaPredictor, TVDenoiseLayer, denoise, save_predictor, tv_denoise

CLEAN = 0.3 + 0.4 * discs(48)
NOISY = CLEAN + 0.05 * gaussian(48, 48)
COLOUR = CLEAN[..., None] * [1, 0.9, 0.7] + 0.05 * gaussian(48, 48, 3)


def solved(values, alpha):
    return tv_denoise(torch.tensor(values), alpha, tol=1e-5).numpy()


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">u2", "i4", "i8", "f2", "f4", ">f8"])
def test_the_type_is_kept_and_sets_the_units(dtype):
    dtype = np.dtype(dtype)
    white = np.iinfo(dtype).max if dtype.kind != "f" and dtype.itemsize < 8 else 1000
    image = (NOISY * white).astype(dtype)[::-1]
    image.flags.writeable = False
    result = denoise(image, alpha=50 if white == 1000 else 0.05)
    assert result.dtype == dtype
    assert np.abs(result / white - solved(image / white, 0.05)).max() < 0.5 / white + 2e-3
    assert left_over(denoise(image) / white, image / white, CLEAN[::-1]) < 0.4


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float64, torch.complex64])
def test_a_tensor_gives_a_tensor(dtype):
    image = torch.tensor(NOISY * 255).to(dtype)
    result = denoise(image)
    assert (result.dtype, result.shape) == (dtype, image.shape)
    assert left_over(result.to(torch.complex128).numpy(), NOISY * 255, CLEAN * 255) < 0.4


def test_it_is_the_layer_wherever_the_channels_are():
    expected = TVDenoiseLayer.pretrained("auto")(torch.tensor(COLOUR).movedim(2, 0)).movedim(0, 2)
    for axis in range(3):
        result = denoise(np.moveaxis(COLOUR, 2, axis), channel_axis=axis)
        np.testing.assert_allclose(np.moveaxis(result, axis, 2), expected, atol=1e-6)


def test_named_axes_keep_times_apart_and_solve_depth_together():
    stack = gaussian(2, 4, 3, 6, 7)
    result = denoise(stack, axes="TZCYX", alpha=0.3)
    expected = solved(stack.swapaxes(1, 2), 0.3).swapaxes(1, 2)
    np.testing.assert_allclose(result, expected, atol=0.01)


@pytest.mark.parametrize("model", ["auto", "photo"])
def test_strength_multiplies_the_weight(model):
    changes = [rms(denoise(NOISY, model=model, strength=s) - NOISY) for s in (0, 0.2, 1, 3)]
    assert changes[0] == 0
    assert changes[1] < 0.8 * changes[2] < 0.8 * changes[3]
    np.testing.assert_allclose(
        denoise(NOISY, alpha=0.02, strength=3), solved(NOISY, 0.06), atol=3e-3
    )


def test_a_model_may_be_a_predictor_a_file_or_a_folder(tmp_path):
    save_predictor(ConstantAlphaPredictor(0.05), tmp_path / "model.safetensors")
    for model in ConstantAlphaPredictor(0.05), tmp_path, str(tmp_path / "model.safetensors"):
        np.testing.assert_allclose(denoise(NOISY, model=model), solved(NOISY, 0.05), atol=3e-3)


def test_complex_parts_share_their_edges():
    step = np.repeat([0, 3 + 4j], 2)
    np.testing.assert_allclose(
        denoise(step, alpha=1, tol=1e-5), step + np.repeat([1, -1], 2) * (0.3 + 0.4j), atol=1e-3
    )
    clean = CLEAN * np.exp(1j * np.linspace(0, 2, 48))
    noisy = clean + 0.05 * (gaussian(48, 48) + 1j * gaussian(48, 48, seed=2))
    assert left_over(denoise(noisy), noisy, clean) < 0.4


@pytest.mark.parametrize("shape", ["steps", "wave", "spike"])
def test_a_signal_comes_close_to_its_best_constant(shape):
    clean = (
        np.sin(np.arange(2000) / 25) if shape == "wave" else np.repeat(gaussian(20, seed=3), 100)
    )
    clean[700] += 1e5 * (shape == "spike")
    noisy = clean + 0.2 * gaussian(2000)
    best = min(rms(solved(noisy[None], 0.1 * 1.5**k)[0] - clean) for k in range(8))
    assert rms(denoise(noisy) - clean) < 1.12 * best
    np.testing.assert_array_equal(denoise(noisy[:, None])[:, 0], denoise(noisy))


def test_constant_and_repeated_channels_do_not_mislead():
    image = np.stack([NOISY, np.full_like(NOISY, 7), NOISY])
    result = denoise(image, channel_axis=0)
    np.testing.assert_array_equal(result, [denoise(NOISY), image[1], denoise(NOISY)])


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (1, 1), (2, 2), (1, 5, 1), (2, 2, 2), (3, 40)])
@pytest.mark.filterwarnings("ignore:the result is all but the input")
def test_tiny_arrays_stay_within_their_range(shape):
    image = gaussian(*shape)
    result = denoise(image)
    assert result.shape == shape
    assert np.abs(result - image.mean()).max() <= 1.1 * np.ptp(image)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (COLOUR, {}, "channel_axis=-1"),
        (1000 * NOISY, {"alpha": 0.1}, "alpha 0.1 is too weak"),
        (1000 * NOISY, {"sigma": 0.05}, "sigma 0.05 is too weak"),
        (NOISY, {"alpha": 0.1, "sigma": 0.1}, "no effect"),
    ],
)
def test_a_likely_mistake_draws_a_warning(image, options, cause):
    with pytest.warns(UserWarning, match=cause):
        denoise(image, **options)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        ("photo.png", {}, "an array of numbers, not str"),
        (NOISY > 0.5, {}, "not bool"),
        (NOISY[:0], {}, "no pixels"),
        (np.zeros((2, 2, 2, 2)), {}, "name its axes"),
        (NOISY, {"channel_axis": 2}, "no channel_axis 2"),
        (NOISY, {"axes": "YY"}, "different letter"),
        (NOISY, {"axes": "TC"}, "include Z, Y or X"),
        (NOISY, {"axes": "YX", "channel_axis": 0}, "not both"),
        (NOISY, {"mask": np.ones((48, 48))}, "boolean"),
        (NOISY, {"mask": np.ones((4, 4), bool)}, "does not fit"),
        (NOISY, {"strength": -1}, "strength must be"),
        (NOISY, {"sigma": np.nan}, "sigma must be"),
        (NOISY, {"alpha": "much"}, "alpha must be a number"),
        (NOISY, {"alpha": 0.1, "model": "photo"}, "only one"),
        (NOISY, {"model": "phot"}, "neither a file"),
        (NOISY.astype(np.uint8), {"sigma": 25}, "write 25/255"),
    ],
)
def test_bad_input_is_named(image, options, cause):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=cause):
        denoise(image, **options)
