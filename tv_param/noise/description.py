"""A description of noise by scale, brightness and place, and its fit to measured cells."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.noise.cells import SCALES, Cells

BRIGHTNESS_KNOTS = 6
PLACE_KNOTS = 4
#: The growth with brightness is continued to this many times the span of the cells' means.
_BRIGHTEST = 4.0
#: No pixel's noise is taken to be further than e to this power from the plane's.
_LARGEST_LOG_GAIN = 3.0

#: A direction counts from the first size on, which chance and texture stay below, to the second.
_LEAST, _MOST = 0.2, 0.9
#: The power of the steps' ratio that scales each octave, for straight streaks and for slanted ones.
#: Set on photographs.
_POWERS = (0.05, 0.1, 0.0, 0.0), (0.0, -0.1, -0.15, -0.15)

#: The start and the stop of a part of an image, down and across, where the image spans 0 to 1.
Window = tuple[tuple[float, float], tuple[float, float]]


class Noise(NamedTuple):
    """The noise of P planes: ``σ(scale, pixel) = levels[scale] · gain(brightness, place)``.

    ``log gain`` is a curve over the brightness plus a smooth field over the image.

    Attributes:
        levels: ``(P, 4)``: the RMS cosine coefficient for detail of 1, 2, 4 and 8 pixels, in the
            plane's units. White noise has its σ four times; correlated noise has rising values.
        darkest: ``(P,)``, the brightness at which the curve starts.
        span: ``(P,)``, the brightness that it covers.
        curve: ``(P, 7)``, its coefficients.
        field: ``(P, 4, 4)``, the field at evenly spaced points, from corner to corner.
        direction: ``(P, 2)``: how much faster the noise changes down than across, and along one
            diagonal than the other, each as a share of their sum. It is zero without streaks.
    """

    levels: Tensor
    darkest: Tensor
    span: Tensor
    curve: Tensor
    field: Tensor
    direction: Tensor

    @classmethod
    def white(cls, sigma: Tensor) -> Self:
        """White noise of one level in each plane, for ``(P,)`` values of σ."""
        zeros = sigma.new_zeros(len(sigma), BRIGHTNESS_KNOTS + 1 + PLACE_KNOTS**2)
        curve, field = _split(zeros)
        levels = sigma[:, None].expand(-1, SCALES)
        return cls(levels, zeros[:, 0], zeros[:, 0] + 1, curve, field, zeros[:, :2])

    @classmethod
    def through(cls, levels: Tensor, darkest: Tensor, span: Tensor, logs: Tensor) -> Self:
        """With the curve that comes closest to ``(P, N)`` log gains, even over the span."""
        position = torch.linspace(0, 1, logs.shape[1]).to(logs)
        basis = torch.cat([_growth(position)[:, None], _hats(position, BRIGHTNESS_KNOTS)], 1)
        field = logs.new_zeros(len(logs), PLACE_KNOTS, PLACE_KNOTS)
        return cls(levels, darkest, span, logs @ torch.linalg.pinv(basis).T, field, field[:, 0, :2])

    @property
    def sigma(self) -> Tensor:
        """``(P,)``: the noise's RMS where the gain is 1, which is a typical pixel."""
        shares = [3 / 4 ** (k + 1) for k in range(SCALES - 1)] + [1 / 4 ** (SCALES - 1)]
        unit = self.levels.detach().amax(1).clamp_min(torch.finfo(self.levels.dtype).tiny)
        weighted = self.levels / unit[:, None] * self.levels.new_tensor(shares).sqrt()
        return unit * torch.linalg.vector_norm(weighted, dim=1)

    @property
    def felt(self) -> Tensor:
        """``(P, 4)``: the levels of noise without direction that needs as strong a weight.

        Streaks along rows or columns gather an octave's power into few frequencies, and those set
        the weight. Slanted ones spread it over many, and need less.
        """
        size = self.direction[..., None].abs().clamp(_LEAST, _MOST)
        ratio = (1 + size) / (1 - size) * (1 - _LEAST) / (1 + _LEAST)
        powers = self.levels.new_tensor(_POWERS)
        straight, slanted = (ratio.where(size > 1.001 * _LEAST, 1) ** powers).unbind(1)
        return self.levels * straight * slanted

    def scaled(self, factor: Tensor) -> "Noise":
        """The noise of the planes after they are multiplied by ``(P,)`` factors."""
        return Noise(
            self.levels * factor[:, None], self.darkest * factor, self.span * factor, *self[3:]
        )

    def gain(self, brightness: Tensor, window: Window = ((0, 1), (0, 1))) -> Tensor:
        """The gain at each pixel of ``(P, D, h, w)``, which covers ``window`` at any resolution."""
        position = (brightness.flatten(1) - self.darkest[:, None]) / self.span[:, None]
        logs = self.curve[:, :1] * _growth(position)
        along = position.clamp(0, 1) * (BRIGHTNESS_KNOTS - 1)
        knot = along.detach().long().clamp(0, BRIGHTNESS_KNOTS - 2)
        before, after = self.curve.gather(1, knot + 1), self.curve.gather(1, knot + 2)
        rows, columns = (
            _hats(start + (torch.arange(size).to(logs) + 0.5) * (stop - start) / size, PLACE_KNOTS)
            for size, (start, stop) in zip(brightness.shape[2:], window, strict=True)
        )
        logs = (logs + before.lerp(after, along - knot)).view(brightness.shape)
        logs = logs + (rows @ self.field @ columns.T)[:, None]
        return logs.clamp(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN).exp()


