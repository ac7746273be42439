"""Stacks and scientific files, as other programs see the results."""

import gzip
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image
from rasterio.enums import ColorInterp

from tests import image_files as files
from tv_param import denoise as denoise_array
from tv_param.cli import main

ALPHA = 0.05
STACK = np.stack([files.noisy_picture(seed=seed) for seed in range(12)])
GREY = STACK[0]
# (Z, C, Y, X), with one channel much darker than the other.
CHANNELS = STACK.reshape(6, 2, *GREY.shape) * np.array([200, 20], np.uint16)[:, None, None]
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(content, *flags, name="in.tif", output="out.tif"):
    if content is not None:
        files.fill(".", {name: content})
    assert main(["denoise", name, "-o", output, "--alpha", str(ALPHA), *flags]) == 0


def solved(array, axes="YX", **options):
    result = denoise_array(array, axes=axes, alpha=ALPHA, **options)
    assert not np.array_equal(result, array)
    return result


def assert_stack(expected, axes, path="out.tif"):
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == axes
        np.testing.assert_array_equal(file.asarray(), expected, strict=True)


def geotiff(bands, **options):
    count, height, width = bands.shape
    return rasterio.open(
        "in.tif", "w", "GTiff", width, height, count, dtype=bands.dtype, **PLACE, **options
    )


@pytest.mark.parametrize("name", ["in.ome.tif", "renamed.ome.tif"])
def test_a_result_beside_its_input_describes_itself(name):
    xml = files.ome_xml(files.tiff_data("in.ome.tif", IFD=0, PlaneCount=2), SizeZ=2)
    denoise(files.tiff(STACK[:2], description=xml, metadata=None), name=name)
    assert_stack(solved(STACK[:2], "TYX"), "ZYX")
    assert "in.ome.tif" not in files.valid_ome("out.tif").to_xml()


@pytest.mark.parametrize(
    "layout", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}, {}]
)
def test_each_channel_is_its_own_volume(layout, capsys):
    denoise(files.tiff(CHANNELS, metadata={"axes": "ZCYX"}, **layout), "--volume")
    assert_stack(solved(CHANNELS, "ZQYX"), "ZCYX")
    means = tifffile.imread("out.tif").mean((0, 2, 3))
    np.testing.assert_allclose(means, CHANNELS.mean((0, 2, 3)), atol=0.5)
    assert re.findall(r"out\.tif: (.*): alpha", capsys.readouterr().out) == [
        "channel 1",
        "channel 2",
    ]


@pytest.mark.parametrize("layout", ["imagej", "ome"])
def test_time_is_never_depth(layout, capsys):
    denoise(files.tiff(STACK[:3], metadata={"axes": "TYX"}, **{layout: True}), "--volume")
    assert_stack(solved(STACK[:3], "TYX"), "TYX")
    assert "without an axis of depth" in capsys.readouterr().err


def test_depth_is_not_guessed_among_unnamed_axes(capsys):
    files.fill(".", {"in.tif": files.tiff(CHANNELS)})
    assert main(["denoise", "in.tif", "-o", "out.tif", "--alpha", "1", "--volume"]) == 1
    assert "which axis of (6, 2) is depth" in capsys.readouterr().err


def test_a_stack_in_one_directory_keeps_its_axes_and_is_solved_with_its_spacing(capsys):
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    options = {"imagej": True, "truncate": True, "resolution": (4, 4)}
    content = files.tiff(CHANNELS, metadata=metadata, **options)
    for flags, spacing in ([], (2, 1, 1)), (["--spacing", "1", "3", "1/2"], (2, 6, 1)):
        denoise(content, "--volume", "--overwrite", *flags)
        assert_stack(solved(CHANNELS, "ZQYX", spacing=spacing), "ZCYX")
        with tifffile.TiffFile("out.tif") as file:
            assert file.imagej_metadata["spacing"] == 0.5
    assert capsys.readouterr().err == ""


def test_pages_take_their_pixels_shape_and_a_spacing_that_is_absent_or_idle_is_named(capsys):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}
    content = files.tiff(STACK[:5], ome=True, metadata=metadata)
    denoise(content)
    assert_stack(solved(STACK[:5], "TYX", spacing=(2, 1)), "ZYX")
    denoise(content, "--volume", "--overwrite")
    assert_stack(solved(STACK[:5], "ZYX", spacing=(1, 2, 1)), "ZYX")
    assert "no spacing along Z" in capsys.readouterr().err
    denoise(content, "--overwrite", "--spacing", "4", "1", "1")
    assert "--spacing has no effect" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        denoise(content, "--spacing", "0", "1", "1")


