"""JPEG, through Pillow, with a look at the markers for what Pillow passes over."""

import io
import random
import re
import warnings
import zlib
from collections.abc import Iterator
from itertools import product
from typing import IO

import numpy as np
from PIL import JpegImagePlugin

from tv_param.files import gdal
from tv_param.files.formats import pillow
from tv_param.files.formats.request import Request
from tv_param.files.picture import Picture

_QUALITY = 95
#: Stuffed bytes, fill bytes and restart markers belong to the scan that they are in.
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_END, _SCAN, _ARITHMETIC = 0xD9, 0xDA, (0xC9, 0xCA, 0xCB)
_APPLICATION, _COMMENT = 0xE0, 0xFE
_LOSSLESS = 0xC3
#: The starts of the application segments that are kept, or named by another means.
_KNOWN = b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe", b"MPF", b"Photoshop", b"http://ns.adobe.com"
#: Arbitrary scan data, before and after each of the eight restart markers.
_FILLER = b"".join(
    random.Random(k).randbytes(64).replace(b"\xff", b"") + bytes([0xFF, 0xD0 + k % 8])
    for k in range(9)
)


def read(stream: IO[bytes], request: Request) -> Picture:
    content = stream.read()
    image = _open(content)
    pillow.check_header(image, request.limits)
    segments = list(_segments(content))
    marker, _, end = segments[-1]
    # Pillow itself refuses data that ends without the marker.
    if marker == _END and not _is_whole(content[:end], segments):
        raise ValueError("the file is damaged: its pixel data ends early")
    # GDAL appends a mask and then the length of the picture, which it does not turn.
    is_masked = len(content) > end + 6 and int.from_bytes(content[-4:], "little") == end + 2
    picture = pillow.read(image, request._replace(is_map=request.is_map or is_masked))
    if is_masked:
        picture.pages[0].add_gaps(gdal.missing(io.BytesIO(content), "JPEG")[..., :1], masked=True)
    if comments := [data for marker, data, _ in segments if marker == _COMMENT]:
        picture.pages[0].hints["comments"] = comments
        picture.extras.append("the comment")
    picture.dropped += [
        f"the segment {name}"
        for name, data in image.applist
        if name != "COM" and not data.startswith(_KNOWN)
    ]
    if "mp" in image.info:
        picture.dropped.append("the other pictures of its MPO")
    elif marker == _END and not is_masked and content[end + 2 :].strip(b"\0\xff"):
        picture.dropped.append("the data after its picture, such as a motion photo's video")
    return picture


def write(stream: IO[bytes], picture: Picture) -> None:
    (page,) = picture.pages
    encoded = pillow.with_details(page, "JPEG", quality=_QUALITY, subsampling=0)
    comments = [*page.hints.get("comments", ()), *filter(None, [(picture.made_by or "").encode()])]
    # They follow the application segments, which readers expect first.
    at = next(place for marker, _, place in _segments(bytes(encoded)) if marker < _APPLICATION)
    added = (bytes([0xFF, _COMMENT]) + (len(x) + 2).to_bytes(2) + x for x in comments)
    size = stream.write(b"".join([encoded[:at], *added, encoded[at:]]))
    if (mask := page.mask) is not None:  # Through GDAL, the picture would lose its metadata.
        height, width = mask.shape
        bits = np.packbits(mask, bitorder="little").tobytes()
        stream.write(zlib.compress(bits.ljust(height * -(-width // 8), b"\0")))
        stream.write(size.to_bytes(4, "little"))


def _open(content: bytes) -> JpegImagePlugin.JpegImageFile:
    with warnings.catch_warnings(action="ignore"):  # opening parses the camera data too
        return JpegImagePlugin.JpegImageFile(io.BytesIO(content))


def _segments(content: bytes) -> Iterator[tuple[int, bytes, int]]:
    """Each marker of the first picture, with its data and its place."""
    at = 0
    while found := _MARKER.search(content, at):
        marker, start = found[1][0], found.end()
        at = start + int.from_bytes(content[start : start + 2])
        yield marker, content[start + 2 : at], found.start()
        if marker == _END:
            return


def _is_whole(content: bytes, segments: list[tuple[int, bytes, int]]) -> bool:
    """Whether the scans give every coefficient, and the last one reaches the last row.

    libjpeg makes up what is absent, and Pillow hides its warning. But only a scan that ends early
    would go on to decode what is put behind it.
    """
    image = _open(content)
    progressive = "progressive" in image.info
    lossless = any(marker == _LOSSLESS for marker, *_ in segments)
    wanted = set(product((component for component, *_ in image.layer), range(64)))
    for scan in (data for marker, data, _ in segments if marker == _SCAN):
        first, last, bits = scan[-3:] if progressive else (0, 63, 0)
        if bits & 15 == 0:
            wanted -= set(product(scan[1:-3:2], range(first, last + 1)))

    def levels(filler: bytes) -> list[int]:
        image = _open(content + filler + bytes([0xFF, _END]))
        if not (progressive or lossless):  # The blocks' means then tell, and are quick to decode.
            image.draft(None, (1, 1))
        return image.histogram()

    # Arithmetic coding may leave out the zeros that end a scan.
    may_end_early = any(marker in _ARITHMETIC for marker, *_ in segments)
    return not wanted and (may_end_early or levels(b"") == levels(_FILLER))
