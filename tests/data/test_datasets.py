"""Tensors and torch datasets as training images, with any number of axes."""

import itertools

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

from tests.training.toys import draw
from tv_param import PatchDataset, TVDenoiseLayer
from tv_param.data import load_images
from tv_param.data.datasets import gather_images
from tv_param.training import RunSettings, train_model


@pytest.mark.parametrize("space", [(11,), (7, 9), (5, 8, 7)])
def test_patches_are_those_of_a_plain_loop(space):
    arrays = torch.rand(2, 3, *space)
    found = PatchDataset(gather_images(arrays, len(space), None), 3, 0, stride=2, flips=True)
    expected = [
        array[:, *[slice(k, k + 3) for k in corner]].flip([k + 1 for k, x in enumerate(flips) if x])
        for flips in itertools.product([0, 1], repeat=len(space))
        for array in arrays
        for corner in itertools.product(*[range(0, size - 2, 2) for size in space])
    ]
    assert torch.equal(found.batch(range(len(found)))[1], torch.stack(expected))


def test_every_form_of_the_same_images_gives_the_same_model(tmp_path):
    folder = draw(tmp_path / "clean")
    tensor, settings = torch.stack(list(load_images(folder))), RunSettings("constant")
    pictures = [(Image.open(path), "a label") for path in sorted((tmp_path / "clean").iterdir())]
    expected = train_model(folder, settings).predictor.A
    labelled = TensorDataset(tensor, torch.zeros(10))
    for form in tensor, tensor[:, 0], (255 * tensor).round().byte(), labelled, pictures:
        assert torch.equal(train_model(form, settings).predictor.A, expected)


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 32, 32), None), ((2, 64), 1), ((1, 20, 20, 20), None)]
)
def test_the_layer_reaches_the_held_out_figure(shape, axes):
    torch.manual_seed(0)
    count = 300 if axes == 1 else 30  # A few short signals would give an unsteady figure.
    clean = torch.rand(count, shape[0], *[1] * (len(shape) - 1)).expand(count, *shape).clone()
    clean[..., shape[-1] // 2 :] /= 2
    settings = RunSettings("constant", objective="error", patch_size=shape[-1], spatial_dims=axes)
    predictor, metrics = train_model(clean, settings)
    noisy = clean + 0.05 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    error = (TVDenoiseLayer(predictor)(noisy) - clean).square().mean()
    assert -10 * error.log10().item() == pytest.approx(metrics["psnr"], abs=1.5)
    assert metrics["psnr"] > metrics["best_constant"]["psnr"] - 0.5


def test_a_model_of_grey_images_takes_the_brightness_of_rgb():
    colour = np.random.default_rng(0).integers(256, size=(5, 6, 3), dtype=np.uint8)
    grey = np.asarray(Image.fromarray(colour).convert("L")) / 255
    found = gather_images([Image.fromarray(colour)], None, channels=1)[0][0]
    np.testing.assert_allclose(found, grey, atol=0.6 / 255)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (torch.empty(0, 1, 8, 8), "is empty"),
        (torch.rand(3, 8, 8, 3), "channels must come first"),
        (torch.rand(3, 8), "signals need spatial_dims=1"),
        ([torch.rand(1, 8, 8), torch.rand(3, 8, 8)], "item 1 has shape"),
        (torch.full((2, 8, 8), torch.nan), "item 0 holds NaN"),
        (["a.png"], "item 0 is no real tensor"),
        (DataLoader(torch.rand(3, 8, 8)), "pass its .dataset"),
    ],
)
def test_bad_data_is_named(data, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        train_model(data, RunSettings("constant"))


def test_pairs_are_not_taken_for_labelled_images_in_silence():
    with pytest.warns(UserWarning, match="look like pairs"):
        gather_images(TensorDataset(*torch.rand(2, 3, 1, 8, 8)), None, None)
