"""Other libraries' arrays come back as their own kind, with the values that NumPy's would get."""

import subprocess
import sys

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from astropy import units
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_array_equal
from PIL import Image

from tests import image_files as files
from tv_param import NoiseProfile, denoise, measure_noise
from tv_param.denoising.containers import unwrap
from tv_param.errors import DenoiseWarning

ALPHA = 0.05
COLOUR = files.noisy_picture(4)
GREY = COLOUR[..., 0] / np.float32(255)
STACK = np.random.default_rng(0).normal(0, 0.1, (2, 5, 12, 16))
HIDDEN = np.random.default_rng(1).random(GREY.shape) < 0.1


def solved(image, **options):
    return denoise(image, **{"alpha": ALPHA} | options)


def test_what_has_no_kind_in_memory_becomes_numpy(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for image in file.create_dataset("a", data=GREY), zarr.array(GREY, chunks=(8, 8)):
            assert_array_equal(solved(image), solved(GREY), strict=True)
    assert_array_equal(solved(GREY.tolist()), solved(GREY.astype(float)), strict=True)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        (("time", "z", "y", "x"), "TZYX"),
        (("channel", "run", "lon", "Lat"), "CQXY"),
        (("band", "member", "height", "width"), "BQYX"),
        (("c", "dim_1", "dim_2", "dim_3"), "CZYX"),
    ],
)
def test_an_xarrays_names_give_its_axes(dims, axes):
    image = xr.DataArray(STACK, {dims[0]: ["a", "b"]}, dims, name="cells", attrs={"units": "K"})
    xr.testing.assert_identical(solved(image), image.copy(data=solved(STACK, axes=axes)))
    assert_array_equal(solved(image, axes="ABCX"), solved(STACK, axes="ABCX"))


def test_its_coordinates_give_the_spacing_and_it_stays_lazy():
    coords = {
        "z": ("z", 0.002 * np.arange(5), {"units": "mm"}),
        "y": ("y", -0.5 * np.arange(12), {"units": "um"}),
        "x": ("x", np.arange(16), {"units": "µm"}),
    }
    image = xr.DataArray(STACK, coords, ("t", "z", "y", "x"))
    expected = image.copy(data=solved(STACK, axes="TZYX", spacing=(4, 1, 2)))
    xr.testing.assert_allclose(solved(image), expected)
    assert_array_equal(solved(image, spacing=(1, 1, 1)), solved(STACK, axes="TZYX"))
    reads = []
    chunks = image.chunk(t=1).data.map_blocks(lambda x: reads.append(1) or x, meta=STACK[:0])
    lazy = solved(image.copy(data=chunks))
    assert (reads, lazy.chunks) == ([], chunks.chunks)
    xr.testing.assert_allclose(lazy.compute(), expected)


@pytest.mark.parametrize(
    "depths", [("z", [0, 1, 2, 4, 8]), ("z", np.arange(5) * 9, {"units": "Pa"})]
)
def test_coordinates_that_give_no_spacing_are_named(depths):
    image = xr.DataArray(STACK[0], {"z": depths, "y": range(12), "x": range(16)}, ("z", "y", "x"))
    with pytest.warns(UserWarning, match="steps are taken as equal") as caught:
        assert_array_equal(solved(image), solved(STACK[0]))
    assert caught[0].filename == __file__


def test_a_mask_is_matched_by_names_and_a_dataset_is_mapped():
    image, mask = xr.DataArray(GREY, dims=("y", "x")), xr.DataArray(~HIDDEN.T, dims=("x", "y"))
    assert_array_equal(solved(image, mask=mask), solved(GREY, mask=~HIDDEN))
    assert_array_equal(measure_noise(image).sigma, measure_noise(GREY).sigma)
    dataset = image.to_dataset(name="a")
    with pytest.raises(TypeError, match=r"dataset\.map"):
        solved(dataset)
    assert_array_equal(dataset.map(solved).a, solved(GREY))
    with pytest.raises(ValueError, match="known as space"):
        solved(image.rename(y="time", x="station"))


def test_a_dimension_may_be_named_and_a_number_may_be_an_xarray():
    image = xr.DataArray(COLOUR, dims=("y", "x", "dye"))
    result = solved(image, channel_axis="dye", alpha=xr.DataArray(ALPHA))
    assert_array_equal(result, solved(COLOUR, channel_axis=-1))


