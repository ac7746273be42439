"""A sensor's 2×2 mosaic as four channels of half the size: a permutation, and so orthogonal."""

from collections.abc import Sequence

import numpy as np

from tv_param.pipeline.grid import Box


class Mosaic:
    """The sites of the last two axes, from red to blue. ``pattern`` names them row by row."""

    def __init__(self, pattern: str) -> None:
        if not isinstance(pattern, str) or len(pattern) != 4 or not pattern.isalpha():
            raise ValueError(
                f"mosaic must be four letters for a 2×2 pattern, such as RGGB, not {pattern!r}"
            )
        self.pattern = pattern.upper()
        order = sorted(range(4), key=lambda site: "RGB".find(self.pattern[site]))
        self.sites = [divmod(site, 2) for site in order]

    def check(self, space: Sequence[int], channels: int) -> None:
        if channels != 1 or len(space) != 2 or min(space) < 2:
            raise ValueError(
                f"a mosaic is one 2-D channel, and this has {channels} of size {tuple(space)}"
            )

    def packed(self, values: np.ndarray) -> np.ndarray:
        """``(1, ..., H, W) -> (4, ..., ⌈H/2⌉, ⌈W/2⌉)``. An odd side repeats the site before."""
        odd = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
        even = np.pad(values, odd, "reflect")
        return np.concatenate([even[..., row::2, column::2] for row, column in self.sites])

    def unpacked(self, channels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse. One channel is repeated at all sites."""
        values = np.empty(shape, channels.dtype)
        for number, (row, column) in enumerate(self.sites):
            site = values[0, ..., row::2, column::2]
            site[...] = channels[number % len(channels), ..., : site.shape[-2], : site.shape[-1]]
        return values

    def halved(self, box: Box) -> Box:
        """For one that starts at even places."""
        return *box[:-2], *(slice(x.start // 2, (x.stop + 1) // 2) for x in box[-2:])
