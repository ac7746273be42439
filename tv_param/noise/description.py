"""A description of noise by scale, brightness and place, and its fit to measured cells."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import arange, constant
from tv_param.noise.cells import SCALES, Cells

BRIGHTNESS_KNOTS = 6
PLACE_KNOTS = 4
#: The growth with brightness is continued to this many times the span of the cells' means.
_BRIGHTEST = 4.0
#: No pixel's noise is taken to be further than e to this power from the plane's, unless the
#: brightness spans orders of magnitude.
_LARGEST_LOG_GAIN = 3.0
#: Without a bend, the growth turns from linear to logarithmic at this share of the span.
_KNEE = 1 / 8
#: A bent curve turns where this share of the cells is darker, or so many σ above the darkest.
_DARK_SHARE, _DARK_SIGMAS, _LARGEST_BEND = 0.1, 4.0, 1e7
#: So slight a bend is none but for rounding, and divides nothing by zero.
_STRAIGHT = 1e-9

#: A direction counts from the first size on, which chance and texture stay below, to the second.
_LEAST, _MOST = 0.2, 0.9
#: The power of the steps' ratio that scales each octave, for straight streaks and for slanted ones.
#: Set on photographs.
_POWERS = (0.05, 0.1, 0.0, 0.0), (0.0, -0.1, -0.15, -0.15)

#: The root of each octave's share of the frequencies. The last has all that are coarser too.
_ROOT_SHARES = (*[math.sqrt(3) / 2**k for k in range(1, SCALES)], 2 / 2**SCALES)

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
        curve: ``(P, 1 + K)``, its coefficients: of a logarithm, and of K knots.
        field: ``(P, G, G)``, the field at evenly spaced points, from corner to corner.
        direction: ``(P, 2)``: how much faster the noise changes down than across, and along one
            diagonal than the other, each as a share of their sum. It is zero without streaks.
        bend: ``(P,)``. The knots are evenly spaced in ``log(1 + bend · position)``, where the
            position runs from 0 to 1 over the span. At zero they are even in brightness.
    """

    levels: Tensor
    darkest: Tensor
    span: Tensor
    curve: Tensor
    field: Tensor
    direction: Tensor
    bend: Tensor

    @classmethod
    def white(cls, sigma: Tensor) -> Self:
        """White noise of one level in each plane, for ``(P,)`` values of σ."""
        zeros = sigma.new_zeros(sigma.shape[0], BRIGHTNESS_KNOTS + 1 + PLACE_KNOTS**2)
        curve, field = _split(zeros)
        levels = sigma[:, None].expand(-1, SCALES)
        return cls(
            levels=levels,
            darkest=zeros[:, 0],
            span=zeros[:, 0] + 1,
            curve=curve,
            field=field,
            direction=zeros[:, :2],
            bend=zeros[:, 0],
        )

    @classmethod
    def through(cls, levels: Tensor, darkest: Tensor, span: Tensor, logs: Tensor) -> Self:
        """With the curve that comes closest to ``(P, N)`` log gains, even over the span."""
        position = torch.linspace(0, 1, logs.shape[1]).to(logs)
        growth = _growth(position, logs.new_zeros(()))
        basis = torch.cat([growth[:, None], hats(position, BRIGHTNESS_KNOTS)], 1)
        curve = logs @ torch.linalg.pinv(basis).T
        return cls.white(logs[:, 0])._replace(
            levels=levels, darkest=darkest, span=span, curve=curve
        )

    @property
    def sigma(self) -> Tensor:
        """``(P,)``: the noise's RMS where the gain is 1, which is a typical pixel."""
        unit = self.levels.detach().amax(1).clamp_min(torch.finfo(self.levels.dtype).tiny)
        weighted = self.levels / unit[:, None] * constant(_ROOT_SHARES, self.levels)
        return unit * torch.linalg.vector_norm(weighted, dim=1)

    @property
    def felt(self) -> Tensor:
        """``(P, 4)``: the levels of noise without direction that needs as strong a weight.

        Streaks along rows or columns gather an octave's power into few frequencies, and those set
        the weight. Slanted ones spread it over many, and need less.
        """
        # The steps' ratio is (1 + size) / (1 − size), whose logarithm is 2 atanh(size).
        sizes = self.direction.abs().clamp_max(_MOST)
        sizes = functional.threshold(sizes, 1.001 * _LEAST, _LEAST)
        logs = 2 * (sizes.atanh() - math.atanh(_LEAST))
        return self.levels * (logs @ constant(_POWERS, logs)).exp()

    def scaled(self, factor: Tensor) -> "Noise":
        """The noise of the planes after they are multiplied by ``(P,)`` factors."""
        return self._replace(
            levels=self.levels * factor[:, None],
            darkest=self.darkest * factor,
            span=self.span * factor,
        )

    def gain(self, brightness: Tensor, window: Window = ((0, 1), (0, 1))) -> Tensor:
        """The gain at each pixel of ``(P, D, h, w)``, which covers ``window`` at any resolution."""
        position = (brightness.flatten(1) - self.darkest[:, None]) / self.span[:, None]
        bend, knots, points = self.bend[:, None], self.curve.shape[1] - 1, self.field.shape[1]
        along = _bent(position, bend) * (knots - 1)
        knot = along.detach().long().clamp(0, knots - 2)
        before, after = self.curve[:, 1:-1].gather(1, knot), self.curve[:, 2:].gather(1, knot)
        logs = before.lerp(after, along - knot).addcmul(self.curve[:, :1], _growth(position, bend))
        sizes = brightness.shape[2:]
        places = [_centres(size, *ends, logs) for size, ends in zip(sizes, window, strict=True)]
        rows, columns = hats(torch.cat(places).clamp(0, 1), points).split(list(sizes))
        logs = logs.view(brightness.shape) + (rows @ self.field @ columns.T)[:, None]
        limit = (_LARGEST_LOG_GAIN + (_KNEE * bend).log1p())[..., None, None]
        return logs.clamp(-limit, limit).exp()


