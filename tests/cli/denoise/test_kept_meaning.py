"""What describes a file's values still holds for its result, as GDAL and tifffile read it."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image

from tests import image_files as files
from tv_param import NoiseProfile
from tv_param import denoise as denoise_array
from tv_param.cli import main

ALPHA = 0.05
BANDS = np.stack([files.noisy_picture(seed=seed, shape=(40, 45)) for seed in range(3)])
GREY = BANDS[0]
HOLES = np.random.default_rng(0).random(GREY.shape) < 0.1
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(name, output, *flags):
    assert main(["denoise", name, "-o", output, "--alpha", str(ALPHA), *flags]) == 0


def save(name, bands, driver="GTiff", mask=None, colours=None, **options):
    count, height, width = bands.shape
    options |= PLACE | {"dtype": bands.dtype}
    with rasterio.open(name, "w", driver, width, height, count, **options) as file:
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
        if colours:
            file.write_colormap(1, colours)


def read(name):
    with rasterio.open(name) as file:
        return file.read(masked=True)


def declare_beside(name, value):
    band = f'<PAMRasterBand band="1"><NoDataValue>{value}</NoDataValue></PAMRasterBand>'
    Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")


def test_a_maps_clear_pixels_stay_missing_in_floats():
    bands = np.concatenate([BANDS, [~HOLES * np.uint8(255)]])
    save("in.tif", bands, photometric="RGB", alpha="YES")
    denoise("in.tif", "out.tif", "--float")
    np.testing.assert_array_equal(read("out.tif").mask[0], HOLES)


def test_floats_keep_a_display_table_and_are_no_indices():
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite("in.tif", GREY, imagej=True, colormap=green)
    denoise("in.tif", "out.tif", "--float")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].dtype) == (1, np.float32)
        np.testing.assert_array_equal(file.pages[0].colormap, green)


def test_ome_xml_names_the_floats():
    metadata = {"axes": "ZYX", "SignificantBits": 8}
    files.fill(".", {"in.tif": files.tiff(BANDS, ome=True, metadata=metadata)})
    denoise("in.tif", "out.tif", "--float")
    pixels = files.valid_ome("out.tif").images[0].pixels
    assert (pixels.type.value, pixels.significant_bits) == ("float", 32)


def test_a_folder_of_pngs_gets_its_floats_as_tiff():
    files.fill("in", {"a.png": files.pillow(GREY, "PNG")})
    denoise("in", "out", "--float")
    expected = denoise_array(GREY, alpha=ALPHA, dtype=np.float32)
    np.testing.assert_allclose(tifffile.imread("out/a.tif"), expected, atol=1e-3)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_big_endian_lerc(dtype):
    save("in.tif", BANDS.astype(dtype), compress="LERC", endianness="BIG")
    denoise("in.tif", "out.tif", "--alpha", "0")
    np.testing.assert_array_equal(read("out.tif"), BANDS)


def test_each_file_of_a_movie_has_its_own_no_data_value():
    Path("in").mkdir()
    for number, mark in enumerate([-9999, -32768, -9999]):
        save(f"in/{number}.tif", np.where(HOLES, np.int16(mark), BANDS[[number]]), nodata=mark)
    assert main(["denoise", "in", "-o", "out", "--joint", "T", "--alpha", "0.0003"]) == 0
    result = read("out/1.tif")[0]
    np.testing.assert_array_equal(result.mask, HOLES)
    assert 0 < np.abs(result - BANDS[1]).max() < 60


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("output", ["out.png", "out.tif"])
def test_a_placed_pngs_colour_key_is_its_no_data_value(dtype, output, capsys):
    values = (GREY * ~HOLES).astype(dtype)
    save("in.png", values[None], "PNG", nodata=0)
    denoise("in.png", output)
    (result,) = read(output)
    np.testing.assert_array_equal(result.mask, HOLES)
    np.testing.assert_array_equal(result.data, denoise_array(values, alpha=ALPHA, mask=~HOLES))
    assert "no-data" not in capsys.readouterr().err


def test_a_pngs_classes_reach_a_tiff_with_their_colours():
    colours = {0: (255, 0, 0, 255), 1: (0, 255, 0, 255), 2: (0, 0, 255, 255)}
    save("in.png", BANDS[:1] % 3, "PNG", colours=colours)
    denoise("in.png", "out.tif")
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(file.read(), BANDS[:1] % 3)
        assert colours.items() <= file.colormap(1).items()


def test_no_result_lands_on_the_no_data_value_of_its_own_band():
    save("in.tif", BANDS[:2])
    declare_beside("in.tif", 70)
    denoise("in.tif", "out.tif")
    np.testing.assert_array_equal(read("out.tif").data[0] == 70, GREY == 70)
    np.testing.assert_array_equal(read("out.tif")[1], denoise_array(BANDS[1], alpha=ALPHA))


def test_a_profile_leaves_out_what_a_sidecar_calls_missing():
    flat = np.random.default_rng(0).normal(1000, 5, (1, 96, 96)).astype(np.int16)
    flat[:, ::7, ::5] = -9999
    save("in.tif", flat)
    declare_beside("in.tif", -9999)
    assert main(["profile", "in.tif", "-o", "noise.json"]) == 0
    assert NoiseProfile.load("noise.json").sigma.max() < 10


def test_mapinfos_table_and_a_jpw_go_with_the_result():
    table = (
        '!table\n!version 300\nDefinition Table\nFile "in.tif"\nType "RASTER"\n'
        '(50,90) (0,0) Label "a",\n(140,90) (45,0) Label "b",\n(50,10) (0,40) Label "c"\n'
        'CoordSys NonEarth Units "m"\n'
    )
    inputs = {"in.tif": files.tiff(GREY), "in.tab": table.encode()}
    inputs |= {"a.jpg": files.pillow(GREY, "JPEG"), "a.jpw": b"2\n0\n0\n-2\n51\n89\n"}
    files.fill(".", inputs | {"a.tab": b"area\tmean\n"})
    for name, output in ("in.tif", "out.tif"), ("a.jpg", "b.jpg"):
        denoise(name, output)
        with rasterio.open(output) as file:
            assert file.transform == rasterio.Affine(2, 0, 50, 0, -2, 90)
    assert Path("out.tab").read_text() == table.replace("in.tif", "out.tif")
    assert not Path("b.tab").exists()


@pytest.mark.parametrize("output", ["out.jpg", "out.tif"])
def test_the_mask_behind_a_jpeg_is_kept(output):
    save("in.tif", BANDS[:1], mask=~HOLES)
    rasterio.shutil.copy("in.tif", "in.jpg", driver="JPEG")
    denoise("in.jpg", output)
    np.testing.assert_array_equal(read(output).mask[0], HOLES)


def test_a_mask_that_hides_nothing_is_still_a_mask():
    save("in.tif", BANDS, mask=np.ones_like(HOLES))
    denoise("in.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        assert file.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset]


def test_a_jpegs_damaged_mask_is_refused(capsys):
    save("in.tif", BANDS[:1], mask=~HOLES)
    rasterio.shutil.copy("in.tif", "in.jpg", driver="JPEG")
    whole = Path("in.jpg").read_bytes()
    Path("in.jpg").write_bytes(whole[:-99] + whole[-4:])
    assert main(["denoise", "in.jpg", "-o", "out.jpg", "--alpha", "0"]) == 1
    assert "damaged" in capsys.readouterr().err


@pytest.mark.parametrize("xml", [b"", b"<a \xe9", b"<PAMDataset>\xe9</PAMDataset>"])
def test_metadata_that_gdal_cannot_parse_is_passed_over(xml):
    files.fill(".", {"in.tif": files.tiff(GREY), "in.tif.aux.xml": xml})
    denoise("in.tif", "out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), denoise_array(GREY, alpha=ALPHA))


def test_lossless_jpeg():
    grey = files.noisy_picture(shape=(256, 256))
    Path("in.jpg").write_bytes(imagecodecs.jpeg8_encode(grey, lossless=True))
    denoise("in.jpg", "out.png", "--alpha", "0")
    np.testing.assert_array_equal(Image.open("out.png"), grey)


@pytest.mark.parametrize(
    ("mark", "flags"),
    [
        (np.uint16(65535), ["--bits", "12", "--nodata", "65535"]),
        (np.finfo(np.float32).min, ["--nodata", "-3.4028235e38"]),
    ],
)
def test_a_given_no_data_value_may_lie_far_from_the_data(mark, flags):
    tifffile.imwrite("in.tif", np.where(HOLES, mark, GREY))
    denoise("in.tif", "out.tif", *flags)
    np.testing.assert_array_equal(tifffile.imread("out.tif") == mark, HOLES)
