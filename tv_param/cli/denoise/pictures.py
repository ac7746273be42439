"""Split the content of a file into separate problems, and denoise each in place."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tv_param.denoising.denoiser import SolvedBlock, SolveTile, TileDenoiser
from tv_param.denoising.hints import alike, middle_frames
from tv_param.denoising.missing import step_aside
from tv_param.denoising.report import Outcome
from tv_param.denoising.tiles.layout import Block, ChannelPlace, Storage
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import UNNAMED, Picture, Stack
from tv_param.files.scratch import Scratch, copy, release
from tv_param.pipeline.grid import Box

_AXIS_NAMES = {"T": "time", "C": "channel"}
#: Headers round their steps, so those within this ratio are even.
_EVEN = 1.001


class FrameSource(NamedTuple):
    """Some channels of one page, or of the pages of one volume."""

    pages: list[int]
    channels: slice


class Part(NamedTuple):
    """What is denoised together: one frame, or several that show one scene."""

    frames: list[FrameSource]
    label: str  # Tells it from the file's other parts, if there are any.
    spacing: Sequence[float] | None  # Along Z, Y and X.
    trusted: bool  # Whether the user gave that, and not the file.
    storage: Storage
    place: ChannelPlace  # Among the channels of all pages along C.
    alone: bool = True  # Whether the file has no other part.


class Results(NamedTuple):
    """A part's ``SolvedBlock``, as ``(frames, depth, H, W, C)``."""

    image: np.ndarray
    explained: np.ndarray | None = None


def split(
    picture: Picture, volume: bool, spacing: Sequence[float] | None = None, joint: str = ""
) -> list[Part]:
    """Only the colours of a pixel go together, and with ``volume`` the pages along depth.

    So do the pages, or for C the bands, along the axes that ``joint`` names. A given ``spacing``
    takes the place of the file's. Pages of labels are in no part.
    """
    pages, parts = picture.pages, []
    steps = {k: _steps(stack) for stack in picture.stacks for k in stack.index.flat}
    along_c = _places_along_c(picture)
    runs = [([f"page {number + 1}"], np.array([[number]]), False) for number in range(len(pages))]
    if volume or joint:
        runs = [
            ([f"image {number}"] * (len(picture.stacks) > 1) + names, *run)
            for number, stack in enumerate(picture.stacks, 1)
            for names, *run in _runs(stack, pages[stack.index.flat[0]], volume, joint)
        ]
    for names, run, by_band in runs:
        first, own = pages[run[0, 0]], [pages[k] for k in run.flat]
        if any(page.labels for page in own):
            continue
        if len({(page.pixels.shape, page.pixels.dtype, page.unit) for page in own}) > 1:
            what = "the frames of one scene" if len(run) > 1 else "a volume"
            raise ValueError(f"its pages differ in size or type, so they are not {what}")
        dtype = first.pixels.dtype
        storage = Storage(
            dtype=dtype,
            result=dtype,
            white=first.unit,
            bits=first.significant_bits or first.bits,
        )
        groups = [[group] for group in first.channel_groups()]
        if by_band:
            groups = [[slice(band, band + 1) for band in range(first.pixels.shape[2])]]
        for group in groups:
            band = f"band {group[0].stop}" if group[0].stop - group[0].start == 1 else "colour"
            label = (names if len(runs) > 1 else []) + ([band] if len(groups) > 1 else [])
            frames = [FrameSource(depth, channels) for channels in group for depth in run.tolist()]
            distances = spacing or steps.get(run[0, 0])
            (page_place, count), bands = along_c.get(run[0, 0], (0, 1)), first.pixels.shape[2]
            parts.append(
                Part(
                    frames=frames,
                    label=", ".join(label),
                    spacing=distances,
                    trusted=bool(spacing),
                    storage=storage,
                    place=ChannelPlace(page_place * bands + group[0].start, count * bands),
                )
            )
    return [part._replace(alone=len(parts) == 1) for part in parts]


def _places_along_c(picture: Picture) -> dict[int, tuple[int, int]]:
    """For each page on an axis of channels, its place there and the length of that axis."""
    places = {}
    for stack in picture.stacks:
        if (axis := stack.axes.find("C")) >= 0:
            for at, page in np.ndenumerate(stack.index):
                places[int(page)] = at[axis], stack.index.shape[axis]
    return places


def _runs(stack: Stack, page: Page, volume: bool, joint: str) -> Iterator[tuple[Any, ...]]:
    """Each one's names, its ``(frames, depth)`` pages, and whether their bands are frames too."""
    axes, has_bands = stack.axes, page.has_bands or (joint == "C" and page.pixels.shape[2] > 1)
    by_band = "C" in joint and has_bands
    # An axis without a name is taken for the one that is asked for, if there is no doubt which.
    absent = [name for name in joint if name not in axes and (name != "C" or not by_band)]
    if absent and (len(absent), axes.count(UNNAMED)) == (1, 1):
        axes = axes.replace(UNNAMED, absent.pop())
    if absent and axes:
        raise ValueError(
            f"joint (--joint) names {absent[0]}, which is not among its axes, {axes}YX"
        )
    frames = sorted(
        (axes.index(name) for name in set(joint) & set(axes)), key=lambda k: (axes[k] == "T", k)
    )
    index = np.moveaxis(stack.index, frames, range(len(frames)))
    index = index.reshape(-1, *index.shape[len(frames) :])
    others = "".join(name for k, name in enumerate(axes) if k not in frames)
    # The first frame's pages stand for those of all.
    places = Stack(others, np.arange(index[0].size).reshape(index.shape[1:]))
    singles = (
        (dict(zip(others, at, strict=True)), [places.index[at]])
        for at in np.ndindex(index.shape[1:])
    )
    for place, run in places.volumes() if volume else singles:
        names = [f"{_AXIS_NAMES.get(axis, axis)} {at + 1}" for axis, at in place.items()]
        yield names, index.reshape(len(index), -1)[:, run], by_band


