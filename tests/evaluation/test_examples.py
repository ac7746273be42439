import numpy as np
import pytest
import torch

from tv_param import ConstantAlphaPredictor, tv_denoise
from tv_param.evaluation import denoise_examples, plot_examples
from tv_param.models import load_pretrained


def test_the_quadratic_model_solves_each_patch_alone(drawings):
    model = load_pretrained("quadratic")
    (example,) = denoise_examples(model, drawings, count=1)
    clean, noisy, denoised, alpha = (image[None, :, 48:64, 32:48] for image in example)
    torch.testing.assert_close(alpha, model(noisy).expand_as(alpha))
    torch.testing.assert_close(denoised, tv_denoise(noisy, model(noisy)), atol=2e-3, rtol=0)
    assert (noisy - clean).std().item() == pytest.approx(0.05, rel=0.15)


def test_the_figure_has_four_rows_of_six_and_one_scale_of_alpha(drawings):
    examples = denoise_examples(load_pretrained("quadratic"), drawings)
    *panels, colour_bar = plot_examples(examples).axes
    assert (len(panels), colour_bar.get_ylabel()) == (24, "α")
    for place, panel in enumerate(panels):
        np.testing.assert_array_equal(
            panel.images[0].get_array(), examples[place % 6][place // 6][0]
        )
    assert len({panel.images[0].get_clim() for panel in panels[18:]}) == 1


def test_large_images_are_cropped_and_tiny_ones_left_out(tmp_path):
    large = np.random.default_rng(0).random((300, 40), np.float32)
    np.save(tmp_path / "large.npy", large)
    np.save(tmp_path / "tiny.npy", large[:5, :5])
    (example,) = denoise_examples(ConstantAlphaPredictor(0.03), tmp_path)
    np.testing.assert_array_equal(example.clean[0], large[22:278])
