"""Statistics of small square cells of an image, from which its noise is measured.

Model files depend on these definitions: add to them, never change them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant, upload
from tv_param.noise.samples import take
from tv_param.noise.white import cosine_basis

SIDE = 16
#: Octaves of the cell's cosine transform: detail of 1, 2, 4 and 8 pixels.
SCALES = 4
#: More cells than this no longer improve the measurement.
MOST_CELLS = 1000
_LONGEST_PIECE = 4096
_RINGS = (0.5, 2, 3, 4.5, 6, 8, 10.5, 13, 16, 22)
FEATURES = SCALES + len(_RINGS) - 1 + 6 + 5 + 10 + 2
#: With those that tell patterns from noise: the rest of the spectrum's floor, the histograms, and
#: the coarse waves along each axis.
EXTENDED_FEATURES = FEATURES + SCALES - 2 + len(_RINGS) - 1 + 6 + 10 + 8
#: Powers are floored at this share of their cell's, which keeps logarithms finite.
_FLOOR = 1e-6
_TINY = 1e-30
#: A second difference below this share of its cell's range is zero but for rounding.
_PLAIN = 1e-4
#: A cell's brightness leaves out this many of its brightest pixels. A hot pixel would otherwise
#: make it both bright and rough, and so pass for noise that grows with brightness.
_SPIKES = 3
#: Minus the mean logarithm of a squared standard Gaussian.
_LOG_OF_SQUARE = 1.27


class Cells(NamedTuple):
    """N cells of each of P planes."""

    log_levels: Tensor  # (P, N, SCALES): log of the RMS cosine coefficient in each octave
    features: Tensor  # (P, N, FEATURES): the cell's look, whatever its offset, sign and scale
    brightness: Tensor  # (P, N)
    places: Tensor  # (P, N, 2): the centre, from 0 to 1 down and across
    usable: Tensor  # (P, N): 0 for a blank or missing cell, and less than 1 if it is partly so


def cell_index(space: Sequence[int], most: int = MOST_CELLS) -> tuple[Tensor, ...]:
    """Indices that cut ``(N, SIDE, SIDE)`` evenly spread cells out of an image or a volume.

    A volume's cells lie within its slices, and come in pairs from one slice and the next. Slices
    too thin for a cell give a long piece instead.
    """
    *depth, height, width = space
    slices = depth[0] if depth else 1
    most = most // 2 if slices > 1 else most
    layers = max(1, min(slices - 1, most * SIDE**2 // (height * width)))
    # An odd stride does not fall in step with a JPEG's blocks.
    stride = max(3, math.ceil(math.sqrt(layers * height * width / most))) | 1
    tall = wide = SIDE
    if min(height, width) < SIDE:
        tall, wide = min(height, _LONGEST_PIECE), min(width, _LONGEST_PIECE)
        stride = max(height, width)
    tops, lefts = (torch.arange(0, n + 1, stride) for n in (height - tall, width - wide))
    number = torch.arange(layers * len(tops) * len(lefts))[:, None, None]
    rows = tops[number // len(lefts) % len(tops)] + torch.arange(tall)[:, None]
    columns = lefts[number % len(lefts)] + torch.arange(wide)
    if slices == 1:
        return (0 * number, rows, columns)[-len(space) :]
    first = scatter(number, slices - 1)
    return torch.cat([first, first + 1]), rows.repeat(2, 1, 1), columns.repeat(2, 1, 1)


def scatter(number: Tensor, count: int) -> Tensor:
    """The golden-ratio sequence in ``range(count)``, which falls in step with no grid."""
    return number * 40503 % 65536 * count // 65536


def cut_cells(batch: Tensor, most: int = MOST_CELLS) -> Tensor:
    """``(B, C, *space) -> (B, C, N, SIDE, SIDE)``."""
    return take(batch, cell_index(batch.shape[2:], most))


def cell_places(space: Sequence[int], most: int = MOST_CELLS) -> Tensor:
    """``(N, 2)``: each cell's centre, from 0 to 1 down and across its slice."""
    corners = zip(cell_index(space, most)[-2:], space[-2:], strict=True)
    return torch.stack([(index[:, 0, 0] + SIDE / 2) / size for index, size in corners], 1)


def four_steps(cells: Tensor) -> tuple[Tensor, ...]:
    """Differences down, across, and along the falling and the rising diagonal."""
    slants = cells[..., 1:, 1:] - cells[..., :-1, :-1], cells[..., 1:, :-1] - cells[..., :-1, 1:]
    return cells.diff(dim=-2), cells.diff(dim=-1), *slants


def octave_powers(cells: Tensor) -> Tensor:
    """``(..., SIDE, SIDE) -> (..., SCALES)``. White noise has σ² in each."""
    return _spectrum(cells, _BASIS).square() @ constant(_GROUPS, cells)[:, :SCALES]


