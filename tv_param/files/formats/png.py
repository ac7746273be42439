"""PNG. Pillow reads the header and up to 8 bits; libpng handles 16, which Pillow would cut."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from PIL import PngImagePlugin

from tv_param.files.formats import pillow
from tv_param.files.formats.logs import captured_log
from tv_param.files.formats.request import Request
from tv_param.files.page import Page
from tv_param.files.picture import Picture

_SIGNATURE_BYTES, _HEADER_BYTES = 8, 33
_GREY, _PALETTE = 0, 3
_SAMPLES = {_GREY: 1, 2: 3, _PALETTE: 1, 4: 2, 6: 4}
#: The first pixel of each pass, and its steps across and down.
_INTERLACING = (
    *((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4)),
    *((0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)),
)
_INFLATED_AT_ONCE = 1 << 14
_LARGEST_PROFILE = 1 << 26
_TEXT = b"tEXt", b"zTXt", b"iTXt"
_COLOUR = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"bKGD", b"sBIT"
_REWRITTEN = b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"iCCP", b"eXIf"
_TEXT_WITH_ORIENTATION = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0", b"exif\0"

Chunk = tuple[bytes, bytes]


def read(stream: IO[bytes], request: Request) -> Picture:
    content, chunks, pixel_data = _take_metadata(stream.read())
    image = PngImagePlugin.PngImageFile(io.BytesIO(content))
    depth, colour_type = content[24:26]
    pillow.check_header(image, request.limits, sample_bytes=2 if depth == 16 else 1)
    image.verify()  # decoding alone does not look at the checksums of the pixels
    _check_length(pixel_data, image.size, depth * _SAMPLES[colour_type], content[28] == 1)
    image = PngImagePlugin.PngImageFile(io.BytesIO(content))
    image.load()  # also finds the metadata that follows the pixels
    found = dict(chunks)
    if depth == 16:
        import imagecodecs  # Here, since training on 8-bit files does without it.

        with captured_log("imagecodecs"):  # libpng remarks on sound files too
            page = Page.from_samples(imagecodecs.png_decode(content))
    else:
        if colour_type == _GREY and b"tRNS" in found:
            # Pillow stretches the pixels to 8 bits, but not their colour key.
            image.info["transparency"] = _stretched(found[b"tRNS"], depth)
        page = pillow.decode(image)
    if b"iCCP" in found:
        image.info["icc_profile"] = _profile(found[b"iCCP"])
    picture = pillow.with_metadata(page, image, request)
    _keep(picture, [(kind, _as_written(kind, found, page, data)) for kind, data in chunks])
    return picture


def _take_metadata(content: bytes) -> tuple[bytes, list[Chunk], list[memoryview]]:
    """List the chunks beside the pixels, and take out those that Pillow refuses if they are long.

    Whatever is damaged stays in, for Pillow to report. The compressed pixels are returned last.
    """
    view, at = memoryview(content), _SIGNATURE_BYTES
    rest, chunks, pixel_data = [view[:at]], [], []
    while at + 12 <= len(view):
        size, kind = struct.unpack_from(">I4s", view, at)
        whole, at = view[at : at + size + 12], at + size + 12
        if kind == b"IDAT":
            pixel_data.append(whole[8:-4])
        elif zlib.crc32(whole[4:-4]).to_bytes(4) == whole[-4:]:
            chunks.append((kind, data := bytes(whole[8:-4])))
            if kind == b"iCCP" or (kind in _TEXT and not data.startswith(_TEXT_WITH_ORIENTATION)):
                continue
        rest.append(whole)
        if kind == b"IEND":
            break
    return b"".join(rest), chunks, pixel_data


def _check_length(
    parts: list[memoryview], size: tuple[int, int], bits: int, interlaced: bool
) -> None:
    """Pillow leaves black the rows that a well-formed stream does not reach."""
    missing = 0
    for left, top, across, down in _INTERLACING if interlaced else [(0, 0, 1, 1)]:
        if columns := len(range(left, size[0], across)):
            missing += len(range(top, size[1], down)) * (1 + (columns * bits + 7) // 8)
    inflater = zlib.decompressobj()
    for part in parts:
        for start in range(0, len(part), _INFLATED_AT_ONCE):
            missing -= len(inflater.decompress(part[start : start + _INFLATED_AT_ONCE]))
            if missing <= 0:
                return
    raise ValueError("the file is damaged: its pixel data ends early")


def _profile(chunk: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        profile = inflater.decompress(chunk.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:
        return b""
    if inflater.unconsumed_tail:
        raise ValueError(f"its colour profile is over {_LARGEST_PROFILE >> 20} MiB")
    return profile


def _as_written(kind: bytes, chunks: dict[bytes, bytes], page: Page, data: bytes) -> bytes:
    """Restate a chunk for pixels that have no palette, no colour key and no depth of 2 or 4."""
    depth, colour_type = chunks[b"IHDR"][8:10]
    written = page.white.bit_length()
    if kind == b"sBIT" and b"tRNS" in chunks and page.opacity is not None:
        return data + bytes([written])
    if kind == b"bKGD" and colour_type == _PALETTE:
        start = 3 * int.from_bytes(data)
        colour = chunks.get(b"PLTE", b"")[start : start + 3].ljust(3, b"\0")
        return struct.pack(">3H", *colour)
    if kind == b"bKGD" and depth < written:
        return _stretched(data, depth).to_bytes(2)
    return data


def _stretched(level: bytes, depth: int) -> int:
    white = 2**depth - 1
    return (int.from_bytes(level) & white) * 255 // white


def _keep(picture: Picture, chunks: list[Chunk]) -> None:
    """Put the chunks that still hold into the page's hints, and name the others."""
    (page,) = picture.pages
    kept = page.hints["chunks"] = []
    orientation = page.hints.get("turned", 1)
    for kind, data in chunks:
        if kind == b"iCCP" and not page.profile:
            picture.dropped.append("its damaged colour profile")
        if kind in _REWRITTEN or (kind == b"pHYs" and page.dpi):
            continue
        if kind == b"pHYs" and orientation > 4:  # the pixels' aspect, without a unit
            data = data[4:8] + data[:4] + data[8:]
        if kind in _TEXT:
            holds = orientation == 1 or not data.startswith(_TEXT_WITH_ORIENTATION)
            name, lost = "the text", "text that gives the old orientation"
        else:  # a small last letter marks a chunk as safe to copy into an edited image
            holds = kind in (*_COLOUR, b"tIME", b"pCAL", b"sCAL", b"sPLT") or kind[3:].islower()
            name = lost = f"the chunk {kind.decode('latin-1')}"
        if holds:
            kept.append((kind, data))
            picture.extras.append(name)
        else:
            picture.dropped.append(lost)


