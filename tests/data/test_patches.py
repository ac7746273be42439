import os
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

from tests import image_files as files
from tv_param.data import PatchDataset, cartoons, load_images, pool

ARRAYS = [
    files.noisy_picture(shape=(19, 26)),
    np.zeros((3, 40), np.uint8),
    np.random.default_rng(0).random((17, 8), np.float32),
]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "clean").mkdir()
    for index, array in enumerate(ARRAYS):
        np.save(tmp_path / f"clean/{index}.npy", array)
    return tmp_path / "clean"


@pytest.fixture(scope="module")
def drawings():
    return load_images(cartoons("test"))


def whole(dataset):
    return dataset.batch(range(len(dataset)))


@pytest.mark.parametrize(("size", "stride"), [(8, None), (5, 3), (4, 7)])
def test_patches_are_those_of_a_plain_loop(folder, size, stride):
    plain = [
        image[top : top + size, left : left + size]
        for image in (ARRAYS[0] / np.float32(255), ARRAYS[2])
        for top in range(0, image.shape[0] - size + 1, stride or size)
        for left in range(0, image.shape[1] - size + 1, stride or size)
    ]
    expected = [np.flip(patch, axes) for axes in ((), 1, 0, (0, 1)) for patch in plain]
    dataset = PatchDataset(folder, size, stride=stride, flips=True)
    np.testing.assert_array_equal(whole(dataset)[1], np.array(expected)[:, None], strict=True)
    assert dataset.skipped == [("1.npy", f"smaller than a patch of {size}×{size} pixels")]


def test_noise_is_white_gaussian_and_unclipped(drawings):
    noisy, clean = whole(PatchDataset(drawings, sigma=0.1, max_patches=4000))
    noise = ((noisy - clean) / 0.1).flatten(1).double().numpy()
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    for draws in (noise, noise**2, noise.reshape(-1, 512)):
        correlation = np.corrcoef(draws.T) - np.eye(draws.shape[1])
        assert np.abs(correlation).max() < 5.5 / len(draws) ** 0.5


def test_a_range_of_sigma_is_drawn_uniformly(drawings):
    noisy, clean = whole(PatchDataset(drawings, 32, sigma=(0.02, 0.2), max_patches=2000))
    levels = (noisy - clean).flatten(1).std(dim=1)
    np.testing.assert_allclose(
        np.quantile(levels, [0, 0.25, 0.5, 0.75]), [0.02, 0.065, 0.11, 0.155], atol=0.006
    )


def test_noise_depends_only_on_seed_and_index(folder):
    dataset = PatchDataset(folder, 5, (0.01, 0.1), seed=3, stride=1, flips=True)
    noisy, _ = whole(dataset)
    order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))
    assert torch.equal(dataset.batch(order)[0], noisy[order])
    assert torch.equal(dataset[-1][0], noisy[-1])
    assert torch.equal(whole(pickle.loads(pickle.dumps(dataset)))[0], noisy)
    other = PatchDataset(folder, 5, (0.01, 0.1), seed=4, stride=1, flips=True)
    assert (whole(other)[0] != noisy).float().mean() > 0.99


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_a_shuffled_loader_with_workers_gives_every_patch_once(folder):
    dataset = PatchDataset(folder, 4)
    loader = DataLoader(dataset, 7, shuffle=True, num_workers=2, multiprocessing_context="fork")
    seen = torch.cat([torch.cat(pair, dim=1) for pair in loader])
    assert sorted(seen.tolist()) == sorted(torch.cat(whole(dataset), dim=1).tolist())


@pytest.mark.filterwarnings("ignore:.*worker processes")
def test_a_spawned_worker_maps_the_images_and_any_other_pickle_holds_them(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_MEMORY_BYTES", 100)
    image = np.random.default_rng(0).random((2000, 2000), np.float32)
    dataset = PatchDataset(files.fill(tmp_path, {"a.npy": files.npy(image)}), 1000, max_patches=1)
    loader = DataLoader(dataset, num_workers=1, multiprocessing_context="spawn", timeout=300)
    tracemalloc.start()
    batches = iter(loader)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < image.nbytes / 4
    ((_, clean),) = batches
    assert torch.equal(clean[0], dataset[0][1])
    saved = pickle.dumps(dataset.images)
    del dataset, loader, batches
    np.testing.assert_array_equal(pickle.loads(saved)[0][0], image)


def test_max_patches_is_a_seeded_subset(folder):
    def kept(**options):
        return {patch.numpy().tobytes() for _, patch in PatchDataset(folder, 4, **options)}

    assert len(kept(max_patches=10)) == 10
    assert kept(max_patches=10) == kept(max_patches=10) != kept(max_patches=10, seed=1)
    assert kept(max_patches=10) < kept(max_patches=10**6) == kept()


def test_a_million_patches_take_almost_no_memory(drawings):
    tracemalloc.start()
    dataset = PatchDataset(drawings, stride=4, flips=True)
    dataset.batch([0, len(dataset) - 1])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(dataset) > 1_000_000
    assert peak < 1_000_000


def test_real_noise_is_paired_by_name(folder, tmp_path):
    clean = load_images(folder)
    (tmp_path / "noisy").mkdir()
    for index, image in enumerate(clean):
        (tmp_path / f"noisy/{index}.tif").write_bytes(files.tiff(image[0].numpy() + 2))
    noisy, patches = whole(
        PatchDataset(clean.subset([2, 0]), 4, flips=True, noisy=tmp_path / "noisy")
    )
    assert torch.equal(noisy, patches + 2)

    partner = tmp_path / "noisy/2.tif"
    partner.write_bytes(b"")
    skipped = PatchDataset(clean, 2, noisy=partner.parent).skipped
    assert skipped == [("2.npy", "its noisy image is unreadable: the file is empty")]
    partner.write_bytes(files.tiff(np.zeros((9, 9))))
    with pytest.raises(ValueError, match=r"2\.npy differ: \(17, 8\) clean and \(9, 9\) noisy"):
        PatchDataset(clean, noisy=partner.parent)
    partner.unlink()
    with pytest.raises(ValueError, match=r"2\.npy has no noisy image"):
        PatchDataset(clean, noisy=partner.parent)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": -0.1}, "sigma"),
        ({"sigma": float("nan")}, "sigma"),
        ({"sigma": (0.2, 0.1)}, "sigma"),
        ({"patch_size": 0}, "patch_size must be at least 1"),
        ({"patch_size": 64}, "smaller than a patch of 64×64"),
        ({"stride": 0}, "stride"),
        ({"max_patches": 0}, "max_patches"),
    ],
)
def test_bad_settings_are_named(folder, options, cause):
    with pytest.raises(ValueError, match=cause):
        PatchDataset(folder, **options)