def octave_kernels() -> Tensor:
    """``(SCALES, SIDE, 2 · SIDE − 1)``, which sum a covariance to the power of each octave.

    Its lags are from 0 down, and from ``1 − SIDE`` across.
    """
    lags = functional.conv1d(_BASIS[None], _BASIS[:, None], padding=SIDE - 1, groups=SIDE)[0]
    down = lags[:, SIDE - 1 :] * (1 + (torch.arange(SIDE, device="cpu") > 0))
    return torch.einsum("jks,jy,kx->syx", _GROUPS[:, :SCALES].view(SIDE, SIDE, -1), down, lags)


def describe_cells(
    cells: Tensor,
    brightness: Tensor,
    places: Tensor,
    valid: Tensor | None = None,
    extended: bool = False,
) -> Cells:
    """Describe ``(P, N, SIDE, SIDE)`` cells. ``brightness`` and ``valid`` have that shape too."""
    cells = cells - cells[..., :1, :1]
    low, high = cells.detach().amin((2, 3)), cells.detach().amax((2, 3))
    # Squares of very small or large values would leave float32's range.
    unit = (high - low).clamp_min(_TINY)
    ties = [(cells.detach() - end[..., None, None]).sign_().sum((2, 3)) for end in (low, high)]
    clipped = 1 - torch.minimum(ties[0], -ties[1]) / SIDE**2
    cells = cells / unit[..., None, None]

    spectrum, groups = _spectrum(cells, _BASIS), constant(_GROUPS, cells)
    powers = spectrum.square() @ groups
    floor = _FLOOR * (powers[..., :3].mean(2, keepdim=True) + _FLOOR)
    logs = (powers + floor).log() / 2
    level = logs[..., :2].mean(2, keepdim=True)

    # Noise fills a cell evenly and all its frequencies. An edge or a JPEG's block does neither.
    fine = cells.diff(dim=2).diff(dim=3)[..., :14, :14]
    plain = (fine.detach().abs() < _PLAIN).to(fine).mean((2, 3))
    quarters = fine.square().reshape(*fine.shape[:2], 2, 7, 14).sum(3)
    quarters = quarters.unflatten(3, (2, 7)).sum(4).flatten(2) / (4 * 49)
    extremes = torch.stack([quarters.amin(2), quarters.amax(2)], 2)
    sizes = torch.stack([fine.abs().mean((2, 3)) / 2, spectrum.abs() @ groups[:, 0]], 2)
    texture = (torch.cat([extremes, sizes.square()], 2) + floor).log() / 2 - logs[..., :1]
    peaks = ((spectrum.abs() @ groups[:, 1]).square() + floor[..., 0]).log() - 2 * logs[..., 1]
    others = 2 * clipped, 3 * plain, 2 * peaks + 1, *_moments(spectrum, floor)
    # An edge or a weave has its power in few frequencies, and the logarithm sees the rest.
    grounds = (_spectrum(cells, _TAPERED).square() + floor).log() @ groups + _LOG_OF_SQUARE
    parts = [logs - level, 2 * texture, torch.stack(others, 2), (grounds - 2 * logs)[..., :2]]
    if extended:
        parts += [(grounds / 2 - level)[..., 2:], _histograms(cells, floor, level)]
        parts.append((spectrum.square() @ constant(_AXIAL, cells) + floor).log() / 2 - level)
    features = torch.cat(parts, 2)

    usable = (high > low) * (1 - clipped).square()
    log_levels = logs[..., :SCALES] + unit.log()[..., None]
    if valid is not None:
        share = valid.to(cells.dtype).mean((2, 3))
        log_levels = log_levels - share.clamp_min(0.1).log()[..., None] / 2
        usable = usable * share**8 * (share > 0.25)
    shades = brightness.flatten(2)
    means = (shades.sum(2) - shades.topk(_SPIKES).values.sum(2)) / (SIDE**2 - _SPIKES)
    return Cells(
        log_levels=log_levels,
        features=features,
        brightness=means,
        places=upload(places, cells.device).to(cells).expand(len(cells), -1, -1),
        usable=usable,
    )


