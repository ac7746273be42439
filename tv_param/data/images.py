"""Sets of grey or colour images, for training and evaluation."""

import math
import operator
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.data.pool import PixelPool
from tv_param.data.sources import Entry, Source, open_source
from tv_param.files.colour import to_light
from tv_param.files.picture import Picture
from tv_param.files.reader import NotAnImageError, read_picture
from tv_param.limits import DEFAULT_LIMITS, Limits
from tv_param.text import printable

SourceLike = Source | str | os.PathLike[str]

_SIDE_MULTIPLE = 16


class Skipped(NamedTuple):
    """An image that could not be used, and why."""

    name: str
    cause: str


@dataclass(frozen=True, eq=False, repr=False)
class ImageSet:
    """A sequence of (C, H, W) float32 images, or of volumes, made by :func:`load_images`.

    Attributes:
        names: The path of each image within its source, as printable text.
        skipped: The name and cause of each image of the source that could not be read.
        channels: C, which is 1 for grey and 3 for colour.
        reduce, invert, bits: How they were read.
        spacing: For volumes, the ratios of the spacing that their files give, if any.
    """

    names: list[str]
    skipped: list[Skipped]
    _pool: PixelPool
    _slots: np.ndarray  # Of each image's first channel. The others follow it.
    channels: int = 1
    reduce: float = 1.0
    invert: bool = False
    bits: int | None = None
    spacing: tuple[float, ...] | None = None

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:
        first = self._slots[operator.index(index)]
        planes = [self._pool.image(first + channel) for channel in range(self.channels)]
        return torch.from_numpy(np.stack(planes))

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"ImageSet({len(self)} images, {len(self.skipped)} skipped)"

    @property
    def shapes(self) -> np.ndarray:
        """The (N, 2) heights and widths, after the depths if they are volumes."""
        return self._pool.shapes[self._slots]

    @property
    def spatial_dims(self) -> int:
        return int(self._pool.shapes.shape[1])

    def subset(self, indices: Iterable[int]) -> "ImageSet":
        """Return the images at ``indices``, sharing their pixels with this set."""
        chosen = [operator.index(index) for index in indices]
        return replace(self, names=[self.names[i] for i in chosen], _slots=self._slots[chosen])

    def split(self, fraction: float, seed: int = 0) -> tuple["ImageSet", "ImageSet"]:
        """Return (training, validation), holding out ``fraction`` of the images, at least one."""
        if not 0 < fraction < 1:
            raise ValueError(f"the fraction to hold out must be between 0 and 1, not {fraction}")
        if len(self) < 2:
            raise ValueError(f"holding images out needs at least 2 of them, not {len(self)}")
        held_out = min(max(round(fraction * len(self)), 1), len(self) - 1)
        order = np.random.default_rng(seed).permutation(len(self))
        return self.subset(sorted(order[held_out:])), self.subset(sorted(order[:held_out]))

    def _cut(
        self, images: np.ndarray, rows: np.ndarray, lefts: np.ndarray, size: int
    ) -> np.ndarray:
        """Return (N, C, R, size) values, given N images, (N, R) rows and N first columns."""
        slots = (self._slots[images, None] + np.arange(self.channels)).ravel()
        rows, lefts = rows.repeat(self.channels, 0), lefts.repeat(self.channels, 0)
        patches = self._pool.patches(slots, rows, lefts, size)
        return patches.reshape(len(images), self.channels, *patches.shape[1:])


