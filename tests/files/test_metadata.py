"""Axes, spacing and metadata, from files that other libraries wrote and back to their readers."""

import gzip
import io
import zlib

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from tests import image_files as files
from tv_param.files.formats import format_named
from tv_param.files.formats.tiff import writing
from tv_param.files.reader import read_picture
from tv_param.files.writer import check_fit, write_picture
from tv_param.limits import Limits

GREY = files.noisy_picture()
STACK = np.stack([files.noisy_picture(seed=seed) for seed in range(6)])


def read(content, **options):
    return read_picture(io.BytesIO(content), "picture", **options)


def written(picture, ending=".tif"):
    stream = io.BytesIO()
    write_picture(stream, picture, format_named(f"a{ending}"))
    return io.BytesIO(stream.getvalue())


def notes(picture, ending):
    return " ".join(check_fit(picture, format_named(f"a{ending}")))


def as_array(picture, axes):
    (stack,) = picture.stacks
    return np.stack([page.samples() for page in picture.pages])[stack.arranged(axes)]


def random_values(generator, shape, dtype):
    if np.dtype(dtype).kind == "f":
        return generator.normal(0, 1e3, shape).astype(dtype)
    return generator.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, True)


@pytest.mark.parametrize("seed", range(90))
def test_any_tiff_stack_comes_back_with_its_axes(seed):
    generator = np.random.default_rng(seed)
    kind = ["imagej", "ome", "shaped"][seed % 3]
    axes = "TZC" if kind == "imagej" else "".join(generator.permutation(list("TZC")))
    types = {"imagej": "u1 u2 i2 f4", "ome": "u1 i1 u2 i2 u4 i4 f4 f8", "shaped": "u2 i8 f2 f8"}
    dtype = generator.choice(types[kind].split())
    rgb = generator.random() < 0.3 and (kind != "imagej" or dtype == "u1")
    shape = (*generator.integers(1, 4, 3), *generator.integers(5, 20, 2), *[3] * rgb)
    array = random_values(generator, shape, dtype)
    depth, side = generator.choice([0.125, 0.5, 4.0], 2).tolist()
    options = {"byteorder": generator.choice(["<", ">"]).item(), kind: True}
    layouts = [{}, {"compression": "lzw"}, {"truncate": True} if kind != "ome" else {}]
    options |= generator.choice(
        layouts + [{"tile": (16, 16), "bigtiff": True}] * (kind != "imagej")
    )
    metadata = {"axes": f"{axes}YX{'S' * rgb}"}
    if kind == "imagej":
        metadata |= {"spacing": depth, "unit": "micron"}
    elif kind == "ome":
        metadata |= {"PhysicalSizeX": side, "PhysicalSizeY": side}
        metadata |= {"PhysicalSizeZ": 1000 * depth, "PhysicalSizeZUnit": "nm"}
    options |= {"photometric": "rgb" if rgb else "minisblack", "resolution": (1 / side, 1 / side)}
    content = files.tiff(array, metadata=metadata, **options)

    picture = read(content)
    np.testing.assert_array_equal(as_array(picture, axes), array, strict=True)
    if kind != "shaped":
        assert picture.stacks[0].spacing == pytest.approx({"Z": depth, "Y": side, "X": side})
        assert picture.stacks[0].unit == "µm"
    assert notes(picture, ".tif") == ""
    result = written(picture)
    with tifffile.TiffFile(io.BytesIO(content)) as before, tifffile.TiffFile(result) as after:
        np.testing.assert_array_equal(after.asarray(), before.asarray(), strict=True)
        assert (after.series[0].kind, after.series[0].axes) == (kind, before.series[0].axes)
        assert after.imagej_metadata == before.imagej_metadata
        if kind == "imagej":  # whose own reader needs the last line's end
            assert before.pages[0].description.encode() + b"\n" in result.getvalue()
        assert after.pages[0].resolution == before.pages[0].resolution
    if kind == "ome":
        pixels = files.valid_ome(io.BytesIO(result.getvalue())).images[0].pixels
        assert (pixels.physical_size_z, pixels.physical_size_x) == (1000 * depth, side)