def _moments(spectrum: Tensor, floor: Tensor) -> list[Tensor]:
    """How far a coarse and a fine band are from Gaussian noise. Each is near zero for that."""
    basis, grid = constant(_BASIS, spectrum), spectrum.unflatten(2, (SIDE, SIDE))
    moments, bands = [], []
    for start, stop in (2, SIDE // 2), (4, SIDE):
        kept = grid[..., :stop, :stop] * (constant(_WAVES, grid)[:stop, :stop] >= start)
        band = ((kept @ basis[:stop]).mT @ basis[:stop]).flatten(2)
        band = band * (band.square().mean(2, keepdim=True) + floor).rsqrt()
        power = band.square()
        # The cosine transform cannot tell the two diagonals apart.
        slant = band[..., : -SIDE - 1] * band[..., SIDE + 1 :]
        slant = (slant - band[..., 1:-SIDE] * band[..., SIDE:-1]).mean(2)
        skew, tails = (power * band).mean(2), power.square().mean(2)
        moments += [2 * skew.tanh(), 4 * ((tails + 1) / 4).log(), 2 * (30 * slant**2).log1p()]
        bands.append((band, power))
    (coarse, coarse_power), (_, power) = bands
    together = ((power * coarse_power).mean(2) + 1).log() - 0.8
    return [*moments, 2 * (power * coarse).mean(2).tanh(), 3 * together]


def _histograms(cells: Tensor, floor: Tensor, level: Tensor) -> Tensor:
    """``(P, N, 10)``: signs of two shades, of peaks on a ground, and of quiet between edges."""
    values = cells.flatten(2) - cells.mean((2, 3))[..., None]
    values = values * (values.square().mean(2, keepdim=True) + floor).rsqrt()
    power = values.square()
    skew, tails = (power * values).mean(2), power.square().mean(2)
    # This is zero for any two shades, and 2 for Gaussian noise.
    spread = (tails - skew.square() - 1).clamp_min(0)
    shapes = [skew.asinh(), ((tails + 1) / 4).log(), (spread / 2 + 0.01).log()]
    shapes.append(5 * values.abs().mean(2) - 4)

    def typical_log(steps: Tensor, gain: float) -> Tensor:
        """The log σ of white noise whose steps have this geometric mean, less the cell's level."""
        logs = (steps.flatten(2).square() / gain + floor).log().mean(2)
        return (logs + _LOG_OF_SQUARE) / 2 - level[..., 0]

    down, across = cells.diff(dim=2), cells.diff(dim=3)
    both = down.diff(dim=3)
    finest = both.diff(dim=2).diff(dim=3)
    straight = torch.stack([typical_log(down, 2), typical_log(across, 2)])
    shapes += [straight.amin(0), straight.amax(0), typical_log(both, 4), typical_log(finest, 36)]
    # Between stars there is white noise, while the dark parts of speckle have none.
    bright = (3 * values.view_as(cells)[..., 1:-1, 1:-1]).sigmoid()
    for mask in bright, 1 - bright:
        mean = (finest.square() * mask).sum((2, 3)) / (36 * mask.sum((2, 3)))
        shapes.append((mean + floor[..., 0]).log() / 2 - level[..., 0])
    return torch.stack(shapes, 2)


def _spectrum(cells: Tensor, basis: Tensor) -> Tensor:
    basis = constant(basis, cells)
    return ((cells @ basis.T).mT.contiguous() @ basis.T).flatten(-2)


def _basis() -> Tensor:
    """The cosine transform, but with a line and a parabola for its two slowest waves.

    A steep, smooth slope would otherwise leak into every frequency and pass for noise.
    """
    place = torch.linspace(-1, 1, SIDE, dtype=torch.float64, device="cpu")
    waves = cosine_basis(SIDE, place)
    waves[1], waves[2] = place, place.square()
    return torch.linalg.qr(waves.T).Q.T


def _tapered(basis: Tensor) -> Tensor:
    """Its waves under a Hann window, so that a strong frequency leaks only into its neighbours."""
    place = (torch.arange(SIDE, dtype=torch.float64, device="cpu") + 0.5) / SIDE
    waves = basis * (math.pi * place).sin().square()
    waves[3:] -= waves[3:] @ basis[:3].T @ basis[:3]
    return waves / waves.norm(dim=1, keepdim=True)


def _averages() -> Tensor:
    """``(SIDE², groups)``, which averages over octaves, rings, and directions in two bands."""
    index = torch.arange(SIDE, dtype=torch.float64, device="cpu")
    y, x = index.repeat_interleave(SIDE), index.repeat(SIDE)
    larger, radius = torch.maximum(y, x), torch.hypot(y, x)
    masks = [(larger >= SIDE >> k + 1) & (larger < SIDE >> k) for k in range(SCALES)]
    masks += [(radius >= _RINGS[k]) & (radius < _RINGS[k + 1]) for k in range(len(_RINGS) - 1)]
    for band in masks[0], masks[1] | masks[2]:
        masks += [band & (y > 2 * x), band & (x > 2 * y), band & (y <= 2 * x) & (x <= 2 * y)]
    groups = torch.stack(masks, 1).double()
    return groups / groups.sum(0)


def _axial_averages() -> Tensor:
    """``(SIDE², 8)``, over the waves on or next to each axis. Noise's tail often lies along one."""
    masks = torch.zeros(SIDE, SIDE, 4, dtype=torch.float64, device="cpu")
    masks[1:3, 0, 0] = masks[3:6, 0, 1] = masks[2:6, 1:3, 2] = masks[6:, 0, 3] = 1
    groups = torch.cat([masks, masks.transpose(0, 1)], 2).flatten(0, 1)
    return groups / groups.sum(0)


_BASIS = _basis()
_AXIAL = _axial_averages()
_TAPERED = _tapered(_BASIS)
_GROUPS = _averages()
_WAVES = torch.arange(SIDE, device="cpu").maximum(torch.arange(SIDE, device="cpu")[:, None])
