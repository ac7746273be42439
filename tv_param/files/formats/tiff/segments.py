"""A directory's strips or tiles, where tifffile alone would read other values than GDAL.

tifffile still says where each belongs. It ignores LERC's masks, takes any three bands of JPEG for
YCbCr, and fills with zeros what was never written if the no-data value is very large.
"""

from typing import Any, NamedTuple

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from tv_param.files.formats.tiff import tags

_JPEG_SPACES = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}


class Decoded(NamedTuple):
    """Arrays with the directory's values, in its stored order."""

    values: np.ndarray
    holes: np.ndarray | None = None  # masked by the codec, where no value can say so
    unwritten: np.ndarray | None = None


def decode(directory: Any) -> Decoded:
    is_lerc = directory.compression == COMPRESSION.LERC
    is_plain_jpeg = directory.compression == COMPRESSION.JPEG and _is_unconverted(directory)
    is_sparse = 0 in directory.databytecounts
    if not (is_lerc or is_plain_jpeg or is_sparse):
        return Decoded(directory.asarray())
    values = np.zeros(directory.shaped, directory.dtype)
    holes, unwritten = np.zeros((2, *values.shape), bool)
    file = directory.parent.filehandle
    for data, index in file.read_segments(directory.dataoffsets, directory.databytecounts):
        _, (plane, *corner, _), shape = directory.decode(None, index)
        box = plane, *(slice(at, at + size) for at, size in zip(corner, shape, strict=False))
        inside = tuple(map(slice, values[box].shape))
        if data is None:
            unwritten[box] = True
        elif is_lerc:
            values[box], holes[box] = (part[inside] for part in _lerc(data, shape))
        elif is_plain_jpeg:
            values[box] = _jpeg(data, directory, shape)[inside]
        else:
            values[box] = directory.decode(data, index, jpegtables=directory.jpegtables)[0][inside]
    if is_lerc and directory.parent.byteorder == ">":  # libtiff swaps the bytes before it encodes
        values.byteswap(inplace=True)
    if values.dtype.kind == "f":
        values[holes], holes[...] = np.nan, False
    if (no_data := tags.no_data(directory)) is not None and _holds(values.dtype, no_data):
        with np.errstate(over="ignore"):
            values[unwritten] = no_data
    return Decoded(values, *(marks if marks.any() else None for marks in (holes, unwritten)))


def _is_unconverted(directory: Any) -> bool:
    """Some scanners tag YCbCr as RGB, but their streams then say JFIF, which means YCbCr."""
    if directory.shaped[0] > 1:
        return directory.photometric != PHOTOMETRIC.YCBCR
    is_colour = directory.photometric == PHOTOMETRIC.YCBCR or (
        directory.photometric == PHOTOMETRIC.RGB and directory.is_jfif
    )
    return directory.samplesperpixel in (3, 4) and not is_colour


def _jpeg(data: bytes, directory: Any, shape: tuple[int, ...]) -> np.ndarray:
    import imagecodecs

    space = _JPEG_SPACES[shape[3]]  # The same space on both sides converts nothing.
    values = imagecodecs.jpeg8_decode(
        data, tables=directory.jpegtables, colorspace=space, outcolorspace=space
    )
    return np.atleast_3d(values)[None]


def _lerc(data: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The values and the holes. With a band too few, the mask is the band of opacity."""
    import imagecodecs

    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:  # Bands with masks of their own are stored in turn.
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    values = values.reshape(1, -1, shape[2], values.shape[2] if values.ndim == 3 else 1)
    valid = np.ones(values.shape[:3], bool) if valid is None else valid
    valid = valid.reshape(*values.shape[:3], -1)
    values = np.where(valid, values, 0)
    if values.shape[3] == shape[3] - 1:
        return np.concatenate([values, valid * np.uint8(255)], 3), np.zeros_like(valid)
    return values, ~valid


def _holds(dtype: np.dtype, number: float) -> bool:
    if dtype.kind not in "iu":
        return dtype.kind == "f"
    return np.iinfo(dtype).min <= number <= np.iinfo(dtype).max
