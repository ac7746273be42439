"""Files as GDAL, ImageJ, nibabel and cameras mean them, judged by those tools' own readers."""

import io
import socketserver
import struct
import subprocess
import sys
import threading
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import ExifTags, Image

from tests import image_files as files
from tv_param import denoise as denoise_array
from tv_param.cli import main
from tv_param.files.reader import read_picture
from tv_param.files.sidecars import read_file
from tv_param.limits import DEFAULT_LIMITS

ALPHA = 0.05
BANDS = np.stack([files.noisy_picture(seed=seed, shape=(40, 48)) for seed in range(4)])
GREY, FLOATS = BANDS[0], BANDS / np.float32(255)
HOLES = np.random.default_rng(0).random(BANDS.shape) < 0.1
CLASSES = np.array([11, 12, 41, 82], np.uint8)[GREY % 4]
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
TILES = {"tiled": True, "blockxsize": 32, "blockysize": 32}
WORLD = b"30\n0\n0\n-30\n500015\n3999985\n"
LOWEST = float(np.finfo(np.float32).min)

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(name="in.tif", output="out.tif", *flags):
    return main(["denoise", name, "-o", output, "--alpha", str(ALPHA), *flags])


def create(bands, name="in.tif", driver="GTiff", **options):
    count, height, width = bands.shape
    return rasterio.open(
        name, "w", driver, width, height, count, dtype=bands.dtype, **PLACE | options
    )


def assert_solved_as_gdal_reads_it(axes="QYX", name="in.tif", output="out.tif", missing=True):
    assert denoise(name, output) == 0
    with rasterio.open(name) as before, rasterio.open(output) as after:
        chosen = [k for k in before.indexes if before.colorinterp[k - 1].name != "alpha"]
        values, valid = before.read(chosen), before.read_masks(chosen) > 0
        assert valid.all() != missing
        expected = denoise_array(values, axes=axes, alpha=ALPHA, mask=valid)
        assert not np.array_equal(expected[valid], values[valid])
        np.testing.assert_array_equal(after.read(chosen), expected)
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())
        assert (after.crs, after.transform) == (before.crs, before.transform)


@pytest.mark.parametrize("compress", ["lerc", "lerc_deflate", "lerc_zstd"])
@pytest.mark.parametrize("layout", [{}, TILES, {"interleave": "band"}])
@pytest.mark.parametrize(
    "holes", [HOLES[:1], HOLES[:3], HOLES[[0, 0]]], ids=["one", "own", "shared"]
)
def test_lercs_holes_stay_holes(compress, layout, holes):
    bands = np.where(holes, np.nan, FLOATS[: len(holes)])
    with create(bands, compress=compress, nodata=np.nan, **layout) as file:
        file.write(bands)
    assert_solved_as_gdal_reads_it()


@pytest.mark.parametrize("compress", ["lerc", "deflate"])
@pytest.mark.parametrize("count", [2, 4])
def test_a_maps_clear_pixels_are_missing(compress, count):
    bands = np.concatenate([BANDS[: count - 1] * ~HOLES[0], ~HOLES[:1] * np.uint8(255)])
    colours = "RGB" if count == 4 else "MINISBLACK"
    with create(bands, compress=compress, alpha="YES", photometric=colours, **TILES) as file:
        file.write(bands)
    assert_solved_as_gdal_reads_it("SYX")


def test_lercs_mask_over_integers_becomes_the_results_mask():
    strip = imagecodecs.lerc_encode(GREY, masks=~HOLES[0])
    tifffile.imwrite("in.tif", iter([strip]), shape=GREY.shape, dtype="u1", compression="lerc")
    assert denoise() == 0
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(file.read_masks(1) == 0, HOLES[0])
        expected = denoise_array(GREY * ~HOLES[0], alpha=ALPHA, mask=~HOLES[0])
        np.testing.assert_array_equal(file.read(1), expected)


@pytest.mark.parametrize(
    "layout", [TILES, {"blockysize": 8, "compress": "lzw", "interleave": "band"}]
)
@pytest.mark.parametrize("nodata", [LOWEST, -9999, np.nan])
def test_what_was_never_written_stays_missing(layout, nodata):
    with create(FLOATS[:2], nodata=nodata, sparse_ok=True, **layout) as file:
        file.write(FLOATS[:2, :32], window=((0, 32), (0, 48)))
    with tifffile.TiffFile("in.tif") as file:
        assert 0 in file.pages[0].databytecounts
    assert_solved_as_gdal_reads_it()


