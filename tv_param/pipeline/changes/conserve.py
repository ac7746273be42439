"""A result that can be measured: each channel keeps its mean, and stays within its range."""

import torch
from torch import Tensor

from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised

#: Newton's steps on a function of few, slight kinks. The second already leaves only rounding.
_STEPS = 3


class Conserve:
    """Changes nothing on the way there, and applies ``conserve`` on the way back."""

    def there(self, tile: Tile) -> list[Tile]:
        return [tile]

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        (result,) = results
        return result._replace(image=conserve(tile.values, result.image, tile.valid))


def conserve(noisy: Tensor, denoised: Tensor, valid: Tensor | None) -> Tensor:
    """The nearest such image to ``denoised``: ``clamp(u + t)``, with a shift t for each channel.

    A projection onto a convex set brings no two images further apart, so the certificate holds.
    """
    values, image = noisy.flatten(2), denoised.flatten(2)
    low, high = values.amin(2, keepdim=True), values.amax(2, keepdim=True)

    def total(pixels: Tensor) -> Tensor:
        known = pixels if valid is None else pixels * valid.flatten(2)
        return known.sum(2, keepdim=True, dtype=image.dtype)

    for _ in range(_STEPS):
        kept = torch.clamp(image, low, high)
        image = image.addcdiv(total(values - kept), total(kept == image).clamp_min(1))
    return torch.clamp(image, low, high).view(noisy.shape)