@pytest.mark.parametrize(
    ("name", "options"), [("time", {}), ("angle", {}), ("dye", {"channel_axis": "dye"})]
)
def test_joint_may_name_a_dimension(name, options):
    frames = np.moveaxis(COLOUR, -1, 0)
    result = solved(xr.DataArray(frames, dims=(name, "y", "x")), joint=name, **options)
    assert_array_equal(result, solved(frames, axes="TYX", joint="T"))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("attrs", "marks"),
    [
        ({"_FillValue": np.float32(-9999)}, [-9999]),
        ({"_FillValue": 1e20, "missing_value": np.array([-1, -2])}, [1e20, -1, -2]),
        ({"_FillValue": np.nan, "missing_value": "none", "nodata": 0}, [0]),
    ],
)
def test_what_its_attributes_call_missing_is_missing(attrs, marks, lazy):
    values = np.where(HIDDEN, np.resize(np.float32(marks), GREY.shape), 1 + GREY)
    image = xr.DataArray(np.stack([values] * 2), dims=("time", "y", "x"), attrs=attrs)
    image, inside = image.chunk(time=1) if lazy else image, GREY < 0.6
    for mask, known in (None, ~HIDDEN), (inside, inside & ~HIDDEN):
        result = solved(image, mask=mask)
        assert result.chunks == image.chunks
        assert_array_equal(result[1], solved(values, mask=known))
    assert_array_equal(measure_noise(image[0]).sigma, measure_noise(values, mask=~HIDDEN).sigma)
    assert [unwrap(image, nodata=x).options["nodata"] for x in (None, 7)] == [marks[0], 7]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "uint8", "UInt8"])
def test_a_series_keeps_its_index_its_type_and_its_gaps(dtype):
    values = (GREY if "loat" in dtype else COLOUR[..., 0])[0]
    series = pd.Series(values, pd.date_range("2020", periods=32), dtype, name="level")
    series.attrs["site"] = "weir"
    gaps = HIDDEN[0] & (dtype != "uint8")
    expected = pd.Series(solved(values, mask=~gaps), series.index, dtype, name="level").mask(gaps)
    result = solved(series.mask(gaps))
    pd.testing.assert_series_equal(result, expected, check_exact=True)
    assert result.attrs == series.attrs


def test_a_frame_keeps_each_columns_type():
    frame = pd.DataFrame({"a": 255.0 * GREY[0], "b": COLOUR[1, :, 0].astype(int)}, index=[7] * 32)
    values = solved(frame.to_numpy(), axes="XQ", alpha=20)
    expected = frame.assign(a=values[:, 0].astype("f4"), b=values[:, 1].round().astype(int))
    pd.testing.assert_frame_equal(solved(frame, axes="XQ", alpha=20), expected)
    with pytest.raises(TypeError, match="every column must hold numbers"):
        solved(frame.assign(c="text"))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "F", "I;16", "I;16B"])
def test_a_pillow_image_keeps_its_mode_its_opacity_and_its_info(mode):
    image = Image.fromarray(COLOUR).convert(mode[0] if "16" in mode else mode).convert(mode)
    image.info["dpi"] = 300, 300
    before = np.array(image)
    alpha = 12 if mode == "F" else 12 / np.iinfo(before.dtype).max
    result, expected = solved(image, alpha=alpha), np.atleast_3d(before).copy()
    colours = expected[..., : -1 if "A" in mode else None]
    colours[...] = solved(colours, alpha=alpha, channel_axis=-1)
    assert (result.mode, result.info) == (mode, image.info)
    assert_array_equal(np.atleast_3d(result), expected)
    assert_array_equal(image, before)
    assert not np.array_equal(result, before)


def test_a_palette_becomes_colour_and_hues_are_refused():
    image = files.palette(COLOUR[..., 0])
    assert solved(image) == solved(image.convert("RGB"))
    with pytest.raises(TypeError, match="mode HSV"):
        solved(image.convert("HSV"))


def test_the_clear_value_of_16_bit_grey_is_missing():
    values = np.where(HIDDEN, 5, COLOUR[..., 0] * np.uint16(256))
    image = Image.fromarray(values)
    image.info["transparency"] = 5
    assert_array_equal(solved(image), solved(values, mask=~HIDDEN))


def test_a_quantity_keeps_its_unit_and_converts_the_weights():
    result = solved(GREY * units.m, alpha=100 * ALPHA * units.cm)
    assert_array_equal(result.to_value(units.m), solved(GREY))
    with pytest.raises(units.UnitConversionError):
        solved(GREY * units.m, alpha=1 * units.s)


def test_astropys_masks_count_and_stay():
    expected = solved(GREY, mask=~HIDDEN)
    wcs = WCS(naxis=2)
    wcs.wcs.crval = 10, 20
    frame = solved(CCDData(GREY, unit="adu", mask=HIDDEN, wcs=wcs, meta={"EXPTIME": 30}))
    assert (type(frame), frame.meta, list(frame.wcs.wcs.crval)) == (
        CCDData,
        {"EXPTIME": 30},
        [10, 20],
    )
    quantity = solved(Masked(GREY * units.adu, HIDDEN))
    column = solved(MaskedColumn(GREY, "flux", HIDDEN, unit="adu"))
    for result in frame, quantity, column:
        assert result.unit == units.adu
        assert_array_equal(result.mask, HIDDEN)
    for values in frame.data, quantity.unmasked.value, column.data.data:
        assert_array_equal(values, expected)


