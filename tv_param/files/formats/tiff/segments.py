"""A directory's values, and the gaps in its strips or tiles. GDAL decodes what tifffile cannot."""

from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from tv_param.files import gdal
from tv_param.files.formats.tiff import tags


class Decoded(NamedTuple):
    """Arrays of shape (pages, H, W, S)."""

    values: np.ndarray
    gaps: np.ndarray | None = None
    masked: bool = False  # Whether the codec holds a mask, which no value stands for.


def decode(directory: Any, stream: IO[bytes]) -> Decoded:
    is_sparse, may_be_masked = 0 in directory.databytecounts, _may_hold_mask(directory)
    gaps, masked = _gaps(directory, may_be_masked) if is_sparse or may_be_masked else (None, False)
    if _needs_gdal(directory) and not masked:
        values = gdal.samples(stream, directory.offset)[None]
    else:
        values = by_page(directory, directory.asarray())
    if gaps is not None:
        # tifffile fills with zeros if the no-data value is very large. It may not fit at all.
        with suppress(OverflowError, ValueError), np.errstate(all="ignore"):
            values[gaps] = tags.no_data(directory) or 0
    return Decoded(values, gaps, masked)


def by_page(directory: Any, array: np.ndarray) -> np.ndarray:
    """From the stored order to (pages, H, W, S)."""
    separate, depth, height, width, together = directory.shaped
    stack = np.moveaxis(array.reshape(-1, separate, depth, height, width, together), 1, -1)
    return stack.reshape(-1, height, width, separate * together)


def _needs_gdal(directory: Any) -> bool:
    """tifffile ignores LERC's masks, and takes any three bands of JPEG for one colour."""
    is_colour = directory.photometric == PHOTOMETRIC.YCBCR or (
        directory.photometric == PHOTOMETRIC.RGB and directory.shaped[0] == 1
    )
    is_jpeg = directory.compression == COMPRESSION.JPEG and not directory.is_jfif
    has_bands = is_jpeg and directory.samplesperpixel == 3 and not is_colour
    return (has_bands or directory.compression == COMPRESSION.LERC) and directory.imagedepth == 1


def _may_hold_mask(directory: Any) -> bool:
    """GDAL turns LERC's mask into NaN or opacity. It refuses other masks, and reads no depth."""
    has_place = directory.dtype.kind == "f" or EXTRASAMPLE.UNASSALPHA in directory.extrasamples
    return directory.compression == COMPRESSION.LERC and (not has_place or directory.imagedepth > 1)


def _gaps(directory: Any, may_be_masked: bool) -> tuple[np.ndarray, bool]:
    """What was never written or lies under LERC's mask, and whether there is such a mask."""
    gaps, masked = np.zeros(directory.shaped, bool), False
    file = directory.parent.filehandle
    for data, index in file.read_segments(directory.dataoffsets, directory.databytecounts):
        _, (plane, *corner, _), shape = directory.decode(None, index)
        box = plane, *(slice(at, at + size) for at, size in zip(corner, shape, strict=False))
        if data is None:
            gaps[box] = True
        elif may_be_masked and (valid := _lerc_mask(data)) is not None:
            inside = tuple(map(slice, gaps[box].shape[:3]))
            gaps[box], masked = ~valid.reshape(1, len(valid), shape[2], 1)[inside], True
    return by_page(directory, gaps), masked


def _lerc_mask(data: bytes) -> np.ndarray | None:
    import imagecodecs

    return imagecodecs.lerc_decode(data, masks=True)[1]
