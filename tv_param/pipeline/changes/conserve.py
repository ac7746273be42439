"""A result that can be measured: each channel keeps its mean, and stays within its range."""

import torch
from torch import Tensor

from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised

#: Newton's steps on a function of few, slight kinks. The second already leaves only rounding.
_STEPS = 3


class Conserve:
    """The nearest image that does so: ``clamp(u + t)``, with one shift t for each channel.

    A projection onto a convex set brings no two images further apart, so the certificate holds.
    """

    def there(self, tile: Tile) -> list[Tile]:
        return [tile]

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        values, image = tile.values.flatten(2), results[0].image.flatten(2)
        low, high = values.amin(2, keepdim=True), values.amax(2, keepdim=True)

        def total(pixels: Tensor) -> Tensor:
            known = pixels if tile.valid is None else pixels * tile.valid.flatten(2)
            return known.sum(2, keepdim=True)

        count = values.shape[2] if tile.valid is None else tile.valid.flatten(2).sum(2, True)
        for _ in range(_STEPS):
            kept = torch.clamp(image, low, high)
            held = total((kept - image).detach().sign_().abs_())
            image = image + total(values - kept) / (count - held).clamp_min(1)
        image = torch.clamp(image, low, high).view(tile.values.shape)
        return Denoised(image, *results[0][1:])