@pytest.mark.parametrize("seed", range(30))
def test_any_nifti_comes_back_byte_for_byte(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(1, 5, generator.integers(2, 7))
    array = random_values(generator, shape, generator.choice(["u1", "i2", "u2", "i4", "f4", "f8"]))
    kind = generator.choice([nibabel.Nifti1Image, nibabel.Nifti2Image])
    header = kind.header_class(endianness=generator.choice(["<", ">"]))
    image = kind(array, np.diag([-0.5, 2, 3, 1]), header, dtype=array.dtype)
    image.header.set_slope_inter(*generator.choice([(1, 0), (0.25, 7)]))
    if seed % 3:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
    content = image.to_bytes()
    picture = read(gzip.compress(content) if seed % 2 else content)
    np.testing.assert_array_equal(as_array(picture, "UCTZ").T.reshape(shape), array, strict=True)
    assert picture.stacks[0].spacing == dict(zip("XYZ"[: len(shape)], (0.5, 2, 3), strict=False))
    assert written(picture, ".nii").read() == content
    assert gzip.decompress(written(picture, ".nii.gz").read()) == content


@pytest.mark.parametrize("seed", range(40))
def test_any_array_comes_back_and_its_pages_are_its_planes(seed):
    generator = np.random.default_rng(seed)
    count, channels = generator.integers(5, 8), generator.integers(1, 5)
    pages = random_values(generator, (count, 6, 7, channels), generator.choice(["u1", "i2", "f8"]))
    pages = pages if seed % 2 else pages[:1]
    array = np.moveaxis(pages, 3, 1) if channels in (1, 3) and seed % 3 else pages
    array = array if seed % 2 else array[0]
    stored = array.dtype.newbyteorder(generator.choice(["<", ">"]))
    picture = read(files.npy(array.astype(stored, order=generator.choice(["C", "F"]))))
    np.testing.assert_array_equal([page.pixels for page in picture.pages], pages, strict=True)
    np.testing.assert_array_equal(np.load(written(picture, ".npy")), array, strict=True)


@pytest.mark.parametrize(
    ("shape", "limit"),
    [((30_000, 30_000), "megapixels"), ((20_000, 9, 9), "pages"), ((9000,) * 3, "gigabytes")],
)
def test_a_tiff_or_array_header_over_the_limits_is_refused_without_its_pixels(shape, limit):
    array, tiff = io.BytesIO(), io.BytesIO(files.tiff(GREY, description=" " * 99, metadata=None))
    fields = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(array, fields)
    with tifffile.TiffFile(tiff) as file:
        tags = file.pages[0].tags
        tags["ImageLength"].overwrite(shape[-2])
        tags["ImageWidth"].overwrite(shape[-1])
        tags["RowsPerStrip"].overwrite(shape[-2])
        tags["ImageDescription"].overwrite(f'{{"shape": {list(shape)}, "truncated": true}}')
    for stream in array, tiff:
        with pytest.raises(ValueError, match=f"--max-{limit}"):
            read(stream.getvalue())


def test_axes_spacing_and_scaled_values_cross_between_nifti_and_tiff():
    array = STACK.reshape(3, 2, *GREY.shape)
    metadata = {"axes": "ZCYX", "spacing": 500, "unit": "um"}
    picture = read(files.tiff(array, imagej=True, resolution=(0.004, 0.008), metadata=metadata))
    assert "ImageJ metadata" in notes(picture, ".nii")
    assert "axes and spacing" in notes(picture, ".npy")
    image = nibabel.Nifti1Image.from_bytes(written(picture, ".nii").read())
    np.testing.assert_array_equal(image.dataobj, array.transpose(3, 2, 0, 1)[:, :, :, None])
    assert image.header.get_zooms()[:3] == (0.25, 0.125, 0.5)

    image = nibabel.Nifti1Image(np.asarray(image.dataobj), None, image.header)
    image.header.set_slope_inter(2, -5)
    picture = read(image.to_bytes())
    assert "affine" in notes(picture, ".tif")
    np.testing.assert_array_equal(tifffile.imread(written(picture)), array.swapaxes(0, 1) * 2.0 - 5)
    pixels = files.valid_ome(written(picture)).images[0].pixels
    assert (pixels.size_c, pixels.size_z, pixels.physical_size_y) == (2, 3, 0.125)
    assert pixels.physical_size_y_unit.value == "mm"


def test_colour_goes_into_nifti_and_back():
    colour = files.noisy_picture(3)
    content = written(read(files.pillow(colour, "PNG")), ".nii").read()
    voxels = np.asarray(nibabel.Nifti1Image.from_bytes(content).dataobj)
    np.testing.assert_array_equal(voxels["G"].T, colour[..., 1])
    np.testing.assert_array_equal(Image.open(written(read(content), ".png")), colour)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "offset", "limit"),
    [
        ((30_000, 30_000), 352, "megapixels"),
        ((4, 4, 200, 200), 352, "pages"),
        ((4000, 4000, 4000), 352, "gigabytes"),
        ((4, 4), 2**34, "gigabytes"),
    ],
)
def test_a_nifti_header_over_the_limits_is_refused_before_its_voxels(shape, offset, limit, pack):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_offset(offset)
    with pytest.raises(ValueError, match=f"--max-{limit}"):
        read(pack(header.binaryblock))


