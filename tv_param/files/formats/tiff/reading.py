"""A TIFF file's directories as pages, and its descriptions as stacks."""

import json
import logging
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import RESUNIT

from tv_param.files import gdal
from tv_param.files.formats.logs import captured_log
from tv_param.files.formats.request import Request
from tv_param.files.formats.tiff import imagej, ome, shaped, tags
from tv_param.files.formats.tiff.samples import interpret
from tv_param.files.formats.tiff.segments import Decoded, by_page, decode
from tv_param.files.page import Page
from tv_param.files.picture import UNNAMED, Picture, Stack, with_loose_pages
from tv_param.limits import Limits

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}
_CUT_SHORT = "the file is damaged: it ends before its last page"
# For these kinds of file, tifffile would open the other files that they name.
_THIS_FILE_ONLY: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
# For this kind, it would guess where the pages are.
_EVERY_PAGE: dict[str, Any] = {"is_scanimage": False}
_BIGTIFF_HEADER_BYTES = 16


def read(stream: IO[bytes], request: Request) -> Picture:
    limits = request.limits
    with (
        _logged_errors_raised(),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # from vendors' tags
        tifffile.TiffFile(stream, name="image.tif", **_THIS_FILE_ONLY, **_EVERY_PAGE) as file,
    ):
        directories = _directories(file, limits)
        first, picture = directories[0], Picture([], scratch=request.scratch)
        is_map = request.is_map or tags.is_map(first)
        measured = first.is_ome or first.is_imagej or is_map
        # A file of nothing but a preview is a picture like any other.
        has_images = any(not (x.is_reduced or x.is_mask) or x.subifds for x in directories)
        page_of: list[int | None] = []
        for directory in directories:
            page_of.append(None)
            if directory.is_reduced and has_images:
                picture.dropped.append("previews and pyramid levels")
            elif directory.is_mask and picture.pages:
                _attach_mask(picture, directory, measured)
            else:
                page_of[-1] = len(picture.pages)
                parts = _decode(stream, directory, len(directories) == 1, limits)
                _add_pages(picture, directory, _pages(directory, parts, measured, is_map), measured)
        if not picture.pages:
            raise ValueError("its pages are only previews of images in sub-directories")
        if file.is_bigtiff and first.is_scanimage and first.offset > _BIGTIFF_HEADER_BYTES:
            picture.dropped.append("ScanImage's header, which repeats its Software and Artist tags")
        if first.is_ome:
            kind, name = "the OME-XML", PurePath(str(getattr(stream, "name", ""))).name
            xml = ome.adopt(picture, first.description, name, page_of)
            picture.pages[0].hints["description"] = xml
        elif first.is_imagej:
            kind = "the ImageJ metadata"
            _adopt_imagej(picture, file.imagej_metadata or {}, first)
        else:
            kind = "the description"
            _adopt_shapes(picture)
        if any(
            page.hints.get("description") and "shape" not in page.hints for page in picture.pages
        ):
            picture.extras.append(kind)
        return picture


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with fewer; that must be an error."""
    with captured_log("tifffile") as records:
        yield
    for record in records:
        message = record.getMessage()
        if record.levelno >= logging.ERROR and "TiffTag" not in message:
            raise ValueError(f"the file is damaged: {message.split('> ', 1)[-1]}")


def _directories(file: Any, limits: Limits) -> list[Any]:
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
    if not directories:
        raise ValueError("it holds no pixels")
    return directories


def _decode(stream: IO[bytes], directory: Any, is_only: bool, limits: Limits) -> Iterable[Decoded]:
    file = directory.parent
    if directory.dtype is not None and directory.dtype.kind not in "buif":
        raise ValueError(f"it holds values of type {directory.dtype}, not real numbers")
    if is_only and (file.is_imagej or file.is_shaped or file.is_stk):
        # Large stacks describe their first page only, and the others follow it.
        series = file.series[0]
        if series.size > directory.size:
            limits.check(pages=series.size // directory.size, size=series.nbytes)
            if series.dataoffset is None:
                return [Decoded(by_page(directory, series.asarray()))]
            if series.dataoffset + series.nbytes > file.filehandle.size:
                raise ValueError(_CUT_SHORT)
            dtype = file.byteorder + series.dtype.char
            starts = range(series.dataoffset, series.dataoffset + series.nbytes, directory.nbytes)
            stored = (file.filehandle.read_array(dtype, directory.size, at) for at in starts)
            return (Decoded(by_page(directory, values)) for values in stored)
        # tifffile gives the first page of such a stack if the rest is not all there.
        if directory.is_final and not imagej.stack(file.imagej_metadata or {}, directory, 1):
            raise ValueError(_CUT_SHORT)
    elif (shaped.parse(directory.description) or {}).get("truncated"):
        raise ValueError("it holds a one-directory stack among other images; save them apart")
    return [decode(directory, stream)]


def _pages(
    directory: Any, parts: Iterable[Decoded], measured: bool, is_map: bool
) -> Iterator[Page]:
    for values, gaps, masked in parts:
        for number, samples in enumerate(values):
            page = interpret(directory, samples, measured)
            if gaps is not None:
                own = gaps[number]
                is_whole = own.shape == page.pixels.shape
                page.add_gaps(own if is_whole else own.all(2)[..., None], masked)
            if is_map:
                page.mark_clear_as_missing()
            if xml := tags.text(directory, gdal.METADATA_TAG):
                gdal.adopt(page, tag=xml)
            yield page


def _add_pages(picture: Picture, directory: Any, pages: Iterable[Page], measured: bool) -> None:
    orientation = _orientation(directory, measured)
    copies, kept, dropped = tags.sort(directory, turned=orientation != 1)
    picture.extras += kept
    picture.dropped += dropped
    size = math.prod(directory.shaped) // directory.shaped[1]
    for number, page in enumerate(pages):
        page.profile = directory.iccprofile
        page.no_data = tags.no_data(directory) if measured else None
        across, down = directory.resolution
        stated = "XResolution" in directory.tags and directory.resolutionunit in list(RESUNIT)
        if stated and across > 0 and down > 0:
            if scale := _UNITS_PER_INCH.get(directory.resolutionunit):
                page.dpi = (across * scale, down * scale)
            page.hints["resolution"] = (down, across) if orientation > 4 else (across, down)
            page.hints["resolutionunit"] = directory.resolutionunit
        page.hints |= {"planar": directory.shaped[0] > 1, "byteorder": directory.parent.byteorder}
        if number == 0:
            page.hints |= {"tags": copies, "description": tags.text(directory, tags.DESCRIPTION)}
            page.hints["software"] = tags.text(directory, tags.SOFTWARE)  # ScanImage's settings
            if fields := shaped.parse(directory.description):
                page.hints["shape"] = fields, size
                if orientation > 4 or page.pixels.size > size:  # it no longer holds
                    page.hints["description"] = None
        picture.pages.append(page.kept(picture.scratch).upright(orientation))


def _orientation(directory: Any, measured: bool) -> int:
    """Measurements are not turned, because their spacing and coordinates count stored rows."""
    return 1 if measured else directory.tags.valueof("Orientation", 1)


def _attach_mask(picture: Picture, directory: Any, measured: bool) -> None:
    page = picture.pages[-1]
    mask = Page(np.atleast_3d(directory.asarray())).upright(_orientation(directory, measured))
    if mask.pixels.shape == (*page.pixels.shape[:2], 1):
        page.add_gaps(picture.scratch.keep(mask.pixels == 0), masked=True)
    else:
        picture.dropped.append("a mask that fits no page")


def _adopt_imagej(picture: Picture, fields: dict[str, Any], directory: Any) -> None:
    count = len(picture.pages)
    if stack := imagej.stack(fields, directory, count):
        picture.stacks = [stack]
    else:
        picture.stacks = with_loose_pages([], count)
        picture.pages[0].hints["description"] = None
        picture.dropped.append(f"its ImageJ description, which does not fit its {count} pages")


def _adopt_shapes(picture: Picture) -> None:
    pages, stacks, end = picture.pages, [], 0
    for number, page in enumerate(pages):
        if "shape" in page.hints:
            fields, size = page.hints["shape"]
            stack = shaped.stack(fields, size, range(number, len(pages))) if number >= end else None
            fields.pop("truncated", None)  # every page gets its own directory
            if stack and page.hints["description"]:
                page.hints["description"] = json.dumps(fields).encode()
            else:
                page.hints["description"] = None
            if fields.keys() - {"shape", "axes"}:
                kept = page.hints["description"]
                (picture.extras if kept else picture.dropped).append("the description")
            if stack:
                stacks.append(stack)
                end = number + stack.index.size
    # Pages that were appended bit by bit come with many shapes, and are one stack all the same.
    if any(stack.axes not in ("", UNNAMED) for stack in stacks):
        picture.stacks = with_loose_pages(stacks, len(pages))
    else:
        picture.stacks = [Stack(UNNAMED, np.arange(len(pages)))]