def load_images(
    source: SourceLike,
    *,
    split: str | None = None,
    reduce: float = 1.0,
    invert: bool = False,
    bits: int | None = None,
    limits: Limits = DEFAULT_LIMITS,
    colour: bool = False,
    volumes: bool = False,
) -> ImageSet:
    """Read every image of a folder, a zip archive or :func:`cartoons`, as grey or as RGB.

    Integer files are scaled to [0, 1], transparent images are laid over white, and each page of
    a file is an image. Unreadable images are listed in ``skipped``.

    Args:
        source: The folder, with its subfolders, or the archive.
        split: "train" or "test" picks that part of the paper's archive or its unpacked folder.
            Any other source is read whole.
        reduce: Divide each side by this, rounding down to a multiple of 16. 1 keeps the size.
        invert: Replace each value x by 1 − x.
        bits: The bits in use in 16-bit files, such as 12, so that their white is 1.
        limits: The largest files and archive to accept.
        colour: Give every image three channels. A grey one is repeated in them.
        volumes: Read each stack of pages as one volume.

    Example:
        >>> from tv_param.data import cartoons
        >>> training, validation = load_images(cartoons("test")).split(0.1)
        >>> len(training), len(validation), training[0].dtype
        (253, 28, torch.float32)
    """
    if not 1 <= reduce < math.inf:
        raise ValueError(f"reduce must be at least 1, not {reduce}")
    if volumes and reduce != 1:
        raise ValueError("reduce shrinks images, and cannot be used on volumes")
    if bits is not None and not 1 <= bits <= 16:
        raise ValueError(f"bits must be between 1 and 16, not {bits}")
    place = source if isinstance(source, Source) else Source(Path(source))
    is_archive = place.is_archive
    names: list[str] = []
    skipped: list[Skipped] = []
    dark: list[bool] = []
    spacings: list[tuple[float, ...] | None] = []

    def decode(entries: list[Entry]) -> Iterator[np.ndarray]:
        size = 0
        for entry in entries:
            name = printable(entry.name)
            try:
                with entry.open() as stream:
                    picture = read_picture(stream, entry.name, limits, bits)
                pages = picture.pages
                images = [[_reduced(x, reduce) for x in to_light(page, colour)] for page in pages]
                if volumes:
                    images = _as_volumes(picture, images)
                    spacings.append(_spacing_of(picture))
            except NotAnImageError:
                continue
            except (ValueError, OSError) as error:
                skipped.append(Skipped(name, printable(getattr(error, "strerror", "") or error)))
                continue
            dark.extend(page.looks_like_twelve_bits for page in pages)
            if is_archive:
                size += sum(page.pixels.nbytes for page in pages)
                limits.check(size=size, context=f"{place} is too large decoded: ")
            for number, image in enumerate(images, 1):
                names.append(name if len(images) == 1 else f"{name}[{number}]")
                yield from map(_inverted, image) if invert else image

    with open_source(place, limits, split) as entries:
        pool = PixelPool(decode(entries))
    if not names:
        causes = "".join(f"; {name}: {cause}" for name, cause in skipped[:3])
        count = f" ({len(skipped)} skipped{causes})" if skipped else ""
        raise ValueError(f"no usable image in {source}{count}")
    if bits is None and all(dark):
        warnings.warn(
            f"the 16-bit images of {place} stay below 4096 and so are read as nearly black; "
            "for 12-bit data pass bits=12, or --bits 12",
            stacklevel=2,
        )
    channels = 3 if colour else 1
    slots = channels * np.arange(len(names))
    return ImageSet(
        names=names,
        skipped=skipped,
        _pool=pool,
        _slots=slots,
        channels=channels,
        reduce=reduce,
        invert=invert,
        bits=bits,
        spacing=_common_spacing(spacings),
    )


def _as_volumes(picture: Picture, pages: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """From each page's channels, each volume's."""
    runs = [run for stack in picture.stacks for _, run in stack.volumes() if len(run) > 1]
    if not runs:
        raise ValueError("it holds no stack of pages, and so no volume")
    return [[np.stack(x) for x in zip(*(pages[k] for k in run), strict=True)] for run in runs]


def _spacing_of(picture: Picture) -> tuple[float, ...] | None:
    """The ratios of its spacing, if it gives one for all three axes and they differ."""
    steps = [picture.stacks[0].spacing.get(name, 0.0) for name in "ZYX"]
    ratios = tuple(round(step / min(steps), 3) for step in steps) if all(steps) else None
    return None if ratios == (1, 1, 1) else ratios


def _common_spacing(spacings: list[tuple[float, ...] | None]) -> tuple[float, ...] | None:
    if len(counts := Counter(spacings)) > 1:
        warnings.warn(
            f"the volumes' spacings have {len(counts)} different ratios, and a model is fitted to "
            f"one; that is {counts.most_common(1)[0][0] or 'even'} unless spacing (--spacing) says",
            stacklevel=3,
        )
    return counts.most_common(1)[0][0] if counts else None


def _inverted(image: np.ndarray) -> np.ndarray:
    # Subtracting on the scale of 8 bits keeps such images exact, and so compact.
    return (255 - image * 255) / 255


def _reduced(image: np.ndarray, factor: float) -> np.ndarray:
    if factor == 1:
        return image
    # Imported here because torchvision takes a second to load.
    from torchvision.transforms.v2 import InterpolationMode
    from torchvision.transforms.v2.functional import resize

    size = [int(side / factor / _SIDE_MULTIPLE + 1e-9) * _SIDE_MULTIPLE for side in image.shape]
    if 0 in size:
        raise ValueError(f"a side is under {_SIDE_MULTIPLE} pixels once reduced {factor:g} times")
    small = resize(torch.from_numpy(image)[None], size, InterpolationMode.BICUBIC, antialias=True)
    return small[0].numpy().clip(image.min(), image.max())  # bicubic overshoots at edges
