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


class _Feature(NamedTuple):
    """``scale · (values − less) + offset``, for all at once, as a GPU pays for each operation."""

    values: Tensor  # (P, N), or (P, N, k) for several
    scale: float = 1
    offset: float = 0
    less: Tensor | None = None  # (P, N, 1) or (P, N, k)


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
    sides = cells.detach() - low[..., None, None], high[..., None, None] - cells.detach()
    unclipped = torch.minimum(*(x.sign_().mean((2, 3)) for x in sides))
    del sides
    # Squares of very small or large values would leave float32's range.
    unit = (high - low).clamp_min(_TINY)
    cells = cells / unit[..., None, None]

    spectrum, groups = _spectrum(cells, _BASIS), constant(_GROUPS, cells)
    powers = spectrum.square() @ constant(_GROUPS_AND_AXES, cells)
    floor = _FLOOR * (powers[..., :3].mean(2, keepdim=True) + _FLOOR)
    # These logarithms are of powers, and so twice those of levels.
    logs = (powers + floor).log()
    level, bands = logs[..., :2].mean(2, keepdim=True), groups.shape[1]
    moments = _moments(spectrum, floor)

    # Noise fills a cell evenly and all its frequencies. An edge or a JPEG's block does neither.
    down = cells.diff(dim=2)
    both = down.diff(dim=3)
    fine = both[..., :14, :14].abs().flatten(2)
    plain = (fine < _PLAIN).mean(2, dtype=fine.dtype)
    quarters = fine.square() @ constant(_QUARTERS, cells)
    sizes = torch.cat([fine.mean(2, keepdim=True) / 2, spectrum.abs() @ groups[:, :2]], 2)
    texture = torch.cat([quarters.amin(2, True), quarters.amax(2, True), sizes.square()], 2)
    texture = (texture + floor).log()
    # An edge or a weave has its power in few frequencies, and the logarithm sees the rest.
    grounds = _log_power(_spectrum(cells, _TAPERED), floor) @ groups
    features = [
        _Feature(logs[..., :bands], 1 / 2, less=level),
        _Feature(texture[..., :4], less=logs[..., :1]),
        _Feature(unclipped, -2, 2),
        _Feature(plain, 3),
        _Feature(texture[..., 4:], 2, 1, less=logs[..., 1:2]),
        *moments,
        _Feature(grounds[..., :2], 1, _LOG_OF_SQUARE, less=logs[..., :2]),
    ]
    del spectrum, fine
    if extended:
        features += [
            _Feature(grounds[..., 2:], 1 / 2, _LOG_OF_SQUARE / 2, less=level),
            *_histograms(cells, down, both, floor, level),
            _Feature(logs[..., bands:], 1 / 2, less=level),
        ]

    usable = unclipped.square()
    log_levels = torch.add(unit.log()[..., None], logs[..., :SCALES], alpha=1 / 2)
    if valid is not None:
        share = valid.to(cells.dtype).mean((2, 3))
        log_levels = log_levels - share.clamp_min(0.1).log()[..., None] / 2
        usable = usable * share**8 * (share > 0.25)
    shades = brightness.flatten(2)
    means = (shades.sum(2) - shades.topk(_SPIKES).values.sum(2)) / (SIDE**2 - _SPIKES)
    return Cells(
        log_levels=log_levels,
        features=_joined(features),
        brightness=means,
        places=upload(places, cells.device).to(cells).expand(len(cells), -1, -1),
        usable=usable,
    )


def _joined(features: list[_Feature]) -> Tensor:
    """``(P, N, all of them)``."""
    zero = constant((0,), features[0].values)
    values, less, scales, offsets = [], [], [], []
    for feature in features:
        values.append(part := torch.atleast_3d(feature.values))
        less.append((zero if feature.less is None else feature.less).expand_as(part))
        scales += [feature.scale] * part.shape[2]
        offsets += [feature.offset] * part.shape[2]
    factors = constant((tuple(offsets), tuple(scales)), zero)
    return torch.addcmul(factors[0], torch.cat(values, 2) - torch.cat(less, 2), factors[1])


def _log_power(values: Tensor, floor: Tensor, gain: float = 1) -> Tensor:
    return torch.addcmul(floor, values, values, value=1 / gain).log()


