"""What the samples of a TIFF page mean: colours, bands, opacity, or indices into a palette."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from tv_param.files.colour import CLASS_PALETTE, is_ramp, names_classes
from tv_param.files.page import Page, quantise

_OPACITY = EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA


def interpret(directory: Any, samples: np.ndarray, measured: bool) -> Page:
    """Turn (H, W, S) samples into a page, as its tags say.

    ``measured`` values stay as they are, and keep the way to display them.
    """
    photometric, bits = directory.photometric, directory.bitspersample
    packed = samples.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * samples.itemsize
    if packed and bits > 16:  # programs disagree on their byte order
        raise ValueError(f"integers of {bits} bits are not supported; save it with 16 or 32")
    page = Page(samples, bits=bits if packed else None)
    samples = page.pixels
    _split_opacity(page, directory.extrasamples)

    channels = page.pixels.shape[2]
    page.colours = "grey" if channels == 1 else "channels"
    if photometric == PHOTOMETRIC.RGB or (
        photometric == PHOTOMETRIC.YCBCR  # the JPEG decoder has already converted it
        and directory.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    ):
        page.colours = "rgb" if channels >= 3 else page.colours
    elif photometric == PHOTOMETRIC.SEPARATED and channels == 4:
        page.colours = "cmyk"
    elif photometric == PHOTOMETRIC.PALETTE:
        table = _table(directory)
        if measured or is_ramp(table):
            page.table = directory.colormap
        else:
            if page.opacity is not None:
                page.opacity = quantise(page.opacity * (255 / page.white), table.dtype)
                page.hints.clear()
            page.pixels, page.colours, page.bits = table[samples[..., 0]], "rgb", None
    elif photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        stated = "PhotometricInterpretation" in directory.tags
        inverted = stated and photometric == PHOTOMETRIC.MINISWHITE
        if inverted and not measured:
            page.pixels = ~page.pixels if samples.dtype.kind == "i" else page.white - page.pixels
        elif inverted or directory.colormap is not None:
            page.table, page.hints["photometric"] = directory.colormap, photometric
    else:
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"its colour model, {name}, is not supported; save it as grey or RGB")
    if measured and directory.colormap is not None and samples.dtype.kind == "u":
        table = _table(directory)
        # ImageJ stretches a short table over the values of a deep image.
        if names_classes(table, page.pixels[..., 0] if len(table) > page.white else None):
            page.labels = CLASS_PALETTE
    return page


def _table(directory: Any) -> np.ndarray:
    """The standard asks for 16-bit entries, but some programs write 8-bit ones."""
    table = directory.colormap.T
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def _split_opacity(page: Page, extras: tuple[int, ...]) -> None:
    samples = page.pixels
    found = next((k for k, kind in enumerate(extras) if kind in _OPACITY), None)
    if found is None:
        return
    place = samples.shape[2] - len(extras) + found
    page.opacity, page.pixels = samples[..., place], samples[..., :-1]
    if found < len(extras) - 1:
        page.pixels, page.hints["opacity_at"] = np.delete(samples, place, 2), place
    if extras[found] == EXTRASAMPLE.ASSOCALPHA:
        colours = page.pixels[..., : samples.shape[2] - len(extras)]
        for rows in page.strips():
            cover = page.opacity[rows, :, None] / page.white
            plain = colours[rows] / np.where(cover > 0, cover, 1)
            colours[rows] = quantise(plain, samples.dtype, page.bits)
