import io

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

from tests import image_files as files
from tv_param.denoising.arrays import store, to_floats
from tv_param.files.formats import format_named
from tv_param.files.page import quantise
from tv_param.files.reader import identify, read_picture
from tv_param.files.writer import check_fit, write_picture

GREY, COLOUR = files.noisy_picture(), files.noisy_picture(3)
RGBA = files.noisy_picture(4)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RANDOM = np.random.default_rng(0)


def rewritten(content, ending=None, change=lambda values: values):
    """Take a file through the reader, a tensor and the writer."""
    picture = read_picture(io.BytesIO(content), "picture")
    for page in picture.pages:
        planes = np.moveaxis(page.pixels, -1, 0)
        for result, plane in zip(change(to_floats(planes, page.unit))[0], planes, strict=True):
            store(result[None], plane, page.unit, page.bits)
    stream = io.BytesIO()
    target = format_named(f"a{ending}") if ending else identify(io.BytesIO(content), "picture")
    write_picture(stream, picture, target)
    stream.seek(0)
    return stream


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    ("ending", "decode"),
    [
        (".png", imagecodecs.png_decode),
        (".tif", imagecodecs.tiff_decode),
        (".npy", imagecodecs.numpy_decode),
    ],
)
def test_every_bit_and_the_opacity_come_back(ending, decode, dtype, channels):
    array = RANDOM.integers(0, np.iinfo(dtype).max, (7, 9, *channels), dtype, endpoint=True)
    result = decode(rewritten(imagecodecs.png_encode(array), ending).read())
    np.testing.assert_array_equal(result, array, strict=True)


@pytest.mark.parametrize("ending", [".bmp", ".webp"])
@pytest.mark.parametrize("array", [COLOUR, RGBA], ids=["rgb", "rgba"])
def test_bmp_and_webp_lose_nothing(ending, array):
    np.testing.assert_array_equal(Image.open(rewritten(files.pillow(array, "PNG"), ending)), array)


@pytest.mark.parametrize("format_name", ["PNG", "TIFF", "BMP"])
def test_one_bit_stays_one_bit(format_name):
    image = Image.open(rewritten(files.pillow(GREY > 75, format_name)))
    assert image.mode == "1"
    np.testing.assert_array_equal(image, GREY > 75)


def test_packed_twelve_bits_stay_packed_or_fill_the_range():
    array = np.array([[0, 1365, 4095]], np.uint16)
    content = files.tiff(array, bitspersample=12, photometric="minisblack")
    with tifffile.TiffFile(rewritten(content)) as file:
        assert file.pages[0].bitspersample == 12
        np.testing.assert_array_equal(file.asarray(), array)
    np.testing.assert_array_equal(Image.open(rewritten(content, ".png")), [[0, 21845, 65535]])


@pytest.mark.parametrize(
    "shape", [(6, 7), (6, 7, 1), (1, 6, 7), (3, 6, 7), (5, 6, 7), (2, 6, 7, 3), (2, 3, 6, 7)]
)
@pytest.mark.parametrize("dtype", ["i2", "i4", "i8", "f2", "f4", "f8", "?"])
def test_an_array_keeps_its_shape_and_type(shape, dtype):
    array = RANDOM.normal(0, 300, shape)
    array = (array > 0 if dtype == "?" else array).astype(dtype)
    np.testing.assert_array_equal(np.load(rewritten(files.npy(array))), array, strict=True)


def test_integers_are_rounded_and_clipped_and_floats_are_not():
    wanted = torch.tensor([[[[-0.2, 10.4 / 255], [10.6 / 255, 1.3]]]])
    for array, expected in (
        (np.eye(2, dtype=np.uint8), [[0, 10], [11, 255]]),
        (np.eye(2, dtype=np.float32), wanted[0, 0]),
    ):
        result = tifffile.imread(rewritten(files.tiff(array), change=lambda _: wanted))
        np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "i4", "u8", "i8"])
