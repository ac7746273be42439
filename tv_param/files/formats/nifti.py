"""Single-file NIfTI-1 and NIfTI-2, plain or gzipped. nibabel, slow to import, reads the header.

A page is a slice along the third axis. Values stay as they are stored, with the scaling beside
them, and header extensions are copied without being parsed.
"""

import math
import struct
from typing import IO, Any, NamedTuple

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.formats.streams import exactly
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import MICROMETRES, UNNAMED, Picture, Stack

NAME = "NIfTI"
SIGNATURE = rb"(.{344}n\+1\0|.{4}n\+2\0)"
_PAGE_AXES = "VUCTZ"
_UNITS = {1: "m", 2: "mm", 3: "µm"}
_NO_EXTENSIONS = bytes(4)
_COMMENT = 6  # The code of an extension that holds plain text.
_INDEX_INTENTS = {1002: "LABEL", 1003: "NEURONAME", 2002: "NODE_INDEX"}


class _Header(NamedTuple):
    fields: Any
    extensions: bytes


def read(stream: IO[bytes], request: Request) -> Picture:
    import nibabel

    kind = nibabel.Nifti2Header if stream.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Header
    stream.seek(0)
    fields: Any = kind(exactly(stream, kind.sizeof_hdr), check=False)
    shape, dtype = fields.get_data_shape(), fields.get_data_dtype()
    if not 2 <= fields["dim"][0] <= 7 or min(shape) < 1:
        raise ValueError(f"its header gives the shape {shape}, which is not that of an image")
    if not dtype.names and (dtype.kind not in "uif" or dtype.itemsize > 8):
        raise ValueError(f"it holds values of type {dtype}, not real numbers of up to 64 bits")
    (width, height), count = shape[:2], math.prod(shape[2:])
    gap = max(fields.get_data_offset() - kind.sizeof_hdr, len(_NO_EXTENSIONS))
    page_bytes = width * height * dtype.itemsize
    request.limits.check(pixels=width * height, pages=count, size=gap + count * page_bytes)
    header = _Header(fields, exactly(stream, gap))
    sample = np.dtype(np.uint8) if dtype.names else dtype
    pages = []
    for _ in range(count):
        values = np.frombuffer(exactly(stream, page_bytes), sample).reshape(height, width, -1)
        pages.append(
            Page.from_samples(values.astype(sample.newbyteorder("="))).kept(request.scratch)
        )
        if intent := _INDEX_INTENTS.get(int(fields["intent_code"])):
            pages[-1].labels = f"its intent is {intent}"
    # Reaching the end is also what makes gzip compare its checksum.
    dropped = ["the bytes after its voxels"] if stream.read(1) else []

    index = np.arange(count).reshape(shape[:1:-1])
    spacing = dict(zip("XYZ", (abs(float(step)) for step in fields.get_zooms()), strict=False))
    unit = _UNITS.get(int(fields["xyzt_units"]) & 7)
    stack = Stack(
        axes=_PAGE_AXES[len(_PAGE_AXES) - index.ndim :], index=index, spacing=spacing, unit=unit
    )
    scaling = fields.get_slope_inter()
    if dtype.names or scaling in ((None, None), (1, 0)):
        scaling = None
    extras = ["the NIfTI header with its affine"]
    return Picture(
        pages=pages, stacks=[stack], scaling=scaling, header=header, extras=extras, dropped=dropped
    )


def obstacle(picture: Picture) -> str | None:
    """What NIfTI cannot hold of a picture, if anything."""
    page = picture.pages[0]
    if len(picture.stacks) > 1:
        return f"{len(picture.stacks)} separate images"
    if _index(picture.stacks[0]) is None:
        return f"pages along the axes {picture.stacks[0].axes}"
    if page.pixels.dtype == np.float16:
        return "values of type float16"
    is_grey = page.pixels.shape[2] == 1 and page.opacity is None
    is_rgb = page.colours == "rgb" and not page.has_bands and page.pixels.dtype == np.uint8
    return None if is_grey or is_rgb else "several samples a pixel, other than 8-bit RGB"


def _index(stack: Stack) -> np.ndarray | None:
    return stack.arranged(_PAGE_AXES if "Z" in stack.axes else _PAGE_AXES.replace("Z", UNNAMED))


def write(stream: IO[bytes], picture: Picture) -> None:
    index, first = _index(picture.stacks[0]), picture.pages[0]
    if index is None:
        raise ValueError(f"NIfTI has no place for the axes {picture.stacks[0].axes}")
    own = picture.header if isinstance(picture.header, _Header) else None
    fields, extensions = own or _new_header(first, picture.stacks[0], index)
    fields, colour = fields.copy(), "RGB" if first.opacity is None else "RGBA"
    fields.set_data_dtype(colour if first.colours == "rgb" else first.pixels.dtype)
    if picture.format_name != NAME:  # new values, which at most borrow a geometry
        fields.set_slope_inter(1, 0)
        fields.set_intent("none")
        fields["cal_min"] = fields["cal_max"] = 0
    if picture.made_by:
        extensions = _with_comment(extensions, picture.made_by.encode(), fields.endianness)
        fields.set_data_offset(len(fields.binaryblock) + len(extensions))
    stream.write(fields.binaryblock + extensions)
    stored = first.pixels.dtype.newbyteorder(fields.endianness)
    for page in in_turn(picture.pages[number] for number in index.flat):
        stream.write(page.samples().astype(stored, copy=False).data)


def _with_comment(extensions: bytes, text: bytes, order: str) -> bytes:
    """One more extension, unless bytes that are no extension lie where it would go."""
    end = len(_NO_EXTENSIONS)
    while extensions[0] and end + 8 <= len(extensions):
        (size,) = struct.unpack_from(f"{order}i", extensions, end)
        if not 8 <= size <= len(extensions) - end:
            break
        end += size
    if extensions[end:].strip(b"\0"):
        return extensions
    text += bytes(-(8 + len(text)) % 16)
    return b"\1" + extensions[1:end] + struct.pack(f"{order}2i", 8 + len(text), _COMMENT) + text


def _new_header(page: Page, stack: Stack, index: np.ndarray) -> _Header:
    import nibabel

    shape = [*page.pixels.shape[1::-1], *index.shape[::-1]]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    fields: Any = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    fields.set_data_shape(shape)
    fields.set_data_offset(fields.single_vox_offset)
    scale = MICROMETRES[stack.unit] / MICROMETRES["mm"] if stack.unit else 1
    fields["pixdim"][1:4] = [scale * stack.spacing.get(name, 1) for name in "XYZ"]
    fields.set_xyzt_units("mm" if stack.unit else None)
    return _Header(fields, _NO_EXTENSIONS)