@pytest.mark.parametrize("channels", [2, 4])
def test_the_last_channel_of_an_array_is_a_band_until_a_format_needs_opacity(channels, capsys):
    bands = files.noisy_picture(channels)
    expected = np.dstack([solved(bands[..., :-1], "YXS"), solved(bands[..., -1])])
    denoise(files.npy(bands), name="in.npy", output="out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), expected)
    denoise(None, name="in.npy")
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].extrasamples == (0,)
    assert capsys.readouterr().err == ""
    denoise(None, name="in.npy", output="out.png")
    np.testing.assert_array_equal(Image.open("out.png"), expected)
    assert "written as opacity" in capsys.readouterr().err


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("given", ["in", "in/deep/cells"])
def test_a_zarr_folder_is_named_once_with_code_that_works(given, version, capsys):
    zarr.create_array("in/deep/cells", data=GREY, chunks=(8, 8), zarr_format=version)
    assert main(["denoise", given, "-o", "out", "--alpha", "0"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"tv-param: {Path('in/deep/cells')}: Zarr")
    exec(line[line.index("import") :], {"path": "in/deep/cells", "new_path": "clean"})
    assert np.abs(zarr.open_array("clean")[...].astype(int) - denoise_array(GREY)).max() <= 1


@pytest.mark.parametrize("imagej", [True, False])
def test_a_display_table_does_not_make_colour(imagej):
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    metadata = {"axes": "ZYX", "spacing": 0.5}
    options = {"photometric": "palette", "colormap": green, "imagej": imagej}
    denoise(files.tiff(STACK[:5], metadata=metadata, **options))
    assert_stack(solved(STACK[:5], "TYX"), "ZYX")
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.pages[0].colormap, green)
        assert (file.imagej_metadata or file.shaped_metadata[0])["spacing"] == 0.5


def test_a_fourth_band_is_denoised_by_itself_and_stays_unspecified():
    bands = files.noisy_picture(4)
    denoise(files.tiff(bands, extrasamples=["unspecified"]), "--alpha-map", "map.tif")
    assert_stack(np.dstack([solved(bands[..., :3], "YXS"), solved(bands[..., 3])]), "YXS")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].extrasamples) == (2, (0,))
    np.testing.assert_allclose(tifffile.imread("map.tif"), np.full((*GREY.shape, 2), ALPHA))


def test_a_map_keeps_its_place_its_bands_and_its_no_data(capsys):
    bands = STACK[:2] / np.float32(255)
    bands[:, :, :5] = -9999
    with geotiff(bands, nodata=-9999) as file:
        file.write(bands)
        file.descriptions, file.scales = ("height", "Höhe"), (0.5, 2)
    denoise(None)
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.transform, file.nodata) == (*PLACE.values(), -9999)
        assert (file.descriptions, file.scales) == (("height", "Höhe"), (0.5, 2))
        np.testing.assert_array_equal(file.read(), solved(bands, "QYX", mask=bands != -9999))
    assert capsys.readouterr().err == ""
    denoise(None, output="out.npy")
    assert "the georeferencing" in capsys.readouterr().err


def test_a_mask_marks_missing_data_and_overviews_are_no_pages(capsys):
    colour = files.noisy_picture(3).transpose(2, 0, 1).copy()
    valid = np.arange(GREY.shape[1]) > np.arange(GREY.shape[0])[:, None] // 2
    colour[:, ~valid] = 255
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), geotiff(colour) as file:
        file.write(colour)
        file.write_mask(valid)
        file.build_overviews([2])
    denoise(None)
    with rasterio.open("out.tif") as file:
        assert (file.subdatasets, file.colorinterp[0]) == ([], ColorInterp.red)
        np.testing.assert_array_equal(file.dataset_mask() > 0, valid)
        np.testing.assert_array_equal(file.read(), solved(colour, "SYX", mask=valid))
    assert "pyramid levels" in capsys.readouterr().err


@pytest.mark.parametrize("step", [1, -1])
def test_a_preview_is_no_page(step, capsys):
    with tifffile.TiffWriter("in.tif") as file:
        for pixels, kind in [(GREY, 0), (GREY[::4, ::4], 1)][::step]:
            file.write(pixels, subfiletype=kind, metadata=None)
    denoise(None)
    with Image.open("out.tif") as image:
        assert image.n_frames == 1
        np.testing.assert_array_equal(image, solved(GREY))
    assert "not written to TIFF: previews" in capsys.readouterr().err


def test_each_file_of_a_series_gives_its_own_pages(capsys):
    content = '<Channel ID="Channel:0" Name="DAPI"/><Channel ID="Channel:1" Name="GFP"/>'
    for channel, name in enumerate("ab"):
        content += files.tiff_data(f"{name}.tif", FirstC=channel, IFD=0, PlaneCount=3)
    content += '<Plane TheZ="1" TheC="0" TheT="0"/><Plane TheZ="2" TheC="1" TheT="0" DeltaT="7"/>'
    whole = files.ome_xml(content, own="b.tif", SizeZ=3, SizeC=2, PhysicalSizeZ=2)
    pointer = f'<BinaryOnly MetadataFile="b.tif" UUID="{files.urn("b.tif")}"/>'
    series = {
        "a.tif": files.tiff(
            STACK[:3], description=re.sub("<Image.*</Image>", pointer, whole), metadata=None
        ),
        "b.tif": files.tiff(STACK[3:6], description=whole, metadata=None),
    }
    files.fill("in", series)
    denoise(None, name="in", output="out")
    assert_stack(solved(STACK[3:6], "TYX"), "ZYX", "out/b.tif")
    (image,) = files.valid_ome("out/b.tif").images
    assert ([x.name for x in image.pixels.channels], image.pixels.physical_size_z) == (["GFP"], 2)
    assert [(x.the_z, x.the_c, x.delta_t) for x in image.pixels.planes] == [(2, 0, 7)]
    assert len(files.valid_ome("out/a.tif").images) == 3
    np.testing.assert_array_equal(tifffile.imread("out/a.tif", series=2), solved(STACK[2]))
    assert "which another file holds" in capsys.readouterr().err


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_grey_of_any_depth_keeps_its_colour_key(depth):
    levels = GREY & (2**depth - 1)
    key = int(levels[0, 0])
    denoise(files.grey_png(levels, depth, [(b"tRNS", key.to_bytes(2))]), output="out.png")
    with Image.open("out.png") as image:
        np.testing.assert_array_equal(np.array(image)[..., 1] == 0, levels == key)


