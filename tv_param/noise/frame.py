"""The planes in which the noise of several channels is measured and removed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.devices import upload
from tv_param.interop import without_autocast
from tv_param.noise.cells import SIDE, octave_powers, scatter
from tv_param.noise.white import cosine_basis
from tv_param.repeatable import median

#: The choice of basis is clear from few cells.
_CELLS = 150
#: Keeps the logarithm of a blank cell's power finite, for values up to 1.
_BLANK_POWER = 1e-16
#: Beyond this ratio of two channels' noise, what is left of the greater would exceed the lesser.
_MOST_UNEQUAL = 2.5


class ColourFrame(NamedTuple):
    """``channels = centre + unit · basisᵀ planes``, with an orthogonal basis for each sample."""

    centre: Tensor  # (B, C)
    unit: Tensor  # (B,), positive
    basis: Tensor  # (B, C, C)
    rotated: Tensor  # (B,): brightness and colour differences, or else the channels themselves

    @classmethod
    def about(cls, batch: Tensor) -> "ColourFrame":
        """Brightness and colour differences about the means of ``(B, C, ...)``, in its units."""
        basis = cosine_basis(batch.shape[1], batch).expand(batch.shape[0], -1, -1)
        unit = batch.new_ones(batch.shape[0])
        return cls(centre=batch.flatten(2).mean(2), unit=unit, basis=basis, rotated=unit > 0)

    def repeated(self, count: int) -> "ColourFrame":
        """The frame of one sample, for so many."""
        return ColourFrame._make(x.expand(count, *x.shape[1:]) for x in self)

    def scaled(self, batch: Tensor) -> Tensor:
        """``(B, C, ...)`` channels about their centres and in the unit, as ``(B, C, values)``."""
        return (batch.flatten(2) - self.centre[..., None]) / self.unit[:, None, None]

    def to_planes(self, batch: Tensor) -> Tensor:
        """``(B, C, ...)`` channels as planes of that shape."""
        values = self.scaled(batch)
        if values.shape[1] > 1:
            values = torch.where(self.rotated[:, None, None], _rotated(self.basis, values), values)
        return values.view(batch.shape)

    def to_channels(self, change: Tensor) -> Tensor:
        """A change of the planes as a change of the channels."""
        mixing = self.basis.mT * self.unit[:, None, None]
        return _mix(mixing, change.to(mixing).flatten(2)).view(change.shape)

    def brightness(self, planes: Tensor) -> Tensor:
        """What each plane's noise grows with."""
        if planes.shape[1] == 1:
            return planes
        rotated = self.rotated.view(-1, *[1] * (planes.ndim - 1))
        return torch.where(rotated, planes[:, :1], planes)


def _rotated(basis: Tensor, values: Tensor) -> Tensor:
    """Taken from differences, so that grey stored as colour has exactly no colour."""
    turned = _mix(basis, values - values[:, :1])
    turned[:, :1].add_(values[:, :1], alpha=values.shape[1] ** 0.5)
    return turned


def _mix(matrix: Tensor, values: Tensor) -> Tensor:
    with without_autocast(values):
        return matrix @ values


def choose_frame(cells: Tensor, rotate: bool | None = None) -> ColourFrame:
    """The frame that centres and scales ``(B, C, N, h, w)`` cells, and rotates their channels.

    With ``rotate=None``, a sample is rotated if its detail is then sparser. That holds for a
    photograph, and not for unrelated stains or for bands whose noise differs much.
    """
    cells = cells.detach()
    samples, channels, count = cells.shape[:3]
    values = cells.flatten(2)
    # The centre of a constant channel is then exactly its value.
    centre = values[..., 0] + (values - values[..., :1]).mean(2)
    unit = (values - centre[..., None]).abs().amax((1, 2))
    never = cells.new_zeros(samples, dtype=torch.bool)
    identity = torch.eye(channels, dtype=cells.dtype, device=cells.device).expand(samples, -1, -1)
    plain = ColourFrame(
        centre=centre, unit=unit.masked_fill(unit == 0, 1), basis=identity, rotated=never
    )
    if channels == 1 or rotate is False:
        return plain
    basis = cosine_basis(channels, torch.empty(0, dtype=cells.dtype, device="cpu"))
    basis = upload(basis, cells.device).expand_as(identity)
    if rotate or min(cells.shape[3:]) < SIDE:
        return plain._replace(basis=basis, rotated=~never)
    chosen = upload(scatter(torch.arange(_CELLS, device="cpu"), count), cells.device)
    pays = _rotation_pays(plain, cells[:, :, chosen], basis)
    return plain._replace(basis=torch.where(pays[:, None, None], basis, identity), rotated=pays)


def _rotation_pays(frame: ColourFrame, cells: Tensor, basis: Tensor) -> Tensor:
    """The sum of the logarithms of the cells' powers is the cost of coding the detail."""
    values = frame.scaled(cells)
    both = torch.stack([values, _rotated(basis, values)]).unflatten(3, cells.shape[2:])
    plain, rotated = octave_powers(both)[..., :3].add(_BLANK_POWER).log()
    # Most of the finest detail is noise.
    quietest, noisiest = median(plain[..., 0], 2).aminmax(dim=1)
    alike = noisiest - quietest < 2 * math.log(_MOST_UNEQUAL)
    return alike & ((rotated - plain).sum((1, 2, 3)) < 0)
