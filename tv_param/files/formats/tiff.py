"""TIFF, through tifffile: every page, at any depth."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from tv_param.files.formats.logs import captured_log
from tv_param.files.page import Page, quantise
from tv_param.limits import Limits

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}
_PHOTOMETRIC = {"rgb": PHOTOMETRIC.RGB, "cmyk": PHOTOMETRIC.SEPARATED}
_CLASSIC_TIFF_BYTES = 2**31
_GDAL_NODATA = 42113


def read(stream: IO[bytes], limits: Limits) -> list[Page]:
    with _logged_errors_raised(), tifffile.TiffFile(stream, name="image.tif") as file:
        directories: list[Any] = []
        count = size = 0
        for directory in file.pages:
            directory = directory.aspage()
            _, depth, height, width, _ = directory.shaped
            count, size = count + depth, size + directory.nbytes
            limits.check(pixels=height * width, pages=count, size=size)
            if directory.tile:
                limits.check(pixels=math.prod(directory.tile))
            ends = map(sum, zip(directory.dataoffsets, directory.databytecounts, strict=False))
            if max(ends, default=0) > file.filehandle.size:
                raise ValueError("the file is truncated")
            directories.append(directory)
        if len(directories) == 1 and (file.is_imagej or file.is_shaped or file.is_stk):
            # Large stacks describe their first page only, and the others follow it.
            first, series = directories[0], file.series[0]
            if series.size > first.size:
                limits.check(pages=series.size // first.size, size=series.nbytes)
                return _pages(first, series.asarray())
        return [page for entry in directories for page in _pages(entry, entry.asarray())]


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with fewer; that must be an error."""
    with captured_log("tifffile") as records:
        yield
    for record in records:
        message = record.getMessage()
        if record.levelno >= logging.ERROR and "TiffTag" not in message:
            raise ValueError(f"the file is damaged: {message.split('> ', 1)[-1]}")


def _pages(directory: Any, array: np.ndarray) -> list[Page]:
    if array.dtype.kind not in "buif":
        raise ValueError(f"it holds values of type {array.dtype}, not real numbers")
    separate, depth, height, width, together = directory.shaped
    stack = np.moveaxis(array.reshape(-1, separate, depth, height, width, together), 1, -1)
    stack = stack.reshape(-1, height, width, separate * together)
    orientation = directory.tags.valueof("Orientation", 1)
    pages = []
    for samples in stack:
        page = _interpret(directory, samples)
        page.profile = directory.iccprofile
        # A palette or an inversion changes the values, and the tag would no longer name them.
        if directory.photometric not in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE):
            page.no_data = _no_data(directory)
        across, down = directory.resolution
        stated = "XResolution" in directory.tags and directory.resolutionunit in list(RESUNIT)
        if stated and across > 0 and down > 0:
            if scale := _UNITS_PER_INCH.get(directory.resolutionunit):
                page.dpi = (across * scale, down * scale)
            page.hints["resolution"] = (down, across) if orientation > 4 else (across, down)
            page.hints["resolutionunit"] = directory.resolutionunit
        page.hints["planar"] = separate > 1
        # A description may give the axes of a stack, so it holds only while they are unchanged.
        if len(stack) == 1 and orientation <= 4 and directory.photometric != PHOTOMETRIC.PALETTE:
            page.hints["description"] = directory.description.encode()
        pages.append(page.upright(orientation))
    return pages


def _no_data(directory: Any) -> float | None:
    text = directory.tags.valueof(_GDAL_NODATA)
    for parse in int, float:  # A float cannot hold the largest 64-bit integers.
        with suppress(TypeError, ValueError):
            return parse(str(text).replace(",", "."))
    return None


def _interpret(directory: Any, samples: np.ndarray) -> Page:
    """Turn (H, W, S) samples into colours and opacity, as the page's tags say."""
    photometric, bits = directory.photometric, directory.bitspersample
    if samples.dtype == bool:
        samples = samples.astype(np.uint8)
    packed = samples.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * samples.itemsize
    if packed and bits > 16:  # programs disagree on their byte order
        raise ValueError(f"integers of {bits} bits are not supported; save it with 16 or 32")
    page = Page(samples, bits=bits if packed else None)
    extra = directory.extrasamples[-1] if directory.extrasamples else EXTRASAMPLE.UNSPECIFIED
    is_rgb = photometric == PHOTOMETRIC.RGB or (
        photometric == PHOTOMETRIC.YCBCR  # the JPEG decoder has already converted it
        and directory.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    )
    if extra != EXTRASAMPLE.UNSPECIFIED or (is_rgb and samples.shape[2] == 4):
        page.pixels, page.opacity = samples[..., :-1], samples[..., -1]
    if extra == EXTRASAMPLE.ASSOCALPHA:
        for rows in page.strips():
            cover = samples[rows, :, -1:] / page.white
            plain = page.pixels[rows] / np.where(cover > 0, cover, 1)
            page.pixels[rows] = quantise(plain, samples.dtype, page.bits)

    channels = page.pixels.shape[2]
    if is_rgb:
        page.colours = "rgb" if channels == 3 else "channels"
    elif photometric == PHOTOMETRIC.SEPARATED and channels == 4:
        page.colours = "cmyk"
    elif photometric == PHOTOMETRIC.PALETTE:
        # The standard asks for 16-bit entries, but some programs write 8-bit ones.
        table = directory.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        if page.opacity is not None:
            page.opacity = quantise(page.opacity * (255 / page.white), table.dtype)
        page.pixels, page.colours, page.bits = table[samples[..., 0]], "rgb", None
    elif photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        page.colours = "grey" if channels == 1 else "channels"
        if photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in directory.tags:
            page.pixels = ~page.pixels if samples.dtype.kind == "i" else page.white - page.pixels
    else:
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"its colour model, {name}, is not supported; save it as grey or RGB")
    return page


def write(stream: IO[bytes], pages: list[Page]) -> None:
    big = sum(page.pixels.nbytes for page in pages) > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(stream, bigtiff=big) as file:
        for page in pages:
            samples, hints = page.samples(), page.hints
            options: dict[str, Any] = {"compression": "zlib", "compressionargs": {"level": 1}}
            if page.bits == 1 and samples.ndim == 2:
                samples = samples.astype(bool)
            elif page.bits:
                options = {"bitspersample": page.bits}  # packed samples cannot be compressed
            if "compression" in options:
                options["description"] = hints.get("description") or None
            if page.no_data is not None:
                options["extratags"] = [(_GDAL_NODATA, "s", 0, str(page.no_data), False)]
            if samples.ndim == 3:
                options["planarconfig"] = PLANARCONFIG.CONTIG
                if hints.get("planar"):
                    samples = np.moveaxis(samples, -1, 0)
                    options["planarconfig"] = PLANARCONFIG.SEPARATE
            if page.opacity is not None:
                unnamed = page.pixels.shape[2] - 1 if page.colours == "channels" else 0
                options["extrasamples"] = [EXTRASAMPLE.UNSPECIFIED] * unnamed + ["unassalpha"]
            file.write(
                samples,
                photometric=_PHOTOMETRIC.get(page.colours, PHOTOMETRIC.MINISBLACK),
                iccprofile=page.profile,
                resolution=hints.get("resolution", page.dpi),
                resolutionunit=hints.get("resolutionunit"),
                metadata=None,
                **options,
            )