def test_without_a_no_data_value_it_stays_zero_and_out_of_the_solve():
    with create(BANDS[:1], sparse_ok=True, **TILES) as file:
        file.write(BANDS[:1, :32], window=((0, 32), (0, 48)))
    assert denoise() == 0
    written = np.broadcast_to(np.arange(40)[:, None] < 32, GREY.shape)
    with rasterio.open("out.tif") as file:
        expected = denoise_array(GREY * written, alpha=ALPHA, mask=written)
        np.testing.assert_array_equal(file.read(1), expected)


@pytest.mark.parametrize("text", [repr(LOWEST), "-3.40282346638529e+38", "-3.40282e+38"])
def test_the_lowest_float_is_missing_however_it_is_printed(text):
    values = np.where(HOLES[0], LOWEST, FLOATS[0])
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, text)])
    assert denoise() == 0
    expected = denoise_array(values, alpha=ALPHA, mask=~HOLES[0])
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)


@pytest.mark.parametrize(("driver", "ending"), [("GTiff", "tif"), ("PNG", "png")])
def test_a_mask_beside_the_file_counts_and_is_no_input(driver, ending, capsys):
    Path("in").mkdir()
    name = f"in/a.{ending}"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), create(BANDS[:1], name, driver) as file:
        file.write(BANDS[:1] * ~HOLES[0])
        file.write_mask(~HOLES[0])
    assert Path(f"{name}.msk").exists()
    assert_solved_as_gdal_reads_it(name=name, output=f"b.{ending}")
    files.fill("in", {f"a.{ending}.ovr": files.tiff(GREY[::2, ::2])})
    assert denoise("in", "out") == 0
    assert files.contents("out").keys() == files.contents("in").keys() - {f"a.{ending}.ovr"}
    assert files.contents("out")[f"a.{ending}.msk"] == Path(f"{name}.msk").read_bytes()
    assert capsys.readouterr().err.endswith(f"not written beside the result: a.{ending}.ovr\n")


def test_a_mask_that_does_not_fit_stops_its_image(capsys):
    files.fill(".", {"in.tif": files.tiff(GREY), "in.tif.msk": files.tiff(GREY[:9])})
    assert denoise() == 1
    assert "its mask in.tif.msk is unusable" in capsys.readouterr().err


@pytest.mark.parametrize("values", [(0, 0), (0, 255)])
def test_no_data_in_the_metadata_beside_a_file_counts(values):
    bands = np.where(HOLES[:2], np.array(values, np.uint8)[:, None, None], BANDS[:2])
    with create(bands) as file:
        file.write(bands)
    xml = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>{value}</NoDataValue></PAMRasterBand>'
        for band, value in enumerate(values, 1)
    )
    Path("in.tif.aux.xml").write_text(f"<PAMDataset>{xml}</PAMDataset>")
    assert_solved_as_gdal_reads_it()


@pytest.mark.parametrize("dtype", ["u8", "i8", "i1", "f2"])
def test_the_metadata_beside_any_format_may_name_the_highest_value(dtype):
    highest = 60_000 if dtype == "f2" else np.iinfo(dtype).max
    values = np.where(HOLES[0], np.array(highest, dtype), (GREY // 4).astype(dtype))
    band = f'<PAMRasterBand band="1"><NoDataValue>{highest}</NoDataValue></PAMRasterBand>'
    xml = f"<PAMDataset>{band}</PAMDataset>".encode()
    files.fill(".", {"in.npy": files.npy(values), "in.npy.aux.xml": xml})
    (page,) = read_file(Path("in.npy"), DEFAULT_LIMITS).pages
    np.testing.assert_array_equal(page.present()[..., 0], ~HOLES[0])


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_each_page_of_lerc_is_its_own_also_in_memory(dtype):
    content = files.tiff(BANDS.astype(dtype), compression="lerc", photometric="minisblack")
    pages = read_picture(io.BytesIO(content), "a.tif").pages
    np.testing.assert_array_equal([page.pixels[..., 0] for page in pages], BANDS)


def test_no_address_that_a_file_names_is_opened(monkeypatch):
    calls = []
    server = socketserver.TCPServer(("127.0.0.1", 0), lambda *request: calls.append(request))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "*")
    address = f"http://127.0.0.1:{server.server_address[1]}/a.tif"
    overviews = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{address}</MDI></Metadata>'
    colour = '<Metadata><MDI key="NODATA_VALUES">0</MDI></Metadata>'
    source = f"<SimpleSource><SourceFilename>{address}</SourceFilename></SimpleSource>"
    virtual = (
        '<VRTDataset rasterXSize="48" rasterYSize="40">'
        f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand></VRTDataset>'
    ).encode()
    try:
        with create(BANDS[:1], compress="lerc") as file:
            file.write(BANDS[:1])
            file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=address)
        xml = f"<PAMDataset><SRS>{address}</SRS>{overviews}{colour}</PAMDataset>".encode()
        files.fill(".", {"in.tif.aux.xml": xml, "in.tif.ovr": virtual})
        assert denoise() == 0
        files.fill(".", {"in.tif.msk": virtual, "virtual.tif": virtual})
        assert denoise("in.tif", "b.tif") == denoise("virtual.tif", "c.tif") == 1
        assert not calls
        with rasterio.open("virtual.tif") as file, pytest.raises(rasterio.RasterioIOError):
            file.read()
        assert calls  # Left to itself, GDAL does go there.
    finally:
        server.shutdown()
        server.server_close()


