"""What a file holds: arrays with named axes and a spacing, stored as pages, and their metadata."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tv_param.files.page import Page
from tv_param.files.scratch import Scratch

UNNAMED = "Q"
MICROMETRES = {"Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6, "in": 25_400.0}


@dataclass
class Stack:
    """Pages that form one array. Each page adds the axes Y and X, and its samples.

    Attributes:
        axes: A letter for each axis of ``index``: Z for depth, T for time, C for channels, and Q
            where the file does not say. Any other letter is neither of these.
        index: The number of the page at each position.
        spacing: The distance between neighbours along those of Z, Y and X that the file gives.
        unit: The unit of the spacing, if it is one of ``MICROMETRES``.
    """

    axes: str
    index: np.ndarray
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str | None = None

    def __post_init__(self) -> None:
        sizes = self.index.shape
        self.axes = "".join(name for name, size in zip(self.axes, sizes, strict=True) if size > 1)
        self.index = self.index.squeeze()
        self.spacing = {name: step for name, step in self.spacing.items() if 0 < step < np.inf}

    @property
    def is_described(self) -> bool:
        """Whether there is more to know than the order of the pages."""
        return bool(self.spacing or self.axes.strip(UNNAMED))

    def volumes(self) -> Iterator[tuple[dict[str, int], list[int]]]:
        """Yield each run of pages along depth, after its position on the other axes.

        If no axis is named as depth, the one axis without a name is taken for it.
        """
        if "Z" not in self.axes and self.axes.count(UNNAMED) > 1:
            raise ValueError(
                f"it does not say which axis of {self.index.shape} is depth; "
                "save it with named axes, as ImageJ or OME-TIFF"
            )
        depth = self.axes.find("Z" if "Z" in self.axes else UNNAMED)
        runs = self.index[..., None] if depth < 0 else np.moveaxis(self.index, depth, -1)
        others = [name for axis, name in enumerate(self.axes) if axis != depth]
        for place in np.ndindex(runs.shape[:-1]):
            yield dict(zip(others, place, strict=True)), runs[place].tolist()

    def arranged(self, axes: str) -> np.ndarray | None:
        """The index with exactly these axes, or None if it has others."""
        if any(name not in axes or self.axes.count(name) > 1 for name in self.axes):
            return None
        names = self.axes + "".join(name for name in axes if name not in self.axes)
        index = np.expand_dims(self.index, tuple(range(len(self.axes), len(axes))))
        return index.transpose([names.index(name) for name in axes])


@dataclass
class Picture:
    """The content of one file.

    Attributes:
        pages: The full-size images, in the file's order.
        stacks: The arrays that they form. By default, one array with an unnamed axis.
        scaling: The slope and intercept that turn stored values into measurements.
        header: The file's header, for a writer of the same format.
        extras: Names of the metadata that only a writer of the same format keeps.
        dropped: Names of what was in the file and is not here.
        remarks: What else a user should know of how it was read.
        format_name: The format that it was read from.
        made_by: One ASCII line that a writer adds to the file, if its format has a place for it.
        scratch: Where its pages are kept, and where arrays of their size should be.
    """

    pages: list[Page]
    stacks: list[Stack] = field(default_factory=list)
    scaling: tuple[float, float] | None = None
    header: Any = None
    extras: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    format_name: str | None = None
    scratch: Scratch = field(default_factory=Scratch)
    made_by: str | None = None

    def __post_init__(self) -> None:
        self.stacks = self.stacks or [Stack(UNNAMED, np.arange(len(self.pages)))]


def with_loose_pages(stacks: list[Stack], count: int) -> list[Stack]:
    """Add a stack of one page for each of ``count`` pages that is in none."""
    listed = {number for stack in stacks for number in stack.index.flat}
    return stacks + [Stack("", np.array(number)) for number in range(count) if number not in listed]


def in_one_unit(steps: dict[str, tuple[float, str]]) -> tuple[dict[str, float], str | None]:
    """Bring lengths with units to the unit of the first. Those that cannot be are left out."""
    unit = next((unit for _, unit in steps.values()), "")
    scales = MICROMETRES if unit in MICROMETRES else {unit: 1.0}
    spacing = {
        k: x * (scales[own] / scales[unit]) for k, (x, own) in steps.items() if own in scales
    }
    return spacing, unit if unit in MICROMETRES else None
