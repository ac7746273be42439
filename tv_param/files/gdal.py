"""What GDAL's XML says of a page, in a TIFF's tag or in an ``.aux.xml`` beside any file."""

from contextlib import suppress
from xml.etree import ElementTree

import numpy as np

from tv_param.files.page import Page, equals

_OF_CLASSES = ".//CategoryNames", ".//GDALRasterAttributeTable[@tableType='thematic']"


def adopt(page: Page, xml: str | bytes) -> None:
    """Mark the page's missing data, and whether it holds classes. GDAL too skips what is amiss."""
    with suppress(ElementTree.ParseError, ValueError, LookupError):
        root = ElementTree.fromstring(xml)
        items = {x.get("name", x.get("key")): x.text or "" for x in root.iter()}
        is_listed = any(root.find(path) is not None for path in _OF_CLASSES)
        if is_listed or items.get("LAYER_TYPE") == "thematic":
            page.labels = "GDAL's metadata says so"
        bands = np.moveaxis(page.pixels, 2, 0)
        if colour := items.get("NODATA_VALUES", "").split():  # All bands at once must match.
            matches = [equals(x, float(value)) for x, value in zip(bands, colour, strict=True)]
            page.add_gaps(np.all(matches, 0)[..., None])
        for band in root.iter("PAMRasterBand"):
            if text := band.findtext("NoDataValue"):
                page.band_no_data[int(band.get("band", 1)) - 1] = float(text)
