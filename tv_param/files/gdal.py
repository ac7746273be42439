"""What GDAL makes of a file, through Rasterio, which is imported only for files that need it.

GDAL would open whatever lies beside a file or is named in it, with any driver and at any address.
So it is told the driver, sees no files but those it is handed, and is never asked for overviews,
which metadata may place elsewhere.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import tifffile

from tv_param.files.page import Page

METADATA_TAG = 42112
_IMAGE = "image"
#: Rasterio has no call for category names or attribute tables.
_CLASSES = re.compile(rb"<CategoryNames|<GDALRasterAttributeTable[^>]*tableType=.thematic")
_SETTINGS = {
    # The user's environment could hide the metadata, or read in threads that the opener is not in.
    "GDAL_PAM_ENABLED": True,
    "GDAL_DISABLE_READDIR_ON_OPEN": True,
    "GDAL_NUM_THREADS": 1,
    "GDAL_GEOREF_SOURCES": "PAM",  # A GeoTIFF's keys are copied, and need not be understood.
}


def adopt(page: Page, tag: bytes = b"", beside: bytes = b"") -> None:
    """Mark the missing data and the classes that GDAL finds in a TIFF's tag or an ``.aux.xml``."""
    # Rasterio fails on GDAL's remarks if they quote what is not UTF-8. Only ASCII matters here.
    tag, beside = (xml.decode("ascii", "ignore").encode() for xml in (tag, beside))
    with _dataset(_as_tiff(page, 1, tag), "GTiff", beside) as dataset:
        layers = (dataset.tags(band).get("LAYER_TYPE") for band in (0, *dataset.indexes))
        if "thematic" in layers or _CLASSES.search(tag + beside):
            page.labels = "GDAL's metadata says so"
        values = dataset.nodatavals
        kinds = [flags[0].name for flags in dataset.mask_flag_enums]
    page.band_no_data |= {band: value for band, value in enumerate(values) if value is not None}
    # No value tells of a no-data colour, and Rasterio gives none at the ends of 64-bit integers.
    if "per_dataset" in kinds or ("nodata", None) in zip(kinds, values, strict=True):
        gaps = missing(_as_tiff(page, len(page.pixels), tag), "GTiff", beside)
        page.add_gaps(gaps[..., : page.pixels.shape[2]])


def missing(stream: IO[bytes], driver: str, beside: bytes = b"") -> np.ndarray:
    """(H, W, S) booleans that are True where GDAL masks a file's samples."""
    with _dataset(stream, driver, beside) as dataset:
        return np.moveaxis(dataset.read_masks() == 0, 0, -1)


def samples(stream: IO[bytes], offset: int) -> np.ndarray:
    """The (H, W, S) values of the TIFF directory at an offset."""
    import rasterio

    with (
        _dataset(stream, "GTiff") as file,
        rasterio.open(f"GTIFF_RAW:GTIFF_DIR:off:{offset}:{file.name}", driver="GTiff") as own,
    ):
        return np.moveaxis(own.read(), 0, -1)


def _as_tiff(page: Page, rows: int, tag: bytes) -> IO[bytes]:
    """A page's first rows in a form that GDAL reads, as it may not the page's own format."""
    stream, values = io.BytesIO(), page.samples(slice(rows))
    tags = [(METADATA_TAG, "s", 0, tag, True)]
    tifffile.imwrite(stream, values, photometric=1, planarconfig=1, extratags=tags, metadata=None)
    return stream


@contextmanager
def _dataset(stream: IO[bytes], driver: str, beside: bytes = b"") -> Iterator[Any]:
    import rasterio

    def opener(name: str, mode: str = "rb") -> IO[bytes]:
        if name == _IMAGE:
            return _reopened(stream)
        if name == f"{_IMAGE}.aux.xml":
            return io.BytesIO(beside)
        raise FileNotFoundError(name)

    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of files without coordinates
            rasterio.Env(**_SETTINGS),
            rasterio.open(_IMAGE, driver=driver, opener=opener) as dataset,
        ):
            yield dataset
    except rasterio.RasterioIOError as error:
        cause = re.sub(rf"\S*\b{_IMAGE}\b[:,] ", "", str(error.__cause__ or error))
        raise ValueError(f"the file is damaged, as GDAL says: {cause}") from error


def _reopened(stream: IO[bytes]) -> IO[bytes]:
    """GDAL closes what it opens, and keeps a place of its own in it."""
    if isinstance(stream, io.BytesIO):
        return io.BytesIO(stream.getvalue())
    return open(stream.name, "rb")
