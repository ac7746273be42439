"""Pages as TIFF directories, with the tags and the description that they came with."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, PLANARCONFIG

from tv_param.files.formats.tiff import ome, shaped, tags
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import UNNAMED, Picture, Stack, with_loose_pages

_GREY = PHOTOMETRIC.MINISBLACK
_MODELS = {"rgb": (PHOTOMETRIC.RGB, 3), "cmyk": (PHOTOMETRIC.SEPARATED, 4)}
_CLASSIC_TIFF_BYTES = 2**31
_DEFLATE: dict[str, Any] = {"compression": "zlib", "compressionargs": {"level": 1}}
_MASK: dict[str, Any] = {"photometric": PHOTOMETRIC.MASK, "subfiletype": FILETYPE.MASK}


def write(stream: IO[bytes], picture: Picture) -> None:
    description = _description(picture.pages, picture.stacks)
    first = replace(picture.pages[0], hints=picture.pages[0].hints | {"description": description})
    first = _signed(first, picture.made_by) if picture.made_by else first
    pages = [first, *picture.pages[1:]]
    big = sum(page.pixels.nbytes for page in pages) > _CLASSIC_TIFF_BYTES
    # ImageJ's binary metadata is in the byte order of its file. Packed bits have only one order.
    packed = any(page.bits for page in pages)
    order = None if packed else first.hints.get("byteorder")
    if big and not packed and _is_imagej_stack(description, pages):
        # ImageJ reads no BigTIFF. Its own large files have one directory, and then bare pixels.
        with tifffile.TiffWriter(stream, byteorder=order) as file:
            samples, options = _directory(first)
            file.write(samples, description=description, **options)
        stream.seek(0, 2)
        for page in in_turn(pages[1:]):
            stream.write(_directory(page)[0].astype(samples.dtype.newbyteorder(order or "=")).data)
        return
    with tifffile.TiffWriter(stream, bigtiff=big, byteorder=order) as file:
        for page in in_turn(pages):
            samples, options = _directory(page)
            if page.bits == 1 and samples.ndim == 2 and options["photometric"] == _GREY:
                samples, options = samples.astype(bool), options | _DEFLATE
            else:  # packed samples cannot be compressed
                options |= {"bitspersample": page.bits} if page.bits else _DEFLATE
            file.write(samples, description=page.hints.get("description") or None, **options)
            if (mask := page.mask) is not None:
                file.write(mask, metadata=None, **_MASK, **_DEFLATE)


def _description(pages: list[Page], stacks: list[Stack]) -> bytes:
    """The first page's own, or a new one if the stack has axes or a spacing to tell."""
    text = pages[0].hints.get("description") or b""
    if not text and len(stacks) == 1 and stacks[0].is_described:
        text = ome.describe(pages, stacks) or shaped.describe(pages[0], stacks[0])
    return ome.as_written(text, pages) if _is_ome(text) else text


def _signed(page: Page, line: str) -> Page:
    """The line joins the tag ProcessingSoftware, and fills the tag Software if that is free."""
    own = page.hints.get("tags", [])
    earlier = [x[3] for x in own if x[0] == tags.PROCESSING_SOFTWARE and isinstance(x[3], bytes)]
    text = b"\n".join([*(x.rstrip(b"\0") for x in earlier), line.encode()])
    kept = [tag for tag in own if tag[0] != tags.PROCESSING_SOFTWARE]
    kept.append((tags.PROCESSING_SOFTWARE, "s", 0, text, True))
    software = page.hints.get("software") or line
    return replace(page, hints=page.hints | {"tags": kept, "software": software})


def as_ome(picture: Picture) -> Picture:
    """The picture with OME-XML for its description, whichever kind it came with."""
    first = picture.pages[0]
    if _is_ome(first.hints.get("description") or b""):
        return picture
    stacks = picture.stacks
    if len({page.layout for page in picture.pages}) > 1:
        stacks = with_loose_pages([], len(picture.pages))
    stacks = [
        x if "Z" in x.axes else replace(x, axes=x.axes.replace(UNNAMED, "Z", 1)) for x in stacks
    ]
    if (xml := ome.describe(picture.pages, stacks)) is None:
        what = f"{first.pixels.dtype} along the axes {picture.stacks[0].axes}YX"
        raise ValueError(f"OME-XML cannot describe {what}; name an output without .ome")
    kept = [tag for tag in first.hints.get("tags", ()) if tag[0] not in tags.IMAGEJ]
    first = replace(first, hints=first.hints | {"description": xml, "tags": kept})
    lost = [name for name in picture.extras if "ImageJ" in name or name == "the description"]
    return replace(picture, pages=[first, *picture.pages[1:]], dropped=picture.dropped + lost)


def _is_ome(description: bytes) -> bool:
    return description.endswith(b"OME>")


def _is_imagej_stack(description: bytes, pages: list[Page]) -> bool:
    alike = len({page.layout for page in pages}) == 1 and all(page.mask is None for page in pages)
    return alike and description.startswith(b"ImageJ=")


def _directory(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    """The samples in their stored order, and tifffile's keywords for them."""
    samples, hints = page.samples(), page.hints
    photometric, colours = _MODELS.get(page.colours, (_GREY, 1))
    photometric = hints.get("photometric", photometric)
    extratags = list(hints.get("tags", ()))
    options: dict[str, Any] = {}
    if page.no_data is not None:
        extratags.append((tags.GDAL_NODATA, "s", 0, str(page.no_data), True))
    if (table := page.table) is not None:
        if "photometric" in hints or samples.dtype.kind == "f":
            # ImageJ's table for values that are no indices, which tifffile would leave out.
            extratags.append((320, "H", table.size, table.ravel().tolist(), True))
        else:
            photometric, entries = PHOTOMETRIC.PALETTE, 2 ** (8 * samples.itemsize)
            options["colormap"] = np.pad(table, ((0, 0), (0, entries - table.shape[1])))
    if samples.ndim == 3:
        extras = [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[2] - colours)
        if page.opacity is not None:
            place = hints.get("opacity_at", samples.shape[2] - 1)
            extras[place - colours] = EXTRASAMPLE.UNASSALPHA
            if "opacity_at" in hints:
                samples = np.insert(page.pixels, place, page.opacity, 2)
        options |= {"extrasamples": extras or None, "planarconfig": PLANARCONFIG.CONTIG}
        if hints.get("planar"):
            samples = np.ascontiguousarray(np.moveaxis(samples, -1, 0))
            options["planarconfig"] = PLANARCONFIG.SEPARATE
    return samples, options | {
        "photometric": photometric,
        "iccprofile": page.profile,
        "resolution": hints.get("resolution", page.dpi),
        "resolutionunit": hints.get("resolutionunit"),
        "extratags": extratags,
        "software": hints.get("software") or None,
        "metadata": None,
    }