@pytest.mark.parametrize("kind", ["nifti", "imagej", "ome"])
def test_a_damaged_header_gives_a_picture_that_can_be_written_or_a_value_error(kind):
    if kind == "nifti":
        content, end = nibabel.Nifti1Image(STACK, np.eye(4)).to_bytes(), 130
    else:
        content, end = files.tiff(STACK, metadata={"axes": "ZYX"}, **{kind: True}), 350
    generator, refused = np.random.default_rng(0), 0
    for _ in range(100):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[generator.integers(-600 * (kind == "ome"), end, 3)] = generator.integers(0, 128, 3)
        try:
            picture = read(damaged.tobytes(), limits=Limits(megapixels=1, gigabytes=0.01))
            written(picture, ".nii" if kind == "nifti" else ".tif")
        except ValueError:
            refused += 1
    assert 0 < refused < 100


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("large", [False, True])
def test_imagej_keeps_labels_tables_and_ranges(order, large, monkeypatch):
    if large:
        monkeypatch.setattr(writing, "_CLASSIC_TIFF_BYTES", 100)
    array = STACK.reshape(3, 2, *GREY.shape) * np.uint16(100)
    tables = list(random_values(np.random.default_rng(0), (2, 3, 256), "u1"))
    details = {"Labels": list("αβγδεζ"), "Ranges": (0.0, 9.0, 5.0, 70.0), "LUTs": tables}
    metadata = {"axes": "ZCYX", **details}
    content = files.tiff(array, imagej=True, byteorder=order, metadata=metadata)
    with tifffile.TiffFile(written(read(content))) as file:
        assert (len(file.pages), file.is_bigtiff) == (1 if large else 6, False)
        np.testing.assert_equal({key: file.imagej_metadata[key] for key in details}, details)
        np.testing.assert_array_equal(file.asarray(), array)


def test_measurements_are_neither_inverted_nor_turned():
    tags = [(274, "H", 1, 6), (33550, "d", 3, (30, 30, 0)), (65000, "I", 1, 8)]
    picture = read(files.tiff(GREY, photometric="miniswhite", extratags=tags))
    assert notes(picture, ".tif") == "not written to TIFF: the tag 65000"
    with tifffile.TiffFile(written(picture)) as file:
        np.testing.assert_array_equal(file.asarray(), GREY)
        assert (file.pages[0].photometric, file.pages[0].tags[274].value) == (0, 6)


def test_a_deep_image_keeps_its_display_table():
    table = np.outer([257, 0, 0], np.arange(256)).astype(np.uint16)
    content = files.tiff(files.deep(GREY), imagej=True, colormap=table)
    with tifffile.TiffFile(written(read(content))) as file:
        np.testing.assert_array_equal(file.pages[0].colormap, table)


def test_opacity_is_the_band_that_the_file_names():
    bands = files.noisy_picture(5)
    kinds = ["unassalpha", "unspecified"]
    picture = read(files.tiff(bands, photometric="rgb", planarconfig="contig", extrasamples=kinds))
    np.testing.assert_array_equal(picture.pages[0].opacity, bands[..., 3])
    with tifffile.TiffFile(written(picture)) as file:
        np.testing.assert_array_equal(file.asarray(), bands)
        assert file.pages[0].extrasamples == (2, 0)


def test_ome_images_of_different_sizes_lose_only_their_pyramids():
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream, ome=True) as file:
        file.write(STACK, subifds=1, metadata={"axes": "ZYX"})
        file.write(STACK[:, ::2, ::2], subfiletype=1)
        file.write(STACK[:2, :9], metadata={"axes": "CYX", "Channel": {"Name": ["β", "γ"]}})
    picture = read(stream.getvalue())
    assert [stack.axes for stack in picture.stacks] == ["Z", "C"]
    assert "pyramid levels" in notes(picture, ".tif")
    np.testing.assert_array_equal(tifffile.imread(written(picture), series=1), STACK[:2, :9])
    channels = files.valid_ome(written(picture)).images[1].pixels.channels
    assert [channel.name for channel in channels] == ["β", "γ"]


def _ome(content, **sizes):
    return read(files.tiff(STACK, description=files.ome_xml(content, **sizes), metadata=None))


def _runs(picture):
    return [run for stack in picture.stacks for _, run in stack.volumes()]


