"""One picture saved in every supported way, by libraries and never by the package itself."""

import io
import struct
import uuid
import zlib
from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image


def fill(folder, named_bytes):
    for name, content in named_bytes.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)
    return Path(folder)


def link(path, target):
    try:
        Path(path).symlink_to(target)
    except OSError:
        pytest.skip("this account may not make symbolic links, as is usual on Windows")


def contents(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def noisy_picture(channels=0, seed=0, shape=(24, 32)):
    """Return 8-bit blocks with noise, (H, W) or (H, W, channels), that no flip maps to itself."""
    generator = np.random.default_rng(seed)
    clean = np.full((*shape, channels or 1), 70.0)
    clean[: shape[0] // 3, : shape[1] // 2] = np.linspace(190, 150, channels or 1)
    noisy = (clean + generator.normal(0, 10, clean.shape)).round().clip(0, 255).astype(np.uint8)
    return noisy if channels else noisy[..., 0]


def pillow(image, format_name, **options):
    buffer = io.BytesIO()
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(buffer, format_name, **options)
    return buffer.getvalue()


def tiff(array, **options):
    buffer = io.BytesIO()
    options.setdefault("photometric", "rgb" if array.shape[-1] in (3, 4) else "minisblack")
    tifffile.imwrite(buffer, array, **options)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def grey_png(levels, depth, chunks):
    """Pillow writes no grey of 2 or 4 bits."""
    bits = np.unpackbits(levels[..., None], axis=2)[..., 8 - depth :].reshape(len(levels), -1)
    rows = np.pad(np.packbits(bits, axis=1), ((0, 0), (1, 0)))
    header = struct.pack(">IIB4x", *levels.shape[::-1], depth)
    chunks = [(b"IHDR", header), *chunks, (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)
        for kind, data in chunks
    )


def urn(name):
    return uuid.uuid5(uuid.NAMESPACE_URL, name).urn


def _attributes(values):
    return " ".join(f'{key}="{value}"' for key, value in values.items())


def tiff_data(name, **place):
    return f'<TiffData {_attributes(place)}><UUID FileName="{name}">{urn(name)}</UUID></TiffData>'


def ome_xml(content, own=None, **values):
    """OME-XML for pages like ``noisy_picture()``, in the file that is named ``own``."""
    root = {"xmlns": "http://www.openmicroscopy.org/Schemas/OME/2016-06"}
    root |= {"UUID": urn(own)} if own else {}
    values = {"SizeX": 32, "SizeY": 24, "SizeZ": 1, "SizeC": 1, "SizeT": 1} | values
    return (
        f'<OME {_attributes(root)}><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" '
        f'DimensionOrder="XYZCT" {_attributes(values)}>{content}</Pixels></Image></OME>'
    )


def valid_ome(file):
    """A file's OME metadata, checked against the schema that ome-types ships."""
    import ome_types
    from lxml import etree

    with tifffile.TiffFile(file) as opened:
        xml = opened.ome_metadata
    _ome_schema().assertValid(etree.fromstring(xml.encode()))
    return ome_types.from_xml(xml, validate=False)


@cache
def _ome_schema():
    import ome_types
    from lxml import etree

    schema = etree.parse(Path(ome_types.__file__).with_name("ome-2016-06.xsd"))
    for node in schema.findall("{*}import"):  # It gives a web address, and nothing needs it.
        schema.getroot().remove(node)
    return etree.XMLSchema(schema)


def deep(array):
    return array.astype(np.uint16) * 257


def opaque(array):
    return np.dstack([array, np.full(array.shape[:2], np.iinfo(array.dtype).max, array.dtype)])


def as_rgb(grey):
    return np.dstack([grey] * 3)


def exif(orientation):
    tags = Image.Exif()
    tags[0x0112] = orientation
    tags[0x010F] = "Camera maker"
    return tags


def _shuffled_palette(grey):
    """Return indices that look nothing like the picture, and their table of grey levels."""
    table = np.random.default_rng(0).permutation(256).astype(np.uint8)
    return np.argsort(table).astype(np.uint8)[grey], table


def palette(grey):
    indices, table = _shuffled_palette(grey)
    image = Image.fromarray(indices)
    image.putpalette(table.repeat(3).tobytes())
    return image


def _palette_tiff(grey):
    indices, table = _shuffled_palette(grey)
    return tiff(indices, photometric="palette", colormap=np.stack([deep(table)] * 3))


def _cmyk(array):
    return Image.fromarray(array).convert("RGB").convert("CMYK")


EITHER = {
    "png": lambda a: pillow(a, "PNG"),
    "png-16": lambda a: imagecodecs.png_encode(deep(a)),
    "png-alpha": lambda a: pillow(opaque(a), "PNG"),
    "png-alpha-16": lambda a: imagecodecs.png_encode(opaque(deep(a))),
    "png-rotated": lambda a: pillow(np.rot90(a), "PNG", exif=exif(6)),
    "bmp": lambda a: pillow(a, "BMP"),
    "webp": lambda a: pillow(a, "WEBP", lossless=True),
    "tiff": tiff,
    "tiff-16": lambda a: tiff(deep(a)),
    "tiff-16-big-endian": lambda a: tiff(deep(a), byteorder=">"),
    "tiff-lzw": lambda a: pillow(a, "TIFF", compression="tiff_lzw"),
    "tiff-16-lzw-predictor": lambda a: tiff(deep(a), compression="lzw", predictor=True),
    "tiff-tiled-big": lambda a: tiff(a, tile=(16, 16), bigtiff=True),
    "tiff-float": lambda a: tiff(a / np.float32(255)),
    "tiff-double-big-endian": lambda a: tiff(a / 255, byteorder=">"),
    "tiff-32": lambda a: tiff(a.astype(np.uint32) * 0x01010101),
    "tiff-alpha": lambda a: pillow(opaque(a), "TIFF"),
    "tiff-cmyk": lambda a: pillow(_cmyk(a), "TIFF"),
    "tiff-rotated": lambda a: tiff(np.rot90(a), extratags=[(274, "H", 1, 6)]),
    "npy": npy,
    "npy-float": lambda a: npy(a / 255),
    "npy-big-endian-fortran": lambda a: npy(np.asfortranarray(deep(a).astype(">u2"))),
    "npy-channels-first": lambda a: npy(np.atleast_3d(a).transpose(2, 0, 1)),
}
GREY = EITHER | {
    "png-rgb": lambda a: pillow(as_rgb(a), "PNG"),
    "png-rgb-16": lambda a: imagecodecs.png_encode(deep(as_rgb(a))),
    "png-palette": lambda a: pillow(palette(a), "PNG"),
    "bmp-palette": lambda a: pillow(palette(a), "BMP"),
    "tiff-palette": _palette_tiff,
    "tiff-white-is-zero": lambda a: tiff(255 - a, photometric="miniswhite"),
    "tiff-white-is-zero-16": lambda a: tiff(deep(255 - a), photometric="miniswhite"),
}
COLOUR = EITHER | {
    "tiff-planar": lambda a: tiff(a.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
}