def write(stream: IO[bytes], picture: Picture) -> None:
    (page,) = picture.pages
    if page.bits == 1:
        encoded = pillow.to_bytes(pillow.encode(page), "PNG")
    else:
        import imagecodecs

        encoded = memoryview(imagecodecs.png_encode(page.samples(), level=3))
    stream.write(encoded[:_HEADER_BYTES])
    for kind, content in _metadata_chunks(page):
        PngImagePlugin.putchunk(stream, kind, content)
    if picture.made_by:  # A keyword of its own, since readers keep one text for each.
        PngImagePlugin.putchunk(stream, b"tEXt", b"tv-param\0" + picture.made_by.encode())
    stream.write(encoded[_HEADER_BYTES:])


def has_colour_key(page: Page) -> bool:
    """Whether the page's no-data value can be written as the grey level that is clear."""
    is_plain = page.colours == "grey" and page.opacity is None and page.bits is None
    value = page.no_data
    return is_plain and value is not None and 0 <= value <= page.white and value == int(value)


def _metadata_chunks(page: Page) -> Iterator[Chunk]:
    if page.profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(page.profile)
    if page.dpi:
        per_metre = (min(round(value / pillow.METRES_PER_INCH), 2**31 - 1) for value in page.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if page.exif:
        yield b"eXIf", page.exif.removeprefix(b"Exif\0\0")
    for kind, data in page.hints.get("chunks", ()):
        if not (kind == b"sRGB" and page.profile):  # a file may have only one of them
            yield kind, data
    if page.no_data is not None:
        yield b"tRNS", int(page.no_data).to_bytes(2)
