"""PNG. Pillow reads the header and up to 8 bits; libpng handles 16, which Pillow would cut."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import imagecodecs
from PIL import PngImagePlugin

from tv_param.files.formats import pillow
from tv_param.files.formats.logs import captured_log
from tv_param.files.page import Page
from tv_param.limits import Limits

_DEPTH_OFFSET = 24
_HEADER_BYTES = 33
_COLOUR_KEYS = ("gamma", "chromaticity", "srgb")


def read(stream: IO[bytes], limits: Limits) -> list[Page]:
    deep = stream.read(_HEADER_BYTES)[_DEPTH_OFFSET : _DEPTH_OFFSET + 1] == bytes([16])
    stream.seek(0)
    image = PngImagePlugin.PngImageFile(stream)
    pillow.check_header(image, limits, sample_bytes=2 if deep else 1)
    image.verify()  # decoding alone does not look at the checksums of the pixels
    stream.seek(0)
    image = PngImagePlugin.PngImageFile(stream)
    if deep:
        image.load()  # also finds the metadata that follows the pixels
        stream.seek(0)
        with captured_log("imagecodecs"):  # libpng remarks on sound files too
            page = Page.from_samples(imagecodecs.png_decode(stream.read()))
    else:
        page = pillow.decode(image)
    page.hints = {key: image.info[key] for key in _COLOUR_KEYS if key in image.info}
    return [pillow.with_metadata(page, image)]


def write(stream: IO[bytes], pages: list[Page]) -> None:
    page = pages[0]
    if page.bits == 1:
        encoded = pillow.to_bytes(pillow.encode(page), "PNG")
    else:
        encoded = memoryview(imagecodecs.png_encode(page.samples(), level=3))
    stream.write(encoded[:_HEADER_BYTES])
    for kind, content in _metadata_chunks(page):
        PngImagePlugin.putchunk(stream, kind, content)
    stream.write(encoded[_HEADER_BYTES:])


def _metadata_chunks(page: Page) -> Iterator[tuple[bytes, bytes]]:
    if page.profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(page.profile)
    elif "srgb" in page.hints:
        yield b"sRGB", bytes([page.hints["srgb"]])
    if "gamma" in page.hints:
        yield b"gAMA", struct.pack(">I", round(page.hints["gamma"] * 1e5))
    if points := page.hints.get("chromaticity"):
        yield b"cHRM", b"".join(struct.pack(">I", round(value * 1e5)) for value in points)
    if page.dpi:
        per_metre = (min(round(value / pillow.METRES_PER_INCH), 2**31 - 1) for value in page.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if page.exif:
        yield b"eXIf", page.exif.removeprefix(b"Exif\0\0")