def test_ome_planes_are_where_the_xml_puts_them():
    backwards = "".join(f'<TiffData IFD="{5 - z}" FirstZ="{z}"/>' for z in range(6))
    assert _runs(_ome(backwards, SizeZ=6)) == [[5, 4, 3, 2, 1, 0]]
    assert _runs(_ome("<TiffData/>", SizeZ=4, SizeT=10**9)) == [[0, 1, 2, 3], [4, 5]]
    every_third = "".join(f'<TiffData IFD="{z}" FirstZ="{3 * z}"/>' for z in range(6))
    assert _ome(every_third, SizeZ=18, PhysicalSizeZ=2).stacks[0].spacing == {"Z": 6}
    with pytest.raises(ValueError, match="lacks pages"):
        _ome('<TiffData PlaneCount="7"/>', SizeZ=7)


def test_an_entity_in_ome_xml_is_not_expanded(tmp_path):
    (other := tmp_path / "other.txt").write_text("elsewhere")
    entities = f'<!DOCTYPE OME [<!ENTITY a SYSTEM "{other.as_uri()}"><!ENTITY b "inline">]>'
    xml = entities + files.ome_xml("<TiffData/>&a;&b;", SizeZ=6)
    picture = read(files.tiff(STACK, description=xml, metadata=None))
    assert "document type" in notes(picture, ".tif")
    assert not any(word in written(picture).read() for word in (b"elsewhere", b"inline", b"other"))


def test_png_keeps_text_colour_chunks_and_a_long_profile(monkeypatch):
    info, profile, essay = PngImagePlugin.PngInfo(), bytes(2 << 20), "word " * 300_000
    info.add_text("Title", "Cells")
    info.add_text("Essay", essay, zip=True)
    info.add_itxt("Author", "写真", "ja")
    info.add(b"gAMA", (45_455).to_bytes(4))
    info.add(b"cICP", bytes([9, 16, 0, 1]))
    picture = read(files.pillow(GREY, "PNG", pnginfo=info, icc_profile=profile))
    assert notes(picture, ".png") == ""
    assert "the text" in notes(picture, ".tif")
    assert b"cICP" + bytes([9, 16, 0, 1]) in written(picture, ".png").read()
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", 1 << 22)
    image = Image.open(written(picture, ".png"))
    assert image.text == {"Title": "Cells", "Essay": essay, "Author": "写真"}
    assert (image.info["gamma"], image.info["icc_profile"]) == (0.45455, profile)


def test_png_background_and_significant_bits_follow_the_new_samples():
    chunks = [(b"sBIT", b"\3"), (b"bKGD", b"\0\5"), (b"tRNS", b"\0\1")]
    content = written(read(files.grey_png(GREY % 16, 4, chunks)), ".png").read()
    assert b"\2sBIT\3\x08" in content
    assert b"\2bKGD\0\x55" in content
    indexed, info = files.palette(GREY), PngImagePlugin.PngInfo()
    info.add(b"bKGD", b"\7")
    content = written(read(files.pillow(indexed, "PNG", pnginfo=info)), ".png").read()
    assert b"\6bKGD" + bytes([0, indexed.getpalette()[21]]) * 3 in content


def test_a_png_profile_cannot_inflate_without_end():
    chunk = b"iCCP", b"name\0\0" + zlib.compress(bytes(65 << 20), 1)
    with pytest.raises(ValueError, match="profile is over"):
        read(files.grey_png(GREY, 8, [chunk]))


def test_a_turned_png_is_not_turned_again_by_its_text():
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", '<rdf:Description tiff:Orientation="6"/>')
    picture = read(files.pillow(GREY, "PNG", pnginfo=info))
    assert "old orientation" in notes(picture, ".png")
    image = Image.open(written(picture, ".png"))
    assert (image.size, dict(image.getexif())) == (GREY.shape, {})


def test_camera_dimensions_turn_with_the_picture():
    exif = files.exif(6)
    exif[0x8769] = {0xA002: GREY.shape[1], 0xA003: GREY.shape[0]}
    image = Image.open(written(read(files.pillow(GREY, "JPEG", exif=exif)), ".jpg"))
    camera = image.getexif().get_ifd(0x8769)
    assert (camera[0xA002], camera[0xA003]) == image.size == GREY.shape


@pytest.mark.parametrize(
    ("key", "value", "ending", "name"),
    [
        ("icc_profile", bytes(16) + b"GRAY" + bytes(108), ".webp", "colour profile"),
        ("dpi", (100_000, 100_000), ".jpg", "resolution"),
        ("exif", files.exif(1), ".bmp", "EXIF"),
    ],
    ids=["grey profile", "fine resolution", "exif"],
)
def test_what_a_format_cannot_say_is_named_and_left_out(key, value, ending, name):
    picture = read(files.pillow(GREY, "PNG", **{key: value}))
    assert name in notes(picture, ending)
    assert key not in Image.open(written(picture, ending)).info
