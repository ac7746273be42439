import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tests import image_files as files
from tv_param.data import Limits
from tv_param.files.colour import to_light
from tv_param.files.reader import NotAnImageError, read_picture

GREY, COLOUR = files.noisy_picture(), files.noisy_picture(3)
STACK = np.stack([files.noisy_picture(seed=seed) for seed in range(5)])


def read(content, name="picture.png", **options):
    return read_picture(io.BytesIO(content), name, **options).pages


def values(content, **options):
    """The different channels of a file, where white is 1."""
    (page,) = read(content, **options)
    planes = np.moveaxis(page.pixels, -1, 0) / np.float32(page.unit)
    return planes[:1] if (planes == planes[0]).all() else planes


@pytest.mark.parametrize("way", files.GREY)
def test_grey_is_one_channel_of_the_same_values_however_saved(way):
    content = files.GREY[way](GREY)
    np.testing.assert_allclose(values(content), GREY[None] / 255, atol=1e-7)
    assert values(content).shape == (1, *GREY.shape)
    np.testing.assert_allclose(to_light(read(content)[0])[0], GREY / 255, atol=1e-7)


@pytest.mark.parametrize("way", files.COLOUR)
def test_colour_has_the_same_values_however_saved(way):
    content = files.COLOUR[way](COLOUR)
    np.testing.assert_allclose(values(content), COLOUR.transpose(2, 0, 1) / 255, atol=1e-7)
    luma = np.array(Image.fromarray(COLOUR).convert("L")) / 255
    np.testing.assert_allclose(to_light(read(content)[0])[0], luma, atol=0.51 / 255)


@pytest.mark.parametrize(
    ("format_name", "options"),
    [
        ("JPEG", {}),
        ("JPEG", {"progressive": True}),
        ("WEBP", {}),
        ("TIFF", {"compression": "jpeg"}),
    ],
)
def test_lossy_grey_stored_as_rgb_is_one_channel(format_name, options):
    ramp = np.arange(256, dtype=np.uint8) * np.ones((16, 1), np.uint8)
    result = values(files.pillow(files.as_rgb(ramp), format_name, quality=95, **options))
    assert result.shape == (1, 16, 256)
    np.testing.assert_allclose(result[0], ramp / 255, atol=0.02)


def test_cmyk_jpeg_is_not_inverted():
    flat = Image.new("CMYK", (16, 16), (255, 102, 0, 51))
    (page,) = read(files.pillow(flat, "JPEG", quality=100))
    np.testing.assert_allclose(page.pixels[8, 8], [0, 122, 204], atol=2)


@pytest.mark.parametrize("save", [imagecodecs.png_encode, files.tiff, files.npy])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_all_sixteen_bits_are_read(save, channels):
    array = np.random.default_rng(0).integers(0, 65536, (6, 7, *channels), np.uint16)
    array[0, 0] = 65535
    expected = np.atleast_3d(array).transpose(2, 0, 1) / 65535
    np.testing.assert_allclose(values(save(array)), expected, atol=1e-7)


@pytest.mark.parametrize(
    "save",
    [
        lambda a: files.pillow(a, "PNG"),
        lambda a: files.pillow(a, "BMP"),
        lambda a: files.pillow(a, "TIFF"),
        lambda a: files.pillow(a, "TIFF", compression="group4"),
        lambda a: files.tiff(~a, photometric="miniswhite"),
        files.npy,
    ],
)
def test_one_bit_is_zero_and_one(save):
    np.testing.assert_array_equal(values(save(GREY > 75))[0], GREY > 75)


def test_twelve_bits_packed_or_named_reach_white():
    array = np.linspace(0, 4095, 48).astype(np.uint16).reshape(6, 8)
    np.testing.assert_allclose(values(files.tiff(array, bitspersample=12))[0], array / 4095)
    np.testing.assert_allclose(values(files.tiff(array), bits=12)[0], array / 4095)
    np.testing.assert_allclose(values(files.tiff(array))[0], array / 65535)
    with pytest.raises(ValueError, match="4095, which does not fit in 10 bits"):
        values(files.tiff(array), bits=10)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("format_name", ["JPEG", "PNG", "WEBP"])
def test_every_orientation_is_undone(format_name, orientation):
    content = files.pillow(COLOUR, format_name, exif=files.exif(orientation))
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    np.testing.assert_array_equal(read(content)[0].pixels, expected)


def test_damaged_camera_data_does_not_hide_the_picture():
    content = files.pillow(COLOUR, "JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\xff\xff broken")
    assert read(content)[0].pixels.shape == COLOUR.shape


def test_transparency_of_every_kind_is_laid_over_white():
    grey = np.array([[0, 51, 102]], np.uint8)
    cover = np.array([[0, 51, 255]], np.uint8)
    indexed = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    indexed.putpalette(grey.repeat(3).tobytes())
    multiplied = np.dstack([grey / 255 * (cover / 255), cover / 255])
    for content in (
        files.pillow(np.dstack([grey, cover]), "PNG"),
        files.pillow(np.dstack([grey, grey, grey, cover]), "WEBP", lossless=True),
        files.pillow(indexed, "PNG", transparency=cover.tobytes()),
        imagecodecs.png_encode(files.deep(np.dstack([grey, cover]))),
        files.tiff(multiplied, planarconfig="contig", extrasamples=["assocalpha"]),
    ):
        np.testing.assert_allclose(to_light(read(content)[0])[0], [[1, 0.84, 0.4]], atol=1e-6)
    for content in (
        files.pillow(grey, "PNG", transparency=51),
        files.pillow(files.deep(grey), "PNG", transparency=51 * 257),
        files.pillow(files.as_rgb(grey), "PNG", transparency=(51, 51, 51)),
    ):
        np.testing.assert_allclose(to_light(read(content)[0])[0], [[0, 1, 0.4]], atol=1e-6)


