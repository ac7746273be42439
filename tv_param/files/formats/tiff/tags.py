"""The tags that are copied to a result, and the names of those that are not."""

import struct
from contextlib import suppress
from typing import Any

import tifffile

from tv_param.files import gdal

GDAL_NODATA = 42113
IMAGEJ = 50838, 50839
SOFTWARE, PROCESSING_SOFTWARE = 305, 11
_ORIENTATION, _COLOUR_MAP, DESCRIPTION, _SUB_DIRECTORIES, _XMP = 274, 320, 270, 330, 700
_GEO = (33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844)
# An unknown tag may hold offsets into the old file, so only these are copied.
_COPIED = {
    **dict.fromkeys(_GEO, "the georeferencing"),
    gdal.METADATA_TAG: "the GDAL metadata",
    **dict.fromkeys(IMAGEJ, "ImageJ's labels, tables and overlays"),
    **dict.fromkeys((280, 281, 340, 341), "the display range"),
    **dict.fromkeys((301, 318, 319), "the colorimetry"),
    **dict.fromkeys(
        (269, 271, 272, 285, 286, 287, 297, 306, 315, 316, 33432, 33723), "the descriptive tags"
    ),
    _XMP: "the XMP data",
    PROCESSING_SOFTWARE: "the record of its processing",
}
# How and by what the pixels were stored, and what a page has its own field for.
_REWRITTEN = {
    *(254, 255, 256, 257, 258, 259, 262, 263, 266, 273, 277, 278, 279, 282, 283, 284, 292, 293),
    *(296, 317, 322, 323, 324, 325, 332, 338, 339, 347, *range(512, 522), *range(529, 533)),
    *(32997, 32998, 34675, 50674, GDAL_NODATA, _ORIENTATION, _COLOUR_MAP),
}
_BYTE_TYPES = (1, 2, 7)

Tag = tuple[int, int, int, Any, bool]


def is_map(directory: Any) -> bool:
    return any(code in directory.tags for code in (*_GEO, GDAL_NODATA))


def sort(directory: Any, turned: bool) -> tuple[list[Tag], list[str], list[str]]:
    """Return the tags to copy, their names, and the names of those that are left behind."""
    copies, kept, dropped = [], [], []
    for tag in directory.tags:
        if tag.code in _COPIED and not (turned and tag.code == _XMP):  # it repeats the orientation
            copies.append(_copy(tag))
            kept.append(_COPIED[tag.code])
        elif tag.code == SOFTWARE:
            kept += ["the settings in its Software tag"] if "=" in directory.software else []
        elif tag.code == _SUB_DIRECTORIES:
            dropped.append("previews and pyramid levels")
        elif tag.code == DESCRIPTION:
            if tag is not directory.tags[DESCRIPTION]:
                dropped.append("a second description")
        elif tag.code not in _REWRITTEN:
            dropped.append(f"the tag {tag.name}")
    if not turned and directory.tags.valueof(_ORIENTATION, 1) != 1:
        copies.append(_copy(directory.tags[_ORIENTATION]))
        kept.append("the orientation")
    return copies, kept, dropped


def _copy(tag: Any) -> Tag:
    """Take the value from the file's bytes, since tifffile's own is decoded beyond return."""
    layout = tifffile.TIFF.DATA_FORMATS[tag.dtype]
    layout = f"{tag.parent.byteorder}{tag.count * int(layout[0])}{layout[1]}"
    tag.parent.filehandle.seek(tag.valueoffset)
    raw = tag.parent.filehandle.read(struct.calcsize(layout))
    value = raw if tag.dtype in _BYTE_TYPES else struct.unpack(layout, raw)
    return tag.code, int(tag.dtype), tag.count, value, True


def text(directory: Any, code: int) -> bytes:
    """A tag as it is stored: ImageJ needs the line end that tifffile strips."""
    tag = directory.tags.get(code)
    return _copy(tag)[3].rstrip(b"\0") if tag and tag.dtype in _BYTE_TYPES and tag.value else b""


def no_data(directory: Any) -> float | None:
    """Rasterio would give a float, and none for the largest 64-bit integers."""
    stated = directory.tags.valueof(GDAL_NODATA)
    for parse in int, float:
        with suppress(TypeError, ValueError):
            return parse(str(stated).replace(",", "."))
    return None