class Line(NamedTuple):
    """One fit of a ``Regression``."""

    coefficients: Tensor  # (P, terms, 1), of the log gain
    logs: Tensor  # (P, N, SCALES), as fitted


class Regression:
    """Fits ``log σ`` of cells by weighted least squares, with a ridge on the curve and field.

    A ``bent`` curve has more knots, and crowds them where the dark cells are.
    """

    def __init__(self, cells: Cells, bent: bool = False) -> None:
        ignored = (cells.usable == 0) & cells.usable.any(1, keepdim=True)
        self.darkest = cells.brightness.masked_fill(ignored, torch.inf).amin(1)
        #: ``(P, N)``: each cell's brightness above the darkest's.
        self.heights = cells.brightness - self.darkest[:, None]
        span = self.heights.masked_fill(ignored, 0).amax(1)
        self.span = span.masked_fill(span == 0, 1)
        self.typical = cells.usable / cells.usable.sum(1, keepdim=True).clamp_min(1e-30)
        self.position = self.heights / self.span[:, None]
        self.knots = BRIGHTNESS_KNOTS + 3 * bent
        self.bend = self._bend(cells) if bent else torch.zeros_like(span)
        growth = _growth(self.position, self.bend[:, None])[..., None]
        curve = hats(_bent(self.position, self.bend[:, None]), self.knots)
        self.basis = torch.cat([growth, curve, grid_weights(cells.places, PLACE_KNOTS)], 2)

    def _bend(self, cells: Cells) -> Tensor:
        sigmas = cells.log_levels[..., :2].mean(2).exp()
        heights, order = self.heights.clamp_min(0).add(sigmas, alpha=_DARK_SIGMAS).sort(1)
        darker = (self.typical.gather(1, order).cumsum(1) < _DARK_SHARE).sum(1, keepdim=True)
        knee = heights.gather(1, darker.clamp_max(heights.shape[1] - 1))[:, 0]
        return (knee / self.span).clamp(1 / _LARGEST_BEND, _KNEE).reciprocal() - 1 / _KNEE

    def fit(self, logs: Tensor, weights: Tensor, ridges: Tensor) -> Line:
        """For ``(P, N, SCALES)`` logs, ``(P, N)`` weights that sum to 1 and ``(P, 3)`` ridges."""
        row = weights[:, None]
        centred, means = self.basis - row @ self.basis, row @ logs
        sizes = 1, self.knots, PLACE_KNOTS**2
        diagonal = torch.cat([ridges[:, k, None].expand(-1, n) for k, n in enumerate(sizes)], 1)
        normal = centred.mT * row
        # The finest two scales have nearly all of a cell's coefficients.
        target = (logs - means)[..., :2].mean(2, keepdim=True)
        matrix = torch.baddbmm(diagonal.diag_embed(), normal, centred)
        coefficients = torch.linalg.solve_ex(matrix, normal @ target)[0]
        return Line(coefficients=coefficients, logs=means + centred @ coefficients)

    def noise(self, line: Line) -> Noise:
        """The fit as a description, whose gain is 1 at a typical cell."""
        typical = self.typical[:, None]
        curve, field = _split(line.coefficients[..., 0])
        levels = (typical @ line.logs)[:, 0].exp()
        return Noise(
            levels=levels,
            darkest=self.darkest,
            span=self.span,
            curve=curve,
            # The hats sum to one, so the field can take up the constant that centres the gain.
            field=field - typical @ self.basis @ line.coefficients,
            direction=0 * levels[:, :2],
            bend=self.bend,
        )