def test_a_constant_channel_is_left_out():
    red = np.dstack([GREY, 0 * GREY, 0 * GREY + 9])
    denoise(files.tiff(red))
    assert_stack(np.dstack([solved(GREY), red[..., 1:]]), "YXS")


@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz"])
def test_nifti_is_solved_volume_by_volume_and_its_map_lies_on_it(name):
    voxels = (CHANNELS // 2).astype(np.int16).transpose(3, 2, 0, 1)
    affine = np.array([[0, -2, 0, 9], [2, 0, 0, 8], [0, 0, 2, 7], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(voxels, affine)
    image.header.set_slope_inter(0.5, -100)
    image.to_filename(name)
    denoise(None, "--volume", "--alpha-map", "maps", name=name, output="out")
    result = nibabel.load(f"out/{name}")
    np.testing.assert_array_equal(result.get_fdata(), solved(voxels, "XYZT") * 0.5 - 100)
    weights = nibabel.load(next(Path("maps").iterdir()))
    np.testing.assert_allclose(weights.get_fdata(), np.full(voxels.shape, ALPHA))
    np.testing.assert_array_equal([result.affine, weights.affine], [affine, affine])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("stored", ["u1", "i2", "i4", "f4"])
def test_a_nifti_header_names_the_floats_that_were_asked_for(stored, order):
    voxels = STACK.T.astype(stored)
    header = nibabel.Nifti1Header(endianness=order)
    image = nibabel.Nifti1Image(voxels, np.eye(4), header, dtype=stored)
    image.header.set_slope_inter(0.5, -100)
    image.to_filename("in.nii")
    assert main(["denoise", "in.nii", "-o", "out.nii", "--float", "--alpha", "0"]) == 0
    result = nibabel.load("out.nii")
    assert result.get_data_dtype().kind == "f"
    np.testing.assert_allclose(result.get_fdata(), voxels * 0.5 - 100, atol=1e-4)


def test_other_formats_and_damaged_files_in_a_folder_are_named(capsys):
    volume = nibabel.Nifti1Image(STACK, np.eye(4)).to_bytes()
    packed = gzip.compress(volume)
    causes = {
        "IM0001": (bytes(128) + b"DICM" + bytes(99), "damaged"),
        "sky.fits": (b"SIMPLE  =    T", "truncated"),
        "cell.map": (bytes(208) + b"MAP DA" + bytes(999), "damaged"),
        "slide.czi": (b"ZISRAWFILE", "CZI .* tv_param.denoise.bioio"),
        "short.nii": (volume[:-1], "truncated"),
        "short.nii.gz": (packed[:-99], "damaged NIfTI"),
        "wrong.nii.gz": (packed[:-8] + bytes(4) + packed[-4:], "damaged NIfTI file: CRC"),
        "short.tif": (files.tiff(STACK, imagej=True, truncate=True)[:-1], "its last page"),
        "shaped.tif": (files.tiff(STACK, truncate=True)[:-1], "its last page"),
    }
    others = {"z.nii": volume, "notes.gz": gzip.compress(b"notes"), "site.js.map": b"{}"}
    files.fill("in", {name: content for name, (content, _) in causes.items()} | others)
    assert main(["denoise", "in", "-o", "out", "--alpha", "0"]) == 1
    assert list(files.contents("out")) == ["z.nii"]
    np.testing.assert_array_equal(nibabel.load("out/z.nii").dataobj, STACK)
    errors = capsys.readouterr().err
    assert len(errors.splitlines()) == len(causes) + 2
    assert re.findall(r"([\w.]+): passed over", errors) == ["notes.gz", "site.js.map"]
    for name, (_, cause) in causes.items():
        assert re.search(f"{name}: .*{cause}", errors)


def test_the_files_that_a_folder_passes_over_are_named_by_kind(capsys):
    others = dict.fromkeys(["a.mp4", "b.mp4", "notes.txt", "c.pgw", ".hidden"], b"1")
    files.fill("in", others | {"c.png": files.pillow(GREY, "PNG")})
    denoise(None, name="in", output="out")
    named = re.findall(r"in.([\w. ]+): passed over", capsys.readouterr().err)
    assert named == ["a.mp4 and 1 more", "notes.txt"]