def as_floats(picture: Picture, parts: list[Part]) -> list[Part]:
    """Turn the pages of integers into floats of the same numbers, and the parts' results too."""
    for page in in_turn(picture.pages):
        if page.pixels.dtype.kind != "f" and not page.labels:
            page.make_floats(picture.scratch)
    kinds = (picture.pages[part.frames[0].pages[0]].pixels.dtype for part in parts)
    return [
        x._replace(storage=x.storage._replace(result=kind))
        for x, kind in zip(parts, kinds, strict=True)
    ]


def joint_remarks(picture: Picture, parts: list[Part], joint: str) -> list[str]:
    """Whether pages that are denoised one by one would gain from each other."""
    if joint:
        single = parts and all(len(part.frames) == 1 for part in parts)
        return ["--joint has no effect, as it has only one frame"] if single else []
    stack, first = picture.stacks[0], picture.pages[0]
    for name in "T" + UNNAMED + "C":
        if name in stack.axes and len(parts[0].frames[0].pages) == 1:
            along = np.moveaxis(stack.index, stack.axes.index(name), -1)
            numbers = along[(0,) * (along.ndim - 1)][middle_frames(along.shape[-1])]
            frames = [picture.pages[k].pixels[..., 0] for k in numbers]
        elif name == "C" and first.has_bands:
            frames = [first.pixels[..., k] for k in middle_frames(first.pixels.shape[2])]
        else:
            continue
        if alike(frames):
            what, letter = ("bands", "C") if name == "C" else ("frames", "T")
            return [f"its {what} look alike, and --joint {letter} would denoise them together"]
    return []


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
    denoiser: TileDenoiser,
    picture: Picture,
    part: Part,
    on_tile: Callable[[FrameSource, Box, np.ndarray], None],
    on_done: Callable[[Outcome, Results], None],
    solve: SolveTile,
) -> Outcome:
    """Replace the pixels of one part. ``on_tile`` gets each frame's finished boxes and weights.

    ``on_done`` gets the results while the pages still hold the input.
    """
    planes = [[picture.pages[k].pixels[..., x.channels] for k in x.pages] for x in part.frames]
    (height, width, channels), storage = planes[0][0].shape, part.storage
    shape = len(planes), len(planes[0]), height, width
    layout = denoiser.lay_out(
        (channels, *shape),
        storage,
        part.spacing,
        trusted=part.trusted,
        has_frames=True,
        alone=part.alone,
        place=part.place,
    )
    # Later tiles still need the noisy pixels that they overlap.
    scratch = Scratch(picture.scratch.folder)
    results = Results(scratch.zeros((*shape, channels), storage.result))

    def read(box: Box) -> Block:
        values = np.empty((channels, *(span.stop - span.start for span in box)), storage.dtype)
        valid = None
        for at in np.ndindex(values.shape[1:3]):
            frame, depth = box[0].start + at[0], box[1].start + at[1]
            copy(planes[frame][depth][box[2:]], np.moveaxis(values[:, *at], 0, -1))
            page = picture.pages[part.frames[frame].pages[depth]]
            if page.may_lack_data:
                valid = np.ones(values.shape, bool) if valid is None else valid
                present = page.present(box[2:], part.frames[frame].channels)
                valid[:, *at] = np.moveaxis(present, -1, 0)
        return Block(values, valid)

    def write(box: Box, solved: SolvedBlock) -> None:
        nonlocal results
        for at in np.ndindex(solved.image.shape[1:3]):
            source, depth = part.frames[box[0].start + at[0]], box[1].start + at[1]
            page = picture.pages[source.pages[depth]]
            for place, value in page.marks(source.channels).items():
                noisy = page.pixels[*box[2:], source.channels][..., place]
                step_aside(solved.image[place, *at], noisy, value)
                release(noisy)
        if solved.explained is not None and results.explained is None:
            explained = scratch.zeros(results.image.shape, solved.explained.dtype)
            results = results._replace(explained=explained)
        for block, whole in (solved.image, results.image), (solved.explained, results.explained):
            if block is not None and whole is not None:
                for at in np.ndindex(block.shape[1:3]):
                    copy(np.moveaxis(block[:, *at], 0, -1), whole[box][at])
        for frame, own in zip(part.frames[box[0]], solved.alpha, strict=True):
            on_tile(frame, box[1:], own)

    outcome = denoiser.run(read, write, layout, solve)
    on_done(outcome, results)
    for frame, depth in np.ndindex(shape[:2]):
        copy(results.image[frame, depth], planes[frame][depth])
    return outcome