def _split(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    curve, field = coefficients.tensor_split([-(PLACE_KNOTS**2)], 1)
    return curve, field.unflatten(1, (PLACE_KNOTS, PLACE_KNOTS))


def _centres(size: int, start: float, stop: float, like: Tensor) -> Tensor:
    """Those of so many pixels that cover a stretch."""
    half = (stop - start) / (2 * size)
    return torch.linspace(start + half, stop - half, size, dtype=like.dtype, device=like.device)


def _growth(position: Tensor, bend: Tensor) -> Tensor:
    """Photon noise is close to a multiple of this."""
    stretched = position.clamp_max(_BRIGHTEST) * (1 / _KNEE + bend)
    return stretched.clamp_min(-0.24).log1p() / math.log(9)


def _bent(position: Tensor, bend: Tensor) -> Tensor:
    """From 0 to 1 along the knots."""
    bend = bend.clamp_min(_STRAIGHT)
    return (bend * position.clamp(0, 1)).log1p() / bend.log1p()


def hats(position: Tensor, count: int) -> Tensor:
    """Weights of linear interpolation between ``count`` knots, on a new last axis.

    Both the knots and the positions span 0 to 1.
    """
    distances = constant(tuple(range(count)), position).sub(position[..., None], alpha=count - 1)
    return (1 - distances.abs()).clamp_min(0)


def grid_weights(places: Tensor, side: int) -> Tensor:
    """``(P, N, 2) -> (P, N, side²)``: the weights of bilinear interpolation on a square grid."""
    rows, columns = hats(places, side).unbind(2)
    return (rows[..., None] * columns[..., None, :]).flatten(2)


def local_mean(planes: Tensor) -> Tensor:
    """The mean of each pixel's 3×3 neighbourhood within ``(..., h, w)``."""
    if planes.is_cuda:  # Pooling is one launch there, and far slower on a CPU.
        flat = planes.reshape(-1, *planes.shape[-2:])
        return functional.avg_pool2d(flat, 3, 1, 1, count_include_pad=False).view(planes.shape)
    padded = functional.pad(planes, [1] * 4)
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    down, across = (_neighbours(size, planes) for size in planes.shape[-2:])
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / (down[:, None] * across)


def _neighbours(size: int, like: Tensor) -> Tensor:
    """How many of each pixel and its two neighbours lie within an axis."""
    index = arange(size, like)
    return 3 - (index == 0).to(like) - (index == size - 1).to(like)


def direction_of(variances: Tensor) -> Tensor:
    """A ``Noise.direction`` from ``(..., 4)`` variances, in the order of ``four_steps``."""
    first, second = variances[..., ::2], variances[..., 1::2]
    return (first - second) / (first + second).clamp_min(1e-30)
