"""Conversions between the colour models and depths of a page."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image, ImageCms

from tv_param.files.page import Page, quantise

LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
# Neighbours in a ramp of colours are at most this many of 255 levels apart; in a palette, far more.
_RAMP_STEP = 16
CLASS_PALETTE = "its palette gives each value a colour of its own"


def to_depth(page: Page, dtype: type[np.unsignedinteger]) -> Page:
    """Rescale a page of unsigned integers to the whole range of ``dtype``."""
    white = np.iinfo(dtype).max
    if page.pixels.dtype == dtype and page.white == white:
        return page

    def rescale(array: np.ndarray) -> np.ndarray:
        result = np.empty(array.shape, dtype)
        for rows in page.strips():
            result[rows] = quantise(array[rows] * (white / page.white), result.dtype)
        return result

    opacity = None if page.opacity is None else rescale(page.opacity)
    return replace(
        page, pixels=rescale(page.pixels), opacity=opacity, bits=None, significant_bits=None
    )


def without_inks(page: Page) -> Page:
    """Convert a CMYK page to RGB, through its profile if it has one. Others pass unchanged."""
    if page.colours != "cmyk":
        return page
    if page.profile and page.pixels.dtype.kind == "u":
        return _through_profile(to_depth(page, np.uint8), page.profile)
    rgb = np.empty((*page.pixels.shape[:2], 3), page.pixels.dtype)
    for rows in page.strips():
        light = 1 - page.pixels[rows] / page.white
        rgb[rows] = quantise(light[..., :3] * light[..., 3:] * page.white, rgb.dtype, page.bits)
    return replace(page, pixels=rgb, colours="rgb", profile=None, hints={})


def _through_profile(page: Page, profile: bytes) -> Page:
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    inks = Image.frombytes("CMYK", page.pixels.shape[1::-1], page.pixels.tobytes())
    try:
        rgb = ImageCms.profileToProfile(inks, io.BytesIO(profile), srgb, outputMode="RGB")
    except ImageCms.PyCMSError as error:
        raise ValueError(f"its CMYK colour profile is unusable: {error}") from error
    return replace(page, pixels=np.array(rgb), colours="rgb", profile=srgb.tobytes(), hints={})


def is_ramp(table: np.ndarray) -> bool:
    """Whether (N, 3) 8-bit colours tint values, where a palette would list a picture's colours."""
    return bool(_steps(table).max() <= _RAMP_STEP and np.ptp(table, axis=1).any())


def names_classes(table: np.ndarray, values: np.ndarray | None) -> bool:
    """Whether the colours jump at most of the values in use, or else at most of their entries.

    A ramp may jump here and there: at no-data, between its steps, or where it ends.
    """
    steps = _steps(table)
    if values is not None:
        steps = steps[np.unique(values).clip(0, len(steps) - 1)]
    return bool(steps.size and np.mean(steps > _RAMP_STEP) >= 0.5)


def _steps(table: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(table.astype(int), axis=0)).max(1, initial=0)


def to_light(page: Page, colour: bool = False) -> np.ndarray:
    """Return a page laid over white, which is 1, as (1, H, W) grey or (3, H, W) RGB in float32."""
    page = without_inks(page)
    planes = np.empty((3 if colour else 1, *page.pixels.shape[:2]), np.float32)
    for rows in page.strips():
        values = page.pixels[rows].astype(np.float64) / page.unit
        values = values[..., :3] if page.colours == "rgb" else values
        if colour and values.shape[2] == 3:
            light = np.moveaxis(values, 2, 0)
        else:
            light = values @ LUMA if page.colours == "rgb" else values.mean(axis=2)
        if page.opacity is not None:
            cover = page.opacity[rows] / page.white
            light = cover * light + (1 - cover)
        if not np.isfinite(light).all():
            raise ValueError("it holds NaN or infinite values")
        if np.abs(light).max() > np.finfo(np.float32).max:
            raise ValueError("it holds values too large for float32")
        planes[:, rows] = light
    return planes
