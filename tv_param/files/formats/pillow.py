"""BMP and WebP, and the steps that every format read by Pillow shares.

Files are opened by their plug-in class, because ``Image.open`` applies a process-wide limit on
pixels that is below a large photograph.
"""

import io
from html import escape
from typing import IO, Any

import numpy as np
from PIL import BmpImagePlugin, Image, ImageFile, ImageMode, WebPImagePlugin

from tv_param.files.colour import CLASS_PALETTE, names_classes
from tv_param.files.formats import exif
from tv_param.files.formats.request import Request
from tv_param.files.page import Page
from tv_param.files.picture import Picture
from tv_param.limits import Limits

METRES_PER_INCH = 0.0254
_STRIP_PIXELS = 1 << 20
_UNKEPT = {"xmp": "the XMP data", "photoshop": "the Photoshop data"}
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/">'
    "<xmp:CreatorTool>{}</xmp:CreatorTool></rdf:Description></rdf:RDF></x:xmpmeta>"
)


def check_header(image: ImageFile.ImageFile, limits: Limits, sample_bytes: int = 1) -> None:
    """Refuse an image that is too large, or an animation, before it is decoded."""
    pixels = image.width * image.height
    limits.check(pixels=pixels, size=pixels * len(image.getbands()) * sample_bytes)
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError("it is an animation; save its frames as a multi-page TIFF")


def decode(image: Image.Image) -> Page:
    """Return the pixels of an image of at most 8 bits, with palette and colour key resolved."""
    if image.mode == "CMYK":
        return Page(_to_array(image), colours="cmyk")
    if image.mode == "P" or "transparency" in image.info:
        grey = image.mode in ("1", "L")
        image = image.convert("LA" if grey else "RGBA" if image.has_transparency_data else "RGB")
    return Page.from_samples(_to_array(image))


def _to_array(image: Image.Image) -> np.ndarray:
    """(H, W, C), in strips, because ``np.array(image)`` holds two more copies on the way."""
    rows, mode = max(1, _STRIP_PIXELS // max(1, image.width)), ImageMode.getmode(image.mode)
    array = np.empty((image.height, image.width, len(mode.bands)), mode.typestr)
    for top in range(0, image.height, rows):
        strip = Image.new(image.mode, (image.width, min(rows, image.height - top)))
        strip.paste(image, (0, -top))  # ``crop`` applies the limit on pixels
        array[top : top + rows] = np.atleast_3d(np.asarray(strip))
    return array


def with_metadata(page: Page, image: Image.Image, request: Request) -> Picture:
    """Give a page the profile, resolution and camera data of its file, and turn it upright."""
    page.profile = image.info.get("icc_profile") or None
    across, down = (float(value) for value in image.info.get("dpi", (0, 0)))
    page.dpi = (across, down) if across > 0 and down > 0 else None
    page.exif, page.hints["turned"], dropped = exif.read(image, may_turn=not request.is_map)
    if request.is_map:
        _as_map(page, image)
    return Picture([page.upright(page.hints["turned"])], dropped=dropped)


def _as_map(page: Page, image: Image.Image) -> None:
    """In a map, a palette may name classes, and what is clear is missing."""
    table = np.reshape(image.getpalette() or [], (-1, 3))
    if len(table) > 1 and names_classes(table, np.flatnonzero(image.histogram())):
        page.pixels, page.colours, page.opacity = _to_array(image), "grey", None
        page.labels, page.table = CLASS_PALETTE, table.T.astype(np.uint16) * 257
    if page.colours == "grey" and isinstance(key := image.info.get("transparency"), int):
        page.opacity, page.no_data = None, key
    page.mark_clear_as_missing()


def read(image: ImageFile.ImageFile, request: Request) -> Picture:
    check_header(image, request.limits)
    picture = with_metadata(decode(image), image, request)
    picture.dropped += [name for key, name in _UNKEPT.items() if image.info.get(key)]
    return picture


def read_bmp(stream: IO[bytes], request: Request) -> Picture:
    return read(BmpImagePlugin.BmpImageFile(stream), request)


def read_webp(stream: IO[bytes], request: Request) -> Picture:
    picture = read(WebPImagePlugin.WebPImageFile(stream), request)
    (page,) = picture.pages
    stream.seek(0)
    # WebP has no grey mode, and lossy decoding leaves the channels of grey one level apart.
    lossy = b"VP8L" not in stream.read()
    if lossy and all(np.ptp(page.pixels[rows], axis=2).max() <= 1 for rows in page.strips()):
        page.pixels[...] = page.pixels[..., 1:2]
    return picture


def encode(page: Page) -> Image.Image:
    """Return a page of 1 or 8 bits as a Pillow image."""
    samples = page.samples()
    if page.colours == "cmyk":
        return Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    return Image.fromarray(samples.astype(bool) if page.bits == 1 else samples)


def to_bytes(image: Image.Image, format_name: str, **options: Any) -> memoryview:
    """Encode in memory: writing to a file itself, Pillow can overlook a full disk."""
    buffer = io.BytesIO()
    image.save(buffer, format_name, **options)
    return buffer.getbuffer()


def with_details(page: Page, format_name: str, **options: Any) -> memoryview:
    details = {"icc_profile": page.profile, "dpi": page.dpi, "exif": page.exif}
    options |= {name: value for name, value in details.items() if value}
    return to_bytes(encode(page), format_name, **options)


def write_webp(stream: IO[bytes], picture: Picture) -> None:
    xmp = _XMP.format(escape(picture.made_by)).encode() if picture.made_by else b""
    options = {"lossless": True, "exact": True, "method": 1, "xmp": xmp}
    stream.write(with_details(picture.pages[0], "WEBP", **options))


def write_bmp(stream: IO[bytes], picture: Picture) -> None:
    (page,) = picture.pages
    if page.opacity is None:
        stream.write(with_details(page, "BMP"))
    else:
        import imagecodecs

        # Pillow writes no mask for the fourth channel, so readers would ignore it.
        ppm = round(page.dpi[0] / METRES_PER_INCH) if page.dpi else None
        stream.write(imagecodecs.bmp_encode(np.array(encode(page).convert("RGBA")), ppm=ppm))