def test_ordinary_files_are_read_and_written_without_rasterio():
    colour = files.noisy_picture(3)
    inputs = {f"a.{kind}": files.pillow(colour, kind) for kind in ("png", "jpeg", "tiff")}
    files.fill(".", inputs | {"b.tiff": files.pillow(colour, "tiff", compression="jpeg")})
    with create(BANDS[:1], "map.tiff", nodata=0) as file:
        file.write(BANDS[:1])
    program = """if True:
        import io, pathlib, sys
        from tv_param.files import formats, sidecars, writer
        for path in pathlib.Path().iterdir():
            picture = sidecars.read_file(path, sidecars.Limits())
            writer.write_picture(io.BytesIO(), picture, formats.format_named(path))
        sys.exit("rasterio" in sys.modules)
    """
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_no_data_colour_counts():
    with create(BANDS[:3], photometric="RGB") as file:
        file.write(BANDS[:3] * ~HOLES[0])
        file.update_tags(NODATA_VALUES="0 0 0")
    assert_solved_as_gdal_reads_it("SYX")


@pytest.mark.parametrize("layout", [{"blockysize": 16}, TILES, {"interleave": "band"}])
@pytest.mark.parametrize(
    ("count", "colours"), [(1, "MINISBLACK"), (3, "MINISBLACK"), (4, "MINISBLACK"), (3, "RGB")]
)
def test_jpeg_is_converted_only_from_ycbcr(count, colours, layout):
    bands = BANDS[:count] // np.arange(1, count + 1, dtype=np.uint8)[:, None, None]
    with create(bands, compress="jpeg", photometric=colours, **layout) as file:
        file.write(bands)
    assert denoise("in.tif", "out.tif", "--alpha", "0") == 0
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        np.testing.assert_allclose(after.read(), before.read(), atol=1)


def test_ycbcr_is_converted():
    bands = BANDS[:3] // np.array([1, 2, 4], np.uint8)[:, None, None]
    with create(bands, compress="jpeg", photometric="YCBCR") as file:
        file.write(bands)
    assert denoise() == 0
    with rasterio.open("out.tif") as file:
        np.testing.assert_allclose(file.read().mean((1, 2)), bands.mean((1, 2)), atol=1.5)


def _with_palette(name, driver):
    with create(CLASSES[None], name, driver) as file:
        file.write(CLASSES, 1)
        file.write_colormap(
            1, {11: (70, 107, 159), 12: (209, 222, 248), 41: (104, 171, 95), 82: (171, 108, 40)}
        )


def _thematic(name):
    with create(CLASSES[None], name) as file:
        file.write(CLASSES, 1)
        file.update_tags(1, LAYER_TYPE="thematic")


def _with_categories(name):
    names = "<CategoryNames><Category>Water</Category></CategoryNames>"
    xml = f'<PAMDataset><PAMRasterBand band="1">{names}</PAMRasterBand></PAMDataset>'
    files.fill(".", {name: files.tiff(CLASSES), f"{name}.aux.xml": xml.encode()})


def _atlas(name):
    image = nibabel.Nifti1Image(np.dstack([CLASSES] * 5), np.eye(4))
    image.header.set_intent("label")
    image.to_filename(name)


