"""JPEG, BMP and WebP, and the steps that every format read by Pillow shares.

Files are opened by their plug-in class, because ``Image.open`` applies a process-wide limit on
pixels that is below a large photograph.
"""

import struct
import warnings
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageFile, JpegImagePlugin, WebPImagePlugin

from tv_param.data.page import Page
from tv_param.limits import Limits

_JPEG_QUALITY = 95


def check_header(image: ImageFile.ImageFile, limits: Limits, sample_bytes: int = 1) -> None:
    """Refuse an image that is too large, or an animation, before it is decoded."""
    pixels = image.width * image.height
    limits.check(pixels=pixels, size=pixels * len(image.getbands()) * sample_bytes)
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError("it is an animation; save its frames as a multi-page TIFF")


def decode(image: Image.Image) -> Page:
    """Return the pixels of an image of at most 8 bits, with palette and colour key resolved."""
    if image.mode == "CMYK":
        return Page(np.array(image), colours="cmyk")
    if image.mode == "P" or "transparency" in image.info:
        grey = image.mode in ("1", "L")
        image = image.convert("LA" if grey else "RGBA" if image.has_transparency_data else "RGB")
    return Page.from_samples(np.array(image))


def with_metadata(page: Page, image: Image.Image) -> Page:
    """Give a page the profile, resolution and camera data of its file, and turn it upright."""
    page.profile = image.info.get("icc_profile") or None
    across, down = (float(value) for value in image.info.get("dpi", (0, 0)))
    page.dpi = (across, down) if across > 0 and down > 0 else None
    orientation = None
    # Damaged camera data is common, and no reason to refuse the picture.
    with warnings.catch_warnings(action="ignore"):
        try:
            exif = image.getexif()
            orientation = exif.pop(ExifTags.Base.Orientation, None)
            page.exif = exif.tobytes() if exif else None
        except (SyntaxError, ValueError, TypeError, KeyError, OSError, struct.error):
            page.exif = None
    return page.upright(orientation)


def _read(image: ImageFile.ImageFile, limits: Limits) -> list[Page]:
    check_header(image, limits)
    return [with_metadata(decode(image), image)]


def read_jpeg(stream: IO[bytes], limits: Limits) -> list[Page]:
    with warnings.catch_warnings(action="ignore"):  # opening parses the camera data too
        image = JpegImagePlugin.JpegImageFile(stream)
    return _read(image, limits)


def read_bmp(stream: IO[bytes], limits: Limits) -> list[Page]:
    return _read(BmpImagePlugin.BmpImageFile(stream), limits)


def read_webp(stream: IO[bytes], limits: Limits) -> list[Page]:
    return _read(WebPImagePlugin.WebPImageFile(stream), limits)


def encode(page: Page) -> Image.Image:
    """Return a page of 1 or 8 bits as a Pillow image."""
    samples = page.samples()
    if page.colours == "cmyk":
        return Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    return Image.fromarray(samples.astype(bool) if page.bits == 1 else samples)


def _metadata(page: Page) -> dict[str, Any]:
    options = {"icc_profile": page.profile, "dpi": page.dpi, "exif": page.exif}
    return {name: value for name, value in options.items() if value}


def write_jpeg(stream: IO[bytes], pages: list[Page]) -> None:
    encode(pages[0]).save(
        stream, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **_metadata(pages[0])
    )


def write_webp(stream: IO[bytes], pages: list[Page]) -> None:
    encode(pages[0]).save(
        stream, "WEBP", lossless=True, exact=True, method=1, **_metadata(pages[0])
    )


def write_bmp(stream: IO[bytes], pages: list[Page]) -> None:
    page = pages[0]
    if page.opacity is None:
        encode(page).save(stream, "BMP", **_metadata(page))
    else:
        # Pillow writes no mask for the fourth channel, so readers would ignore it.
        ppm = round(page.dpi[0] / 0.0254) if page.dpi else None
        stream.write(imagecodecs.bmp_encode(np.array(encode(page).convert("RGBA")), ppm=ppm))
