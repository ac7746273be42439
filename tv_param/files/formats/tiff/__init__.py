"""TIFF, through tifffile: every page at any depth, with ImageJ, OME and GeoTIFF metadata."""

from tv_param.files.formats.tiff.reading import read
from tv_param.files.formats.tiff.writing import as_ome, write

__all__ = ["as_ome", "read", "write"]
