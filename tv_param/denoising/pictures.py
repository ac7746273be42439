"""Split the content of a file into separate problems, and denoise each in place."""

from typing import NamedTuple

import numpy as np

from tv_param.denoising.denoiser import Denoiser
from tv_param.denoising.report import Outcome
from tv_param.files.page import Page
from tv_param.files.picture import Picture

_AXIS_NAMES = {"T": "time", "C": "channel"}
#: Voxels count as uneven once their longest side is this many times their shortest.
_UNEVEN = 1.2


class Part(NamedTuple):
    """One solve: some channels of one page, or of the pages of one volume."""

    pages: list[int]
    channels: slice
    label: str  # Tells it from the file's other parts, if there are any.


def split(picture: Picture, volume: bool) -> list[Part]:
    """Only the colours of a pixel go together, and with ``volume`` the pages along depth."""
    pages = picture.pages
    runs = [([f"page {number + 1}"], [number]) for number in range(len(pages))]
    if volume:
        runs = []
        for number, stack in enumerate(picture.stacks, 1):
            image = [f"image {number}"] if len(picture.stacks) > 1 else []
            for place, run in stack.volumes():
                names = [f"{_AXIS_NAMES.get(axis, axis)} {at + 1}" for axis, at in place.items()]
                runs.append((image + names, run))
    parts = []
    for names, run in runs:
        if len({(pages[k].pixels.shape, pages[k].pixels.dtype, pages[k].unit) for k in run}) > 1:
            raise ValueError("its pages differ in size or type, so they are not a volume")
        groups = pages[run[0]].channel_groups()
        for group in groups:
            band = f"band {group.stop}" if group.stop - group.start == 1 else "colour"
            label = (names if len(runs) > 1 else []) + ([band] if len(groups) > 1 else [])
            parts.append(Part(run, group, ", ".join(label)))
    return parts


def volume_remarks(picture: Picture) -> list[str]:
    """Where solving a picture as volumes is not what its user may expect."""
    remarks = []
    for stack in picture.stacks:
        steps = [stack.spacing[name] for name in "ZYX" if name in stack.spacing]
        if len(next(stack.volumes())[1]) == 1:
            if len(picture.pages) > 1:
                remarks.append("pages without an axis of depth are denoised one by one")
        elif len(steps) == 3 and max(steps) >= _UNEVEN * min(steps):
            size = " x ".join(f"{step:.3g}" for step in steps) + f" {stack.unit or 'units'}"
            remarks.append(f"its voxels of {size} (Z, Y, X) are treated as cubes")
    return list(dict.fromkeys(remarks))


def denoise_part(denoiser: Denoiser, picture: Picture, part: Part) -> Outcome:
    """Replace the pixels of one part."""
    pages = [picture.pages[number] for number in part.pages]
    first, planes = pages[0], [page.pixels[..., part.channels] for page in pages]
    stack = np.stack(planes) if len(pages) > 1 else planes[0][None]
    result = np.empty(stack.shape, stack.dtype)
    values, out = np.moveaxis(stack, -1, 0), np.moveaxis(result, -1, 0)
    bits = first.significant_bits or first.bits
    outcome = denoiser.run(values, _valid(values, pages), out, first.unit, bits)
    if first.no_data is not None:
        # A result that lands on that value would count as missing, so it steps towards its input.
        landed = _equals(result, first.no_data) & (result != stack)
        value, origin = result[landed], stack[landed]
        if result.dtype.kind == "f":
            result[landed] = np.nextafter(value, origin)
        else:
            result[landed] = value + (origin > value) - (origin < value)
    for plane, pixels in zip(planes, result, strict=True):
        plane[...] = pixels
    return outcome


def _valid(values: np.ndarray, pages: list[Page]) -> np.ndarray | None:
    """Where ``(C, D, H, W)`` values are neither masked nor the no-data value."""
    no_data = pages[0].no_data
    if no_data is None and all(page.valid is None for page in pages):
        return None
    valid = np.ones(values.shape, bool) if no_data is None else ~_equals(values, no_data)
    for depth, page in enumerate(pages):
        if page.valid is not None:
            valid[:, depth] &= page.valid
    return valid


def _equals(values: np.ndarray, number: float) -> np.ndarray:
    """A Python number is rounded to the values' type, as the file's writer rounded it."""
    with np.errstate(over="ignore"):
        return values == number