class Regression:
    """Fits ``log σ`` of cells by weighted least squares, with a ridge on the curve and field."""

    def __init__(self, cells: Cells) -> None:
        usable = cells.usable > 0
        usable = usable | ~usable.any(1, keepdim=True)
        self.darkest = cells.brightness.masked_fill(~usable, torch.inf).amin(1)
        span = cells.brightness.masked_fill(~usable, -torch.inf).amax(1) - self.darkest
        self.span = span.masked_fill(span == 0, 1)
        position = (cells.brightness - self.darkest[:, None]) / self.span[:, None]
        rows, columns = _hats(cells.places, PLACE_KNOTS).unbind(2)
        field = (rows[..., None] * columns[..., None, :]).flatten(2)
        curve = _hats(position, BRIGHTNESS_KNOTS)
        self.basis = torch.cat([_growth(position)[..., None], curve, field], 2)
        self.typical = cells.usable / cells.usable.sum(1, keepdim=True).clamp_min(1e-30)

    def fit(self, logs: Tensor, weights: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For ``(P, N, SCALES)`` logs, ``(P, N)`` weights that sum to 1 and ``(P, 3)`` ridges.

        Returns the log levels, the coefficients of the log gain, and the fitted logs.
        """
        row = weights[:, None]
        centred = self.basis - row @ self.basis
        sizes = 1, BRIGHTNESS_KNOTS, PLACE_KNOTS**2
        diagonal = torch.cat([ridges[:, [k]].expand(-1, n) for k, n in enumerate(sizes)], 1)
        normal = centred.mT * row
        means = row @ logs
        # The finest two scales have nearly all of a cell's coefficients.
        target = (logs - means)[..., :2].mean(2, keepdim=True)
        coefficients = torch.linalg.solve_ex(
            normal @ centred + diagonal.diag_embed(), normal @ target
        )[0]
        fitted = means + centred @ coefficients
        # The hats sum to one, so the field can take up the constant that centres the gain.
        shift = self.typical[:, None] @ self.basis @ coefficients
        count = 1 + BRIGHTNESS_KNOTS
        centring = torch.cat([coefficients[:, :count], coefficients[:, count:] - shift], 1)
        return (self.typical[:, None] @ fitted)[:, 0], centring[..., 0], fitted

    def noise(self, levels: Tensor, coefficients: Tensor) -> Noise:
        return Noise(levels, self.darkest, self.span, *_split(coefficients), 0 * levels[:, :2])


def _split(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    curve, field = coefficients.split([1 + BRIGHTNESS_KNOTS, PLACE_KNOTS**2], 1)
    return curve, field.unflatten(1, (PLACE_KNOTS, PLACE_KNOTS))


def _growth(position: Tensor) -> Tensor:
    """Photon noise is close to a multiple of this."""
    return (8 * position.clamp(-0.03, _BRIGHTEST)).log1p() / math.log(9)


def _hats(position: Tensor, count: int) -> Tensor:
    """Weights of linear interpolation between ``count`` knots from 0 to 1, on a new last axis."""
    knots = torch.arange(count).to(position)
    return (1 - (position.clamp(0, 1)[..., None] * (count - 1) - knots).abs()).clamp_min(0)


def local_mean(planes: Tensor) -> Tensor:
    """The mean of each pixel's 3×3 neighbourhood within ``(..., h, w)``. Pooling is far slower."""
    padded = functional.pad(planes, [1] * 4)
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    down, across = (
        3 - (torch.arange(size) == 0).to(planes) - (torch.arange(size) == size - 1).to(planes)
        for size in planes.shape[-2:]
    )
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / (down[:, None] * across)


def direction_of(down: Tensor, across: Tensor, falling: Tensor, rising: Tensor) -> Tensor:
    """A ``Noise.direction``, on a new last axis, from the variances of steps in four ways."""
    pairs = (down, across), (falling, rising)
    return torch.stack([(x - y) / (x + y).clamp_min(1e-30) for x, y in pairs], -1)
