"""The picture of the weights that ``--alpha-map`` saves."""

import numpy as np

from tv_param.denoising.pictures import Part
from tv_param.denoising.report import Outcome
from tv_param.files.formats import Format
from tv_param.files.page import Page, quantise
from tv_param.files.picture import Picture
from tv_param.files.writer import check_fit


class WeightMap:
    """A page for each page of a picture, with a band for each of its separate solves."""

    def __init__(self, source: Picture, target: Format) -> None:
        self.source, self.target = source, target
        pages = []
        for page in source.pages:
            bands = len(page.channel_groups())
            weights = np.zeros((*page.pixels.shape[:2], bands), np.float32)
            pages.append(Page(weights, colours="grey" if bands == 1 else "channels"))
        self.weights = Picture(pages)
        if target.name == "NIfTI":  # which is of use only where it lies on its image
            self.weights = Picture(pages, source.stacks, header=source.header)
        if target.depths is None:
            check_fit(self.weights, target)
        elif len(pages) > 1 or pages[0].has_bands:
            size = f"{len(pages)} pages" if len(pages) > 1 else "several bands"
            raise ValueError(f"its map has {size}; name one that ends in .tif")

    def add(self, part: Part, outcome: Outcome) -> None:
        first = self.source.pages[part.pages[0]]
        band = first.channel_groups().index(part.channels)
        weights = outcome.alpha.float().cpu().expand(len(part.pages), *first.pixels.shape[:2])
        for number, plane in zip(part.pages, weights.numpy(), strict=True):
            self.weights.pages[number].pixels[..., band] = plane

    def picture(self) -> Picture:
        """The weights themselves, or shades from black at 0 to white at the largest."""
        if self.target.depths is None:
            return self.weights
        weights = self.weights.pages[0].pixels
        return Picture([Page(quantise(weights * (255 / (weights.max() or 1)), np.dtype(np.uint8)))])
