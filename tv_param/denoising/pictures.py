"""Split the content of a file into separate problems, and denoise each in place."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tv_param.denoising.denoiser import Denoiser
from tv_param.denoising.report import Outcome
from tv_param.files.page import Page, equals
from tv_param.files.picture import Picture, Stack
from tv_param.files.scratch import Scratch, copy, release
from tv_param.pipeline.grid import Box

_AXIS_NAMES = {"T": "time", "C": "channel"}
#: Headers round their steps, so those within this ratio are even.
_EVEN = 1.001


class Part(NamedTuple):
    """One solve: some channels of one page, or of the pages of one volume."""

    pages: list[int]
    channels: slice
    label: str  # Tells it from the file's other parts, if there are any.
    spacing: Sequence[float] | None  # Along Z, Y and X.
    trusted: bool  # Whether the user gave that, and not the file.


def split(picture: Picture, volume: bool, spacing: Sequence[float] | None = None) -> list[Part]:
    """Only the colours of a pixel go together, and with ``volume`` the pages along depth.

    A given ``spacing`` takes the place of the file's. Pages of labels are in no part.
    """
    pages = picture.pages
    steps = {k: _steps(stack) for stack in picture.stacks for k in stack.index.flat}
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
        if any(pages[k].labels for k in run):
            continue
        if len({(pages[k].pixels.shape, pages[k].pixels.dtype, pages[k].unit) for k in run}) > 1:
            raise ValueError("its pages differ in size or type, so they are not a volume")
        groups = pages[run[0]].channel_groups()
        for group in groups:
            band = f"band {group.stop}" if group.stop - group.start == 1 else "colour"
            label = (names if len(runs) > 1 else []) + ([band] if len(groups) > 1 else [])
            own = spacing or steps.get(run[0])
            parts.append(Part(run, group, ", ".join(label), own, bool(spacing)))
    return parts


def _steps(stack: Stack) -> list[float] | None:
    """A step that the file does not give is taken to be its finest."""
    finest = min(stack.spacing.values(), default=None)
    if finest is None:
        return None
    steps = [stack.spacing.get(name, finest) for name in "ZYX"]
    return [finest if step < _EVEN * finest else step for step in steps]


def volume_remarks(picture: Picture, has_spacing: bool) -> list[str]:
    """Where solving a picture as volumes is not what its user may expect."""
    remarks = []
    for stack in picture.stacks:
        if len(next(stack.volumes())[1]) == 1:
            if len(picture.pages) > 1:
                remarks.append("pages without an axis of depth are denoised one by one")
        elif 0 < len(stack.spacing) < 3 and not has_spacing:
            absent = " and ".join(name for name in "ZYX" if name not in stack.spacing)
            remarks.append(
                f"it gives no spacing along {absent}, so its finest is used; --spacing sets it"
            )
    return list(dict.fromkeys(remarks))


def denoise_part(
    denoiser: Denoiser, picture: Picture, part: Part, on_tile: Callable[[Box, np.ndarray], None]
) -> Outcome:
    """Replace the pixels of one part. ``on_tile`` gets each finished box, and its weights."""
    pages = [picture.pages[number] for number in part.pages]
    first, planes = pages[0], [page.pixels[..., part.channels] for page in pages]
    (height, width, channels), dtype = planes[0].shape, planes[0].dtype
    space = len(pages), height, width
    layout = denoiser.lay_out(space, channels, dtype, part.spacing, part.trusted)
    # Later tiles still need the noisy pixels that they overlap.
    results = Scratch(picture.scratch.folder).zeros((*space, channels), dtype)

    def read(box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        values = np.empty((channels, *(span.stop - span.start for span in box)), dtype)
        for depth, plane in enumerate(planes[box[0]]):
            copy(plane[box[1:]], np.moveaxis(values[:, depth], 0, -1))
        return values, _valid(values, pages[box[0]], box[1:], part.channels)

    def write(box: Box, result: np.ndarray, weights: np.ndarray) -> None:
        if first.no_data is not None:
            _step_aside(result, read(box)[0], first.no_data)
        for pixels, target in zip(np.moveaxis(result, 0, -1), results[box], strict=True):
            copy(pixels, target)
        on_tile(box, weights)

    outcome = denoiser.run(read, write, layout, first.unit, first.significant_bits or first.bits)
    for pixels, plane in zip(results, planes, strict=True):
        copy(pixels, plane)
    return outcome


def _valid(values: np.ndarray, pages: list[Page], area: Box, channels: slice) -> np.ndarray | None:
    """Where ``(C, D, H, W)`` values are neither masked nor the no-data value."""
    no_data = pages[0].no_data
    if no_data is None and all(page.valid is None and page.gaps is None for page in pages):
        return None
    valid = np.ones(values.shape, bool) if no_data is None else ~equals(values, no_data)
    for depth, page in enumerate(pages):
        if page.valid is not None:
            valid[:, depth] &= page.valid[area]
            release(page.valid[area])
        if page.gaps is not None:
            gaps = np.broadcast_to(page.gaps, page.pixels.shape)[*area, channels]
            valid[:, depth] &= ~np.moveaxis(gaps, -1, 0)
            release(page.gaps[area])
    return valid


def _step_aside(result: np.ndarray, noisy: np.ndarray, no_data: float) -> None:
    """A result that lands on that value would count as missing, so it steps towards its input."""
    landed = equals(result, no_data) & (result != noisy)
    value, origin = result[landed], noisy[landed]
    if result.dtype.kind == "f":
        result[landed] = np.nextafter(value, origin)
    else:
        result[landed] = value + (origin > value) - (origin < value)