def test_an_uncertainty_that_is_left_out_is_named():
    with pytest.warns(UserWarning, match="uncertainty") as caught:
        frame = solved(CCDData(GREY, StdDevUncertainty(GREY), unit="adu"))
    assert (frame.uncertainty, caught[0].filename) == (None, __file__)


def test_a_list_of_masked_arrays_keeps_their_masks():
    result = solved([GREY, np.ma.MaskedArray(GREY, HIDDEN)], axes="TYX")
    assert_array_equal(result.mask[1], HIDDEN)
    assert_array_equal(result.data, [solved(GREY), solved(GREY, mask=~HIDDEN)])


def test_dasks_masks_are_found_in_the_chunks():
    values = np.where(HIDDEN, np.float32(99), GREY)
    lazy = da.from_array(values, (12, 16)).map_blocks(np.ma.masked_equal, 99, meta=values[:0])
    assert type(lazy._meta) is np.ndarray
    result = solved(lazy).compute()
    assert_array_equal(result.mask, HIDDEN)
    assert_array_equal(result.data, solved(values, mask=~HIDDEN))


def test_none_of_those_libraries_is_imported():
    program = "import sys, tv_param.denoising; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "tv_param.denoising.containers" in loaded
    assert not {"xarray", "pandas", "h5py", "zarr", "astropy", "dask"} & set(loaded)


COUNTS = np.random.default_rng(3).poisson(100, (24, 24)).astype(np.uint16)


def test_a_quantity_counts_in_its_unit_on_integers_and_flags_stay():
    frame = CCDData(COUNTS, unit="adu", flags=np.eye(24, dtype=int))
    result = denoise(frame, alpha=4 * units.adu)
    assert_array_equal(result.data, denoise(COUNTS, alpha=4 / 65535))
    assert_array_equal(result.flags, np.eye(24))


def test_a_dtype_holds_for_every_column_even_if_one_has_it():
    table = pd.DataFrame({"a": COUNTS[0].astype(int), "b": COUNTS[1] / 7})
    result = denoise(table, axes="XQ", alpha=2.2, dtype=float)
    assert_array_equal(result, denoise(table.to_numpy(), axes="XQ", alpha=2.2))


def test_another_dtype_drops_the_packing_of_the_old_one():
    array = xr.DataArray(COUNTS, dims=("y", "x"))
    array.encoding = {"dtype": np.dtype("u2"), "zlib": True}
    assert denoise(array, alpha=1e-4).encoding == array.encoding
    assert denoise(array, alpha=1e-4, dtype=float).encoding == {"zlib": True}


def test_a_dtype_that_cannot_mark_the_gaps_draws_a_warning():
    values = np.where(np.eye(24), -9999, COUNTS).astype(np.int16)
    with pytest.warns(DenoiseWarning, match="cannot hold nodata=-9999"):
        denoise(values, alpha=1e-4, nodata=-9999, dtype="u2")
    assert (denoise(values, alpha=1e-4, nodata=-9999, dtype="i4").diagonal() == -9999).all()


@pytest.mark.filterwarnings("ignore")
def test_a_netcdf_variable_keeps_its_mask_and_a_meta_tensor_its_affine(tmp_path):
    import netCDF4
    import torch
    from monai.data import MetaTensor

    masked = np.ma.array(COUNTS, np.float32, mask=np.eye(24))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        names = [file.createDimension(name, 24).name for name in "yx"]
        file.createVariable("v", "f4", names, fill_value=-999)[:] = masked
        result = denoise(file["v"], alpha=4)
    assert_array_equal(result.filled(0), denoise(masked, alpha=4).filled(0))
    affine = torch.diag(torch.tensor([2.0, 3, 4, 1]))
    result = denoise(MetaTensor(torch.tensor(masked.data), affine=affine), alpha=4)
    assert_array_equal(result.affine, affine)
    assert_array_equal(result.as_tensor(), denoise(masked.data, alpha=4))


def test_a_lazy_map_of_sigma_keeps_its_mask():
    sigma = np.ma.array(np.full((24, 24), 10.0), mask=np.eye(24))
    found = denoise(da.from_array(COUNTS / 1), sigma=da.from_array(sigma, 10)).compute()
    assert_array_equal(found, denoise(COUNTS / 1, sigma=sigma))
    assert_array_equal(found.diagonal(), COUNTS.diagonal())


def test_repeats_are_found_by_their_dimension():
    values = np.random.default_rng(0).normal(8 * np.arange(32), 5, (6, 32, 32))
    frames = xr.DataArray(values, dims=("shot", "y", "x")).transpose("y", "x", "shot")
    found, expected = (NoiseProfile.from_repeats(x).sigma for x in (frames, values))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
