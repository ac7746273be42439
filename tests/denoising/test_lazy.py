"""``denoise`` on Dask arrays, against the same call on NumPy's."""

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

from tests.pictures import discs, gaussian, left_over
from tv_param import denoise
from tv_param.denoising import denoiser
from tv_param.denoising.tiles import lazy

CLEAN = 80 + 90 * np.kron(discs(135), np.ones((2, 2)))
NOISY = np.rint(CLEAN + 12 * gaussian(*CLEAN.shape)).astype(np.uint8)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(denoiser, "TILE_VALUES", 1000)


class Watched:
    """An array that counts the values which are read from it."""

    def __init__(self, values):
        self.values, self.count = values, 0
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, box):
        self.count += self.values[box].size
        return self.values[box]


@pytest.mark.parametrize("seed", range(10))
def test_any_layout_and_chunks_give_the_same_values(seed):
    random = np.random.default_rng(seed)
    sizes = [{"Y": 270, "X": 30}, {"Z": 70, "Y": 9, "X": 1}, {"Z": 5, "Y": 6, "X": 70}][seed % 3]
    sizes = sizes | ({"C": 2} if seed % 2 else {}) | ({"T": 2} if seed % 5 < 2 else {})
    axes = "".join(random.permutation(list(sizes)))
    shape = [sizes[name] for name in axes]
    values = (100 + 9 * gaussian(*shape)).astype(random.choice(["u1", ">i2", "f4", "c8"]))
    image = da.from_array(values, [int(random.integers(n // 3 + 1, n + 1)) for n in shape])
    mask = random.random(shape) > 0.1 if seed % 4 == 0 else None
    options = {
        "axes": axes,
        "alpha": 9 if values.dtype.kind in "fc" else 9 / np.iinfo(values.dtype).max,
    }
    options["spacing"] = random.uniform(1, 2, len(set(axes) & set("ZYX")))
    result = denoise(image, mask=da.from_array(mask, 50) if seed == 4 else mask, **options)
    assert (type(result), result.dtype, result.chunks) == (da.Array, image.dtype, image.chunks)
    np.testing.assert_array_equal(result.compute(), denoise(values, mask=mask, **options))


def test_nothing_is_read_until_it_is_asked_for_and_then_only_that_frame():
    source = Watched(np.stack([NOISY[:, :40]] * 3))
    result = denoise(da.from_array(source, (1, 100, 40), name=False), axes="TYX", model="photo")
    assert source.count == 0
    np.testing.assert_array_equal(result[1].compute(), denoise(NOISY[:, :40], model="photo"))
    assert source.count == source.values[1].size


def test_a_large_image_is_read_twice_and_does_not_wait_in_memory(monkeypatch):
    monkeypatch.setattr(lazy, "_WAITING_BYTES", 0)
    source = Watched(NOISY)
    result = denoise(da.from_array(source, 100, name=False), alpha=0.05, mask=NOISY > 60)
    np.testing.assert_array_equal(result.compute(), denoise(NOISY, alpha=0.05, mask=NOISY > 60))
    assert source.count == 2 * NOISY.size
    image, source.count = da.from_array(source, 100, name=False), 0
    lazy.read_again(image, dask.delayed(image.sum())).blocks[0, 0].compute()
    assert source.count == NOISY.size + 100**2


def test_masked_values_stay_masked_and_hdf5_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        image = da.from_array(file.create_dataset("a", data=NOISY), 100)
        result = denoise(da.ma.masked_less(image, 60), alpha=0.05).compute()
    expected = denoise(np.ma.masked_less(NOISY, 60), alpha=0.05)
    np.testing.assert_array_equal([result.data, result.mask], [expected.data, expected.mask])


def test_two_processes_take_zarr_to_zarr(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "_WAITING_BYTES", 0)
    zarr.create_array(tmp_path / "in.zarr", data=NOISY, chunks=(100, 64))
    result = denoise(da.from_zarr(tmp_path / "in.zarr"))
    places = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **places) as cluster,
        Client(cluster) as client,
    ):
        result.to_zarr(tmp_path / "out.zarr")
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        in_memory = denoise(da.from_array(NOISY, 100).persist(), alpha=0.05).compute()
    stored = zarr.open_array(tmp_path / "out.zarr")[...]
    assert np.abs(stored.astype(int) - denoise(NOISY)).max() <= 1
    assert left_over(stored, NOISY, CLEAN) < 0.4
    assert np.abs(in_memory.astype(int) - denoise(NOISY, alpha=0.05)).max() <= 1


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda x: x > 9, {}, "not bool"),
        (lambda x: x[x > 9], {}, "compute_chunk_sizes"),
        (lambda x: x, {"sigma": 25}, "write 25/255"),
        (lambda x: x, {"mask": np.ones((3, 3), bool)}, "does not fit"),
    ],
)
def test_bad_input_is_named_at_once(change, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        denoise(change(da.from_array(NOISY)), **options)
