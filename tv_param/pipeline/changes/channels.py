"""Channels rotated into planes, and channels solved apart."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from tv_param.noise.frame import ColourFrame
from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised, side_by_side
from tv_param.rof.operators import per_sample, safe_root


class Rotation:
    """To the planes of a frame. It is orthogonal, so it keeps white noise and the error's norm."""

    def __init__(self, frame: ColourFrame, values: Tensor) -> None:
        self.frame, self.planes = frame, frame.to_planes(values)

    def there(self, tile: Tile) -> list[Tile]:
        valid = None if tile.valid is None else tile.valid.any(1, keepdim=True)
        ranges = None if tile.ranges is None else tile.ranges / self.frame.unit
        gain = tile.gain
        if gain is not None and gain.shape[1] > 1:  # The channels' variances add up in each plane.
            gain = safe_root(self.frame.basis.square() @ gain.flatten(2).square()).view(gain.shape)
        return [tile._replace(values=self.planes, valid=valid, ranges=ranges, gain=gain)]

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        (result,), unit = results, self.frame.unit
        # From the change, so that what no solve changes comes back exactly.
        image = self.frame.to_channels(result.image - self.planes).add_(tile.values)
        largest = tile.values.detach().flatten(1).abs().amax(1)
        error = (unit * result.error).add(largest, alpha=torch.finfo(image.dtype).eps / 2)
        alpha = result.alpha * per_sample(unit, result.alpha)
        return result._replace(image=image, alpha=alpha, error=error)


class Apart:
    """Each channel by itself, under a weight of its own."""

    def there(self, tile: Tile) -> Iterator[Tile]:
        for channel in range(tile.values.shape[1]):
            yield tile.cut(partial(_channel, channel), partial(_channel, channel))

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        image, alpha = torch.cat([x.image for x in results], 1), [x.alpha for x in results]
        return side_by_side(image, torch.cat(alpha, 1), results)


def _channel(number: int, batch: Tensor) -> Tensor:
    return batch[:, number : number + 1]