LAYOUTS = [
    {},
    {"metadata": None},
    {"metadata": None, "compression": "lzw"},
    {"imagej": True},
    {"truncate": True},
    {"ome": True},
    {"imagej": True, "truncate": True},
    {"volumetric": True, "tile": (16, 16)},
]


@pytest.mark.parametrize("options", LAYOUTS)
def test_no_page_of_a_stack_is_dropped(options):
    pages = read(files.tiff(STACK, **options))
    np.testing.assert_array_equal([page.pixels[..., 0] for page in pages], STACK)


@pytest.mark.parametrize("way", [*files.EITHER, "jpeg"])
def test_a_truncated_file_is_refused(way):
    content = files.pillow(COLOUR, "JPEG") if way == "jpeg" else files.EITHER[way](COLOUR)
    for share in (0.02, 0.3, 0.8):
        with pytest.raises(ValueError, match=r"\w") as caught:
            read(content[: int(share * len(content))])
        assert not isinstance(caught.value, NotAnImageError)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"metadata": None, "compression": "lzw"}]
)
def test_a_stack_that_lost_pages_is_refused(options):
    content = files.tiff(STACK, **options)
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        cut = file.pages[3].offset
    with pytest.raises(ValueError, match=r"damaged|truncated"):
        read(content[:cut])


@pytest.mark.parametrize("options", LAYOUTS)
def test_a_stack_that_is_cut_anywhere_is_refused_or_whole(options):
    content, refused = files.tiff(STACK, **options), 0
    for cut in np.linspace(8, len(content) - 1, 60).astype(int):
        try:
            pages = read(content[:cut])
        except ValueError:
            refused += 1
        else:
            np.testing.assert_array_equal([page.pixels[..., 0] for page in pages], STACK)
    assert refused > 40


@pytest.mark.parametrize("way", ["png", "png-16", "bmp", "webp", "tiff-lzw", "tiff-16", "npy"])
def test_random_damage_gives_a_picture_or_a_value_error(way):
    generator = np.random.default_rng(0)
    original = np.frombuffer(files.EITHER[way](COLOUR), np.uint8)
    refused = 0
    for _ in range(60):
        content = original.copy()
        content[generator.integers(-150, 200, 4)] = generator.integers(0, 256, 4)
        try:
            pages = read(content.tobytes(), limits=Limits(megapixels=1, gigabytes=0.01))
            assert all(to_light(page)[0].ndim == 2 for page in pages)
        except ValueError:
            refused += 1
    assert refused


def _png_claiming(width, height):
    content = files.pillow(GREY, "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.parametrize("save", [files.npy, files.tiff])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_missing_values_are_read_but_not_trained_on(save, value):
    [page] = read(save(np.array([[0, value]], np.float32)))
    np.testing.assert_array_equal(page.pixels[..., 0], [[0, value]])
    with pytest.raises(ValueError, match="NaN or infinite"):
        to_light(page)


def _animation():
    first, *others = map(Image.fromarray, STACK)
    return files.pillow(first, "PNG", save_all=True, append_images=others)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>Not found</html>", "none of BMP, .*PNG"),
        (files.npy(np.array([[{}]], object)), "type object"),
        (files.npy(np.zeros((4, 4), complex)), "type complex"),
        (files.npy(np.zeros(9)), r"shape \(9,\)"),
        (files.npy(np.zeros((0, 9))), "no pixels"),
        (files.tiff(COLOUR, photometric="cielab"), "CIELAB"),
        (_animation(), "animation"),
        (_png_claiming(60_000, 60_000), "3600 megapixels is over the limit of 250"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_other_images_are_named_and_other_files_are_not_images():
    with pytest.raises(ValueError, match=r"\.gif files are not supported"):
        read(files.pillow(GREY, "GIF"), "moving.GIF")
    with pytest.raises(NotAnImageError):
        read(b"BMW owners' notes, which start as a bitmap does", "notes.txt")


@pytest.mark.parametrize("way", ["png", "png-16", "bmp", "webp", "tiff", "npy"])
def test_limits_hold_to_the_pixel(way):
    content = files.GREY[way](GREY)
    assert len(read(content, limits=Limits(megapixels=GREY.size / 1e6))) == 1
    with pytest.raises(ValueError, match="--max-megapixels"):
        read(content, limits=Limits(megapixels=(GREY.size - 1) / 1e6))
    with pytest.raises(ValueError, match="--max-gigabytes"):
        read(content, limits=Limits(gigabytes=(GREY.size - 1) / 1e9))


@pytest.mark.parametrize("save", [files.tiff, files.npy, lambda a: files.tiff(a, truncate=True)])
def test_the_limit_on_pages(save):
    assert len(read(save(STACK), limits=Limits(pages=5))) == 5
    with pytest.raises(ValueError, match="--max-pages"):
        read(save(STACK), limits=Limits(pages=4))


@pytest.mark.parametrize("format_name", ["PNG", "JPEG", "BMP"])
def test_pillows_own_limit_does_not_apply(format_name, monkeypatch):
    content = files.pillow(COLOUR, format_name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read(content)[0].pixels.shape == COLOUR.shape