def _segmentation(name):
    table = np.random.default_rng(0).integers(0, 2**16, (3, 256), np.uint16)
    tifffile.imwrite(name, np.stack([CLASSES] * 2), imagej=True, colormap=table)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.tif", lambda name: _with_palette(name, "GTiff")),
        ("a.png", lambda name: _with_palette(name, "PNG")),
        ("a.tif", _thematic),
        ("a.tif", _with_categories),
        ("a.tif", _segmentation),
        ("a.nii.gz", _atlas),
    ],
)
def test_labels_are_left_alone_with_one_message(name, save, capsys):
    Path("in").mkdir()
    save(f"in/{name}")
    assert main(["denoise", "in", "-o", "out"]) == 0
    assert files.contents("out") == files.contents("in")
    (line,) = "".join(capsys.readouterr()).splitlines()
    assert "left alone: it holds labels" in line


def test_labels_keep_their_values_in_another_format():
    _atlas("in.nii")
    assert denoise("in.nii") == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif").T, np.dstack([CLASSES] * 5))


@pytest.mark.parametrize("step", [1, 32], ids=["smooth", "stepped"])
def test_a_ramp_over_measurements_is_denoised(step):
    ramp = {k: (k // step * step, 0, 255 - k // step * step) for k in range(1, 256)}
    with create(BANDS[:1], nodata=0) as file:
        file.write(BANDS[:1] * ~HOLES[0])
        file.write_colormap(1, ramp | {0: (255, 255, 255)})
    assert_solved_as_gdal_reads_it()


@pytest.mark.parametrize("world", ["in.pgw", "in.pngw", "in.wld", "in.PGW"])
@pytest.mark.parametrize("output", ["out.png", "out.tif", "in.jpg"])
def test_the_coordinates_go_with_the_result(world, output, capsys):
    wkt = rasterio.CRS.from_string(PLACE["crs"]).to_wkt()
    xml = f"<PAMDataset><SRS>{wkt}</SRS></PAMDataset>"
    sidecars = {world: WORLD, "in.prj": wkt.encode(), "in.png.aux.xml": xml.encode()}
    files.fill(".", {"in.png": files.pillow(GREY, "PNG")} | sidecars)
    assert denoise("in.png", output) == 0
    with rasterio.open(output) as file:
        assert (file.crs, file.transform) == tuple(PLACE.values())
    assert Path(output).with_suffix(".prj").read_text() == wkt
    assert capsys.readouterr().err == ""


def test_a_placed_picture_is_not_turned():
    files.fill(".", {"in.png": files.pillow(GREY, "PNG", exif=files.exif(6)), "in.pgw": WORLD})
    assert denoise("in.png", "out.png") == 0
    with Image.open("out.png") as image:
        np.testing.assert_array_equal(image, denoise_array(GREY, alpha=ALPHA))
        assert image.getexif()[ExifTags.Base.Orientation] == 6


def test_sidecars_replace_nothing_unasked_and_strays_are_named(capsys):
    old = {"in.png": files.pillow(GREY, "PNG"), "in.pgw": WORLD, "out.pgw": b"1", "out.prj": b"2"}
    files.fill(".", old)
    assert denoise("in.png", "out.png") == 1
    assert files.contents(".") == old
    assert "out.pgw exists" in capsys.readouterr().err
    assert denoise("in.png", "out.png", "--overwrite") == 0
    assert Path("out.pgw").read_bytes() == WORLD
    assert "out.prj was not made for this result" in capsys.readouterr().err
    assert denoise("in.png", "out.npy") == 0
    assert "not written beside the result: in.pgw" in capsys.readouterr().err


def test_what_a_jpeg_holds_beside_its_picture_is_named(capsys):
    plain = files.pillow(GREY, "JPEG")
    inputs = {
        "other pictures": files.pillow(
            GREY, "MPO", save_all=True, append_images=[Image.fromarray(GREY)]
        ),
        "data after its picture": plain + b"\0\0\0\x18ftypmp42",
        "segment APP11": plain[:2] + b"\xff\xeb\0\x06JP\0\1" + plain[2:],
    }
    for lost, content in inputs.items():
        files.fill(".", {"in.jpg": content})
        assert denoise("in.jpg", "out.jpg", "--overwrite") == 0
        assert f"not written to JPEG: the {lost}" in capsys.readouterr().err


def _camera_block(orientation, note):
    """As a camera lays it out, with padding that a library would not put back."""
    first = struct.pack("<H HHII HHII I", 2, 0x0112, 3, 1, orientation, 0x8769, 4, 1, 100, 0)
    camera = struct.pack("<H HHII I", 1, 0x927C, 7, len(note), 200, 0)
    return (
        b"Exif\0\0"
        + ((b"II*\0\x08\0\0\0" + first).ljust(100, b"\0") + camera).ljust(200, b"\0")
        + note
    )


@pytest.mark.parametrize("output", ["out.jpg", "out.png", "out.webp"])
def test_a_makers_note_stays_at_its_offset(output, capsys):
    note = b"lens at offset 200"
    files.fill(".", {"in.jpg": files.pillow(GREY, "JPEG", exif=_camera_block(1, note))})
    assert denoise("in.jpg", output) == 0
    with Image.open(output) as image:
        assert image.info["exif"].removeprefix(b"Exif\0\0")[200:] == note
    assert "MakerNote" not in capsys.readouterr().err


@pytest.mark.parametrize(("note", "moves"), [(b"Canon's table", False), (b"Nikon\0\2 own", True)])
def test_a_note_that_cannot_move_is_named_when_the_picture_turns(note, moves, capsys):
    files.fill(".", {"in.jpg": files.pillow(GREY, "JPEG", exif=_camera_block(6, note))})
    assert denoise("in.jpg", "out.jpg") == 0
    with Image.open("out.jpg") as image:
        assert image.getexif().get_ifd(0x8769).get(0x927C) == (note if moves else None)
    assert ("the MakerNote" in capsys.readouterr().err) != moves


def test_scanimages_settings_are_kept(capsys):
    settings = "SI.hRoiManager.scanZoomFactor = 2\nSI.hRoiManager.scanFrameRate = 30"
    frames = np.concatenate([BANDS, BANDS]).astype(np.int16) * 100
    with tifffile.TiffWriter("in.tif") as file:
        for frame in frames:
            file.write(frame, software=settings, metadata=None)
    assert denoise() == 0
    with tifffile.TiffFile("out.tif") as file:
        assert [page.software for page in file.pages] == [settings] * len(frames)
        np.testing.assert_array_equal(
            file.asarray(), denoise_array(frames, axes="TYX", alpha=ALPHA)
        )
    assert denoise("in.tif", "out.npy") == 0
    assert "the settings in its Software tag" in capsys.readouterr().err


def test_a_calibrated_stack_without_a_spacing_has_1_also_as_ome(capsys):
    stack = BANDS.reshape(2, 2, *GREY.shape)
    tifffile.imwrite(
        "in.tif", stack, imagej=True, resolution=(4, 4), metadata={"axes": "ZCYX", "unit": "um"}
    )
    assert denoise("in.tif", "out.ome.tif", "--volume") == 0
    pixels = files.valid_ome("out.ome.tif").images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_x, pixels.size_c) == (1, 0.25, 2)
    with tifffile.TiffFile("out.ome.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", "ZCYX")
        expected = denoise_array(stack, axes="ZQYX", alpha=ALPHA, spacing=(4, 1, 1))
        np.testing.assert_array_equal(file.asarray(), expected)
    assert capsys.readouterr().err == "tv-param: in.tif: not written to TIFF: the ImageJ metadata\n"


def test_any_input_gets_ome_xml_under_that_ending_or_is_refused(capsys):
    files.fill(
        ".", {"a.png": files.pillow(BANDS[:3].T, "PNG"), "b.npy": files.npy(BANDS.astype(int))}
    )
    assert denoise("a.png", "a.ome.tiff") == 0
    assert files.valid_ome("a.ome.tiff").images[0].pixels.size_c == 3
    assert denoise("b.npy", "b.ome.tif") == 1
    assert "OME-XML cannot describe int64" in capsys.readouterr().err


@pytest.mark.parametrize("depth", [1, 4, 8])
@pytest.mark.parametrize("rows", [20, 39])
def test_a_png_whose_rows_end_early_is_refused(depth, rows, capsys):
    whole, short = (files.grey_png(x >> (8 - depth), depth, []) for x in (GREY, GREY[:rows]))
    files.fill(".", {"in.png": whole[:33] + short[33:]})
    assert denoise("in.png") == 1
    assert "its pixel data ends early" in capsys.readouterr().err


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}])
def test_a_jpeg_whose_scans_end_early_is_refused(mode, options):
    whole = files.pillow(Image.fromarray(BANDS[:3].T).convert(mode), "JPEG", **options)
    assert read_picture(io.BytesIO(whole), "a.jpg").pages[0].pixels.shape[:2] == (48, 40)
    first = whole.index(b"\xff\xda") + 20
    markers = [at for at in range(first, len(whole) - 2) if whole[at] == 255 and whole[at + 1]]
    for end in [*range(first, len(whole) - 60, 37), *markers]:
        with pytest.raises(ValueError, match="damaged"):
            read_picture(io.BytesIO(whole[:end] + b"\xff\xd9"), "a.jpg")
