"""The change of variables from an image's channels to planes that are denoised one by one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.noise.cells import SIDE, cut_cells, octave_powers
from tv_param.noise.white import cosine_basis

#: The choice of basis is clear from few cells.
_CELLS = 150
#: Keeps the logarithm of a blank cell's power finite, for values up to 1.
_BLANK_POWER = 1e-16
#: Beyond this ratio of two channels' noise, what is left of the greater would exceed the lesser.
_MOST_UNEQUAL = 2.5


class Planes(NamedTuple):
    """``channels = mean + unit · basisᵀ values``, with an orthogonal basis for each sample."""

    values: Tensor  # (B, C, H, W), at most √C in size
    unit: Tensor  # (B,)
    basis: Tensor  # (B, C, C)
    rotated: Tensor  # (B,): brightness and colour differences, or else the channels themselves

    @property
    def brightness(self) -> Tensor:
        """``(B, C, H, W)``: what each plane's noise grows with."""
        return torch.where(self.rotated[:, None, None, None], self.values[:, :1], self.values)

    def to_channels(self, change: Tensor) -> Tensor:
        """A change of the planes as a change of the channels."""
        mixing = self.basis.mT * self.unit[:, None, None]
        return (mixing @ change.to(mixing).flatten(2)).view(change.shape)


def to_planes(batch: Tensor, rotate: bool | None = None) -> Planes:
    """Centre and scale a ``(B, C, H, W)`` batch, and rotate its channels.

    With ``rotate=None``, a sample is rotated if its detail is then sparser. That holds for a
    photograph, and not for unrelated stains or for bands whose noise differs much.
    """
    samples, channels = batch.shape[:2]
    # Without its first pixel, the mean of a constant channel is exactly zero.
    centred = batch - batch[..., :1, :1]
    centred = centred - centred.mean((2, 3), keepdim=True)
    unit = centred.detach().abs().amax((1, 2, 3))
    unit = unit.masked_fill(unit == 0, 1)
    values = centred / unit[:, None, None, None]
    identity = torch.eye(channels).to(batch).expand(samples, -1, -1)
    rotated = batch.new_full((samples,), channels > 1 and rotate is not False, dtype=torch.bool)
    if channels == 1 or rotate is False:
        return Planes(values, unit, identity, rotated)

    basis = cosine_basis(channels, batch)
    # Taken from differences, so that grey stored as colour has exactly no colour.
    turned = (basis @ (values - values[:, :1]).flatten(2)).view(values.shape)
    turned = torch.cat([turned[:, :1] + channels**0.5 * values[:, :1], turned[:, 1:]], 1)
    if rotate is None and min(batch.shape[2:]) >= SIDE:
        rotated = _rotation_pays(values, turned)
    return Planes(
        torch.where(rotated[:, None, None, None], turned, values),
        unit,
        torch.where(rotated[:, None, None], basis, identity),
        rotated,
    )


def _rotation_pays(values: Tensor, turned: Tensor) -> Tensor:
    """The sum of the logarithms of the cells' powers is the cost of coding the detail."""
    plain, rotated = (
        octave_powers(cut_cells(x.detach().flatten(0, 1), _CELLS))
        .flatten(1, 2)[..., :3]
        .add(_BLANK_POWER)
        .log()
        .unflatten(0, x.shape[:2])
        for x in (values, turned)
    )
    # Most of the finest detail is noise.
    quietest, noisiest = (plain[..., 0].median(2).values / 2).aminmax(dim=1)
    alike = noisiest - quietest < math.log(_MOST_UNEQUAL)
    return alike & ((rotated - plain).sum((1, 2, 3)) < 0)
