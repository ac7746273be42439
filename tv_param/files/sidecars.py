"""The files beside an image that give its coordinates, its mask or more, as GDAL finds them."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tv_param.files import gdal
from tv_param.files.picture import Picture
from tv_param.files.reader import narrow, opened, read_picture
from tv_param.limits import Limits

_MASK, _METADATA, _OVERVIEWS = "{name}.msk", "{name}.aux.xml", "{name}.ovr"
_WORLD, _MAPINFO = "{stem}.{short}w", "{stem}.tab"
#: ``short`` is the first and last letter of the image's ending.
_PATTERNS = (
    *(_WORLD, "{name}w", "{stem}.wld", "{stem}.prj", "{stem}.rpb", "{stem}_rpc.txt"),
    *(_MAPINFO, _METADATA, _MASK, _OVERVIEWS),
)


class Sidecar(NamedTuple):
    path: Path
    pattern: str

    @property
    def outlives_denoising(self) -> bool:
        """Overviews show the noisy pixels."""
        return self.pattern != _OVERVIEWS

    def beside(self, image: Path) -> Path:
        """Its name as the sidecar of another image."""
        return _names(image, self.pattern)[0]

    def content(self, image: Path) -> bytes:
        """Its bytes as the sidecar of another image. MapInfo's table names the image."""
        content, line = self.path.read_bytes(), b'File "%s"' % os.fsencode(image.name)
        if self.pattern == _MAPINFO:
            return re.sub(rb'(?i)\bFile\s+"[^"]*"', lambda _: line, content, count=1)
        return content


def _names(image: Path, pattern: str) -> list[Path]:
    ending = image.suffix[1:].lower()
    name = pattern.format(name=image.name, stem=image.stem, short=ending[:1] + ending[-1:])
    owns = [name[len(image.stem) :]]
    if pattern == _WORLD and ending in ("jpg", "jpeg"):
        owns.append(".jpw")
    spellings = (x for own in owns for x in (own, own.lower(), own.upper()))
    return [image.with_name(image.stem + spelling) for spelling in spellings]


def find_sidecars(image: Path) -> list[Sidecar]:
    found = ((next(filter(os.path.isfile, _names(image, x)), None), x) for x in _PATTERNS)
    return [
        Sidecar(path, pattern)
        for path, pattern in found
        if path and path != image and (pattern != _MAPINFO or _is_mapinfo(path))
    ]


def _is_mapinfo(path: Path) -> bool:
    """Tables of measurements have the same ending."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(6).lower() == b"!table"
    return False


def read_file(
    path: Path,
    limits: Limits,
    bits: int | None = None,
    folder: Path | None = None,
    no_data: float | None = None,
) -> Picture:
    """``read_picture``, with all that the sidecars say. ``no_data`` need not fit in ``bits``."""
    sidecars = find_sidecars(path)
    with opened(path) as stream:
        picture = read_picture(stream, path.name, limits, None, folder, is_map=bool(sidecars))
    _adopt(picture, sidecars, limits)
    narrow(picture, bits, no_data)
    return picture


def _adopt(picture: Picture, sidecars: list[Sidecar], limits: Limits) -> None:
    """Mark the missing data and the classes that they tell of. They describe the first page."""
    page = picture.pages[0]
    for path, pattern in sidecars:
        if pattern == _METADATA:
            gdal.adopt(page, beside=path.read_bytes())
        elif pattern == _MASK:  # GDAL would open it with any driver, or ignore it unnoticed.
            try:
                with path.open("rb") as stream:
                    mask = read_picture(stream, "mask.tif", limits, is_map=True).pages[0].pixels
                if mask.shape not in (page.pixels.shape, (*page.pixels.shape[:2], 1)):
                    raise ValueError("it has another size than the image")
            except ValueError as error:
                raise ValueError(f"its mask {path.name} is unusable: {error}") from error
            page.add_gaps(np.equal(mask, 0))
