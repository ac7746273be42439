"""Camera data. Its bytes are kept where they can be, since makers' notes hold offsets into them."""

import struct
import warnings
from typing import NamedTuple

from PIL import ExifTags, Image

_PREFIX = b"Exif\0\0"
_TAGS = ExifTags.Base
#: These notes count their offsets from their own start, and so can be moved.
_MOVABLE_NOTES = b"Nikon\0\2", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM\0", b"Apple iOS\0"


class CameraData(NamedTuple):
    block: bytes | None  # for pixels that have been turned by ``orientation``
    orientation: int
    dropped: list[str]


def read(image: Image.Image, may_turn: bool) -> CameraData:
    """Damaged camera data is common, and no reason to refuse the picture."""
    orientation = 1
    with warnings.catch_warnings(action="ignore"):
        try:
            tags = image.getexif()
            if may_turn and tags.get(_TAGS.Orientation) in range(2, 9):
                orientation = tags.pop(_TAGS.Orientation)
            elif tags and (stored := image.info.get("exif")):
                return CameraData(
                    block=_PREFIX + stored.removeprefix(_PREFIX), orientation=1, dropped=[]
                )
            dropped = _prepare_to_pack(tags, orientation)
            block = tags.tobytes() if tags else None
            if tags.get_ifd(ExifTags.IFD.IFD1):  # Pillow 11 cannot pack the tags after this.
                dropped.insert(0, "the EXIF thumbnail")
            return CameraData(block=block, orientation=orientation, dropped=dropped)
        except (SyntaxError, ValueError, TypeError, KeyError, OSError, struct.error):
            return CameraData(
                block=None, orientation=orientation, dropped=["its damaged EXIF data"]
            )


def _prepare_to_pack(tags: Image.Exif, orientation: int) -> list[str]:
    """Restate the tags for turned pixels, and name what a new block cannot hold."""
    camera = tags.get_ifd(ExifTags.IFD.Exif) if ExifTags.IFD.Exif in tags else {}
    dropped = []
    if _TAGS.MakerNote in camera and not camera[_TAGS.MakerNote].startswith(_MOVABLE_NOTES):
        del camera[_TAGS.MakerNote]
        dropped.append("the MakerNote, whose offsets would no longer hold")
    for group, across, down in (
        (tags, _TAGS.ImageWidth, _TAGS.ImageLength),
        (tags, _TAGS.XResolution, _TAGS.YResolution),
        (camera, _TAGS.ExifImageWidth, _TAGS.ExifImageHeight),
        (camera, _TAGS.FocalPlaneXResolution, _TAGS.FocalPlaneYResolution),
    ):
        if orientation > 4 and across in group and down in group:
            group[across], group[down] = group[down], group[across]
    return dropped
