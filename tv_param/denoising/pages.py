"""Denoise the pages of a file."""

import numpy as np

from tv_param.denoising.denoiser import Denoiser
from tv_param.denoising.report import Outcome
from tv_param.files.page import Page


def denoise_pages(denoiser: Denoiser, pages: list[Page]) -> Outcome:
    """Replace the pixels of one page, or of several as one volume."""
    if len({(page.pixels.shape, page.pixels.dtype, page.unit) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they are not a volume")
    first = pages[0]
    stack = np.stack([page.pixels for page in pages]) if len(pages) > 1 else first.pixels[None]
    valid = None if first.no_data is None else np.moveaxis(~_equals(stack, first.no_data), -1, 0)
    result = np.empty(stack.shape, stack.dtype)
    values, out = np.moveaxis(stack, -1, 0), np.moveaxis(result, -1, 0)
    outcome = denoiser.run(values, valid, out, first.unit, first.significant_bits or first.bits)
    if first.no_data is not None:
        # A result that lands on that value would count as missing, so it steps towards its input.
        landed = _equals(result, first.no_data) & (result != stack)
        value, origin = result[landed], stack[landed]
        if result.dtype.kind == "f":
            result[landed] = np.nextafter(value, origin)
        else:
            result[landed] = value + (origin > value) - (origin < value)
    for page, pixels in zip(pages, result, strict=True):
        page.pixels = pixels
    return outcome


def _equals(values: np.ndarray, number: float) -> np.ndarray:
    """A Python number is rounded to the values' type, as the file's writer rounded it."""
    with np.errstate(over="ignore"):
        return values == number