def test_no_integer_type_wraps(dtype):
    low, high = quantise(np.array([-1e30, 1e30], np.float32), np.dtype(dtype)).tolist()
    assert (low, high) == pytest.approx((np.iinfo(dtype).min, np.iinfo(dtype).max), rel=1e-12)


@pytest.mark.parametrize("source", ["PNG", "JPEG", "TIFF"])
@pytest.mark.parametrize("ending", [".png", ".jpg", ".tif"])
def test_profile_and_resolution_follow_the_turned_picture(source, ending):
    content = files.pillow(COLOUR, source, icc_profile=PROFILE, dpi=(300, 150), exif=files.exif(6))
    image = Image.open(rewritten(content, ending))
    assert image.size == COLOUR.shape[:2]
    assert image.info["icc_profile"] == PROFILE
    assert tuple(map(float, image.info["dpi"])) == pytest.approx((150, 300), abs=0.02)
    assert 0x0112 not in image.getexif()
    if source != "TIFF" and ending != ".tif":
        assert image.getexif()[0x010F] == "Camera maker"


def test_sixteen_bit_colour_png_and_webp_keep_the_profile():
    content = files.tiff(
        files.deep(COLOUR), iccprofile=PROFILE, resolution=(100, 100), resolutionunit="centimeter"
    )
    again = rewritten(rewritten(content, ".png").read())
    np.testing.assert_array_equal(imagecodecs.png_decode(again.getvalue()), files.deep(COLOUR))
    info = Image.open(again).info
    assert (info["icc_profile"], info["dpi"]) == (PROFILE, pytest.approx((254, 254)))
    assert Image.open(rewritten(content, ".webp")).info["icc_profile"] == PROFILE


@pytest.mark.parametrize("format_name", ["TIFF", "JPEG"])
def test_inks_with_a_profile_stay_inks(format_name):
    inks = Image.new("CMYK", (16, 16), (200, 100, 30, 60))
    image = Image.open(rewritten(files.pillow(inks, format_name, icc_profile=b"press profile")))
    assert (image.mode, image.info["icc_profile"]) == ("CMYK", b"press profile")
    np.testing.assert_allclose(image, inks, atol=2)


def test_a_microscope_stack_keeps_its_axes_and_scale():
    stack = RANDOM.integers(0, 4096, (3, 2, 8, 9), np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    content = files.tiff(stack, imagej=True, resolution=(4, 4), metadata=metadata)
    with tifffile.TiffFile(rewritten(content)) as file:
        np.testing.assert_array_equal(file.asarray(), stack)
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (0.5, (4, 4))


@pytest.mark.parametrize(("shape", "layout"), [((8, 9, 5), "contig"), ((5, 8, 9), "separate")])
def test_many_channels_keep_their_layout(shape, layout):
    array = RANDOM.normal(size=shape).astype(np.float32)
    result = tifffile.imread(rewritten(files.tiff(array, planarconfig=layout)))
    np.testing.assert_array_equal(result, array)


@pytest.mark.parametrize(
    ("array", "ending", "cause"),
    [
        (RGBA, ".jpg", "JPEG cannot hold transparency"),
        (GREY / 255, ".png", "PNG cannot hold values of type float64"),
        (np.stack([GREY] * 5), ".png", "PNG cannot hold 5 pages"),
        (np.zeros((1, 17_000), np.uint8), ".webp", "a side over 16383"),
    ],
)
def test_a_format_that_would_lose_data_is_refused(array, ending, cause):
    with pytest.raises(ValueError, match=cause):
        rewritten(files.npy(array), ending)


def test_fewer_bits_are_rescaled_and_noted():
    content = files.npy(files.deep(COLOUR))
    picture = read_picture(io.BytesIO(content), "picture")
    assert check_fit(picture, format_named("a.bmp")) == ["BMP holds only 8 bits a sample"]
    np.testing.assert_array_equal(Image.open(rewritten(content, ".bmp")), COLOUR)
