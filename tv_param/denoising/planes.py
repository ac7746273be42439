"""The part of a page that is denoised, as a tensor, and the way back."""

import numpy as np
import torch
from torch import Tensor

from tv_param.files.page import Page, quantise


class Planes:
    """The channels that carry information in one page, or in the pages of one volume.

    Grey stored as RGB is one channel, because its three copies share their noise. A constant
    channel is left out, because it has none. Either would mislead an estimate of the noise.
    """

    def __init__(self, pages: list[Page]) -> None:
        if len({(page.pixels.shape, page.pixels.dtype, page.unit) for page in pages}) > 1:
            raise ValueError("its pages differ in size or type, so they are not a volume")
        self._pages = pages
        channels = range(pages[0].pixels.shape[2])
        self._varying = [channel for channel in channels if self._varies(channel)] or [0]
        first, *others = self._varying
        repeated = all(
            np.array_equal(page.pixels[..., first], page.pixels[..., channel])
            for page in pages
            for channel in others
        )
        self._distinct = [first] if repeated else self._varying

    def _varies(self, channel: int) -> bool:
        corner = self._pages[0].pixels[0, 0, channel]
        return any((page.pixels[..., channel] != corner).any() for page in self._pages)

    def load(self) -> Tensor:
        """Return (1, C, H, W), or (1, C, D, H, W) for several pages, in units where white is 1.

        The result is float32, unless the stored type has more digits than that. The pages'
        own values are void from here until :meth:`store`.
        """
        first = self._pages[0]
        shape = (len(self._distinct), len(self._pages), *first.pixels.shape[:2])
        values = np.empty(shape, np.promote_types(first.pixels.dtype, np.float32))
        for depth, page in enumerate(self._pages):
            for plane, channel in zip(values[:, depth], self._distinct, strict=True):
                plane[...] = page.pixels[..., channel]
            if len(self._varying) == page.pixels.shape[2]:
                # All of it will be overwritten, and untouched memory is free during the solve.
                page.pixels = np.empty_like(page.pixels)
        values /= first.unit
        return torch.from_numpy(values).unsqueeze(0).squeeze(2)

    def store(self, result: Tensor) -> None:
        """Overwrite the pages with a tensor of the shape that :meth:`load` returned."""
        shape = (len(self._distinct), len(self._pages), *result.shape[-2:])
        values = result.cpu().numpy().reshape(shape)
        for depth, page in enumerate(self._pages):
            bits = page.significant_bits or page.bits
            for rows in page.strips():
                strip = quantise(values[:, depth, rows] * page.unit, page.pixels.dtype, bits)
                page.pixels[rows, :, self._varying] = np.moveaxis(strip, 0, -1)
