import numpy as np
import pytest
import torch
from PIL import Image

from tv_param.data import PatchDataset, load_images
from tv_param.data.scenes import Scenes

RGB = np.random.default_rng(0).integers(0, 256, (2, 20, 24, 3), np.uint8)


@pytest.fixture
def folder(tmp_path):
    for name, pixels in ("a", RGB[0]), ("b", RGB[1]), ("grey", RGB[0, ..., 0]):
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    return tmp_path


def test_a_colour_set_holds_the_files_values(folder):
    images = load_images(folder, colour=True).subset([1, 2])
    np.testing.assert_allclose(images[0].permute(1, 2, 0), RGB[1] / 255, atol=1e-7)
    np.testing.assert_allclose(images[1], [RGB[0, ..., 0] / 255] * 3, atol=1e-7)
    noisy, clean = PatchDataset(images, 8, 0.1, flips=True).batch([1, 13, 25])
    patch = images[0][:, :8, 8:16]
    assert torch.equal(clean, torch.stack([patch, patch.flip(2), patch.flip(1)]))
    correlations = np.corrcoef((noisy - clean).transpose(0, 1).flatten(1))
    assert np.abs(correlations - np.eye(3)).max() < 0.25


def test_colour_pairs_line_up(folder):
    noisy, clean = PatchDataset(folder, 8, colour=True, noisy=folder)[4]
    assert clean.shape == (3, 8, 8)
    assert torch.equal(noisy, clean)
    with pytest.raises(ValueError, match="both be grey"):
        PatchDataset(folder, 8, colour=True, noisy=load_images(folder))
    with pytest.raises(ValueError, match="only one"):
        PatchDataset(folder, 8, noise="camera", noisy=folder)


@pytest.mark.parametrize("colour", [False, True])
def test_made_up_noise_depends_only_on_the_seed_and_the_index(folder, colour):
    first, again, other = (
        PatchDataset(folder, 8, 0.1, seed, noise="mixed", colour=colour) for seed in (0, 0, 1)
    )
    everything = first.batch(range(len(first)))[0]
    assert torch.equal(again.batch([7, 2])[0], everything[[7, 2]])
    assert not torch.equal(other[7][0], everything[7])
    assert not torch.equal(
        PatchDataset(folder, 8, 0.1, colour=colour).batch(range(len(first)))[0], everything
    )


def test_scenes_are_seeded_and_varied(folder):
    images = load_images(folder, colour=True)
    scenes = Scenes(images, load_images(folder), side=32)
    pairs = [scenes[index] for index in range(120)]
    assert all(x.dtype == torch.float32 and x.isfinite().all() for pair in pairs for x in pair)
    assert {noisy.shape for noisy, _ in pairs} == {(1, 32, 32), (3, 32, 32)}
    assert 1 <= sum(torch.equal(*pair) for pair in pairs) <= 15
    assert torch.equal(scenes[5][0], pairs[5][0])
