"""The picture of the weights that ``--alpha-map`` saves."""

import numpy as np

from tv_param.cli.denoise.pictures import FrameSource
from tv_param.files.formats import Format
from tv_param.files.page import Page, quantise
from tv_param.files.picture import Picture
from tv_param.files.scratch import copy
from tv_param.files.writer import check_fit
from tv_param.pipeline.grid import Box


class WeightMap:
    """A page for each page of a picture, with a band for each of its separate solves."""

    def __init__(self, source: Picture, target: Format) -> None:
        self.source, self.target = source, target
        pages = []
        for page in source.pages:
            bands = len(page.channel_groups())
            weights = source.scratch.zeros((*page.pixels.shape[:2], bands), np.float32)
            pages.append(Page(weights, colours="grey" if bands == 1 else "channels"))
        self.weights = Picture(pages)
        if target.name == "NIfTI":  # which is of use only where it lies on its image
            self.weights = Picture(pages, source.stacks, header=source.header)
        if target.depths is None:
            check_fit(self.weights, target)
        elif len(pages) > 1 or pages[0].has_bands:
            size = f"{len(pages)} pages" if len(pages) > 1 else "several bands"
            raise ValueError(f"its map has {size}; name one that ends in .tif")

    def add(self, frame: FrameSource, box: Box, weights: np.ndarray) -> None:
        groups = self.source.pages[frame.pages[0]].channel_groups()
        band = sum(group.stop <= frame.channels.start for group in groups)
        for number, plane in zip(frame.pages[box[0]], weights, strict=True):
            copy(plane, self.weights.pages[number].pixels[box[1], box[2], band])

    def picture(self) -> Picture:
        """The weights themselves, or shades from black at 0 to white at the largest."""
        if self.target.depths is None:
            return self.weights
        (page,) = self.weights.pages
        shades, scale = np.empty(page.pixels.shape, np.uint8), 255 / (page.pixels.max() or 1)
        for rows in page.strips():
            shades[rows] = quantise(page.pixels[rows] * scale, shades.dtype)
        return Picture([Page(shades)])