def _standardised(values: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Values over their RMS along the last axis, their squares, their skewness and kurtosis."""
    size = torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    values = values * torch.addcmul(floor, size, size, value=1 / SIDE**2).rsqrt()
    power = values.square()
    return values, power, (power * values).mean(-1), power.square().mean(-1)


def _moments(spectrum: Tensor, floor: Tensor) -> list[_Feature]:
    """How far a coarse and a fine band are from Gaussian noise. Each is near zero for that."""
    bands = spectrum.unflatten(2, (SIDE, SIDE)) * constant(_BANDS, spectrum)[:, None, None]
    bands = _spectrum(bands, _INVERSE)
    bands, powers, skews, tails = _standardised(bands, floor)
    # The cosine transform cannot tell the two diagonals apart.
    slants = bands[..., : -SIDE - 1] * bands[..., SIDE + 1 :]
    slants = slants.addcmul(bands[..., 1:-SIDE], bands[..., SIDE:-1], value=-1).mean(3)
    slants, features = (30 * slants**2).log1p(), []
    for skew, tail, slant in zip(skews.tanh(), tails.log1p(), slants, strict=True):
        features += [_Feature(skew, 2), _Feature(tail, 4, -4 * math.log(4)), _Feature(slant, 2)]
    return [
        *features,
        _Feature((powers[1] * bands[0]).mean(2).tanh(), 2),
        _Feature((powers[1] * powers[0]).mean(2).log1p(), 3, -3 * 0.8),
    ]


def _histograms(
    cells: Tensor, down: Tensor, both: Tensor, floor: Tensor, level: Tensor
) -> list[_Feature]:
    """Signs of two shades, of peaks on a ground, and of quiet between edges.

    ``down`` holds the cells' differences down, and ``both`` the differences of those across.
    """
    values, _, skew, tails = _standardised(cells.flatten(2) - cells.mean((2, 3))[..., None], floor)
    # This is 1 for any two shades, and 3 for Gaussian noise.
    spread = tails.addcmul(skew, skew, value=-1).clamp_min(1)
    finest = both.diff(dim=2).diff(dim=3).flatten(2)
    # The log power of white noise whose steps have the same geometric mean.
    steps = (down, 2), (cells.diff(dim=3), 2), (both, 4), (finest, 36)
    logs = [_log_power(x.flatten(2), floor, gain).mean(2) for x, gain in steps]
    typical = torch.stack([torch.minimum(*logs[:2]), torch.maximum(*logs[:2]), *logs[2:]], 2)
    # Between stars there is white noise, while the dark parts of speckle have none.
    inner = values.view_as(cells)[:, :, None, 1:-1, 1:-1]
    masks = (inner * constant((3, -3), cells)[:, None, None]).sigmoid_().flatten(3)
    means = (finest.square()[:, :, None] * masks).sum(3) / masks.sum(3)
    return [
        _Feature(skew.asinh()),
        _Feature(tails.log1p(), 1, -math.log(4)),
        _Feature((spread - 0.98).log(), 1, -math.log(2)),
        _Feature(values.abs().mean(2), 5, -4),
        _Feature(typical, 1 / 2, _LOG_OF_SQUARE / 2, less=level),
        _Feature(floor.add(means, alpha=1 / 36).log(), 1 / 2, less=level),
    ]


def _spectrum(cells: Tensor, basis: Tensor) -> Tensor:
    basis = constant(basis, cells)
    return (basis @ (cells @ basis.T)).flatten(-2)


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
        masks += [band & (x > 2 * y), band & (y > 2 * x), band & (y <= 2 * x) & (x <= 2 * y)]
    groups = torch.stack(masks, 1).double()
    return groups / groups.sum(0)


def _axial_averages() -> Tensor:
    """``(SIDE², 8)``, over the waves on or next to each axis. Noise's tail often lies along one."""
    masks = torch.zeros(SIDE, SIDE, 4, dtype=torch.float64, device="cpu")
    masks[1:3, 0, 0] = masks[3:6, 0, 1] = masks[2:6, 1:3, 2] = masks[6:, 0, 3] = 1
    groups = torch.cat([masks.transpose(0, 1), masks], 2).flatten(0, 1)
    return groups / groups.sum(0)


def _bands() -> Tensor:
    """``(2, SIDE, SIDE)``, which keeps the coarse waves or the fine ones."""
    index = torch.arange(SIDE, device="cpu")
    larger = index.maximum(index[:, None])
    return torch.stack([(larger >= 2) & (larger < SIDE // 2), larger >= 4])


def _quarters() -> Tensor:
    """``(14², 4)``, from squared second differences to the power in each quarter of a cell."""
    halves = torch.eye(2, dtype=torch.float64, device="cpu").repeat_interleave(7, 0)
    return torch.kron(halves, halves) / (4 * 49)


_BASIS = _basis()
_INVERSE = _BASIS.T
_TAPERED = _tapered(_BASIS)
_GROUPS = _averages()
_GROUPS_AND_AXES = torch.cat([_GROUPS, _axial_averages()], 1)
_BANDS = _bands()
_QUARTERS = _quarters()
