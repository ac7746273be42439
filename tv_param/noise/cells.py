"""Statistics of small square cells of an image, from which its noise is measured.

Model files depend on these definitions: add to them, never change them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.noise.white import cosine_basis

SIDE = 16
#: Octaves of the cell's cosine transform: detail of 1, 2, 4 and 8 pixels.
SCALES = 4
#: More cells than this no longer improve the measurement.
MOST_CELLS = 1500
_RINGS = (0.5, 2, 3, 4.5, 6, 8, 10.5, 13, 16, 22)
FEATURES = SCALES + len(_RINGS) - 1 + 6 + 5
#: Powers are floored at this share of their cell's, which keeps logarithms finite.
_FLOOR = 1e-6
_TINY = 1e-30
#: A cell's brightness leaves out this many of its brightest pixels. A hot pixel would otherwise
#: make it both bright and rough, and so pass for noise that grows with brightness.
_SPIKES = 3


class Cells(NamedTuple):
    """N cells of each of P planes."""

    log_levels: Tensor  # (P, N, SCALES): log of the RMS cosine coefficient in each octave
    features: Tensor  # (P, N, FEATURES): the cell's look, whatever its offset, sign and scale
    brightness: Tensor  # (P, N)
    places: Tensor  # (P, N, 2): the centre, from 0 to 1 down and across
    usable: Tensor  # (P, N): 0 for a blank or missing cell, and less than 1 if it is partly so


def cut_cells(planes: Tensor, most: int = MOST_CELLS) -> Tensor:
    """``(P, H, W) -> (P, rows, columns, SIDE, SIDE)``: a view of cells that are spread evenly."""
    stride = _stride(planes, most)
    return planes.unfold(1, SIDE, stride).unfold(2, SIDE, stride)


def _stride(planes: Tensor, most: int) -> int:
    # An odd stride does not fall in step with a JPEG's blocks.
    return max(3, math.ceil(math.sqrt(planes.shape[1] * planes.shape[2] / most))) | 1


def octave_powers(cells: Tensor) -> Tensor:
    """``(..., SIDE, SIDE) -> (..., SCALES)``. White noise has σ² in each."""
    return _spectrum(cells).square() @ _GROUPS.to(cells, copy=True)[:, :SCALES]


def describe_cells(
    planes: Tensor, brightness: Tensor, valid: Tensor | None = None, most: int = MOST_CELLS
) -> Cells:
    """Describe ``(P, H, W)`` planes. ``brightness`` and the mask ``valid`` have that shape too."""
    grid = cut_cells(planes, most)
    cells = (grid - grid[..., :1, :1]).flatten(1, 2)
    low, high = cells.detach().amin((2, 3)), cells.detach().amax((2, 3))
    # Squares of very small or large values would leave float32's range.
    unit = (high - low).clamp_min(_TINY)
    others = [(cells.detach() - end[..., None, None]).sign_().sum((2, 3)) for end in (low, high)]
    clipped = 1 - torch.minimum(others[0], -others[1]) / SIDE**2
    cells = cells / unit[..., None, None]

    spectrum, groups = _spectrum(cells), _GROUPS.to(cells, copy=True)
    powers = spectrum.square() @ groups
    floor = _FLOOR * (powers[..., :3].mean(2, keepdim=True) + _FLOOR)
    logs = (powers + floor).log() / 2
    level = logs[..., :2].mean(2, keepdim=True)

    # Noise fills a cell evenly and all its frequencies. An edge or a JPEG's block does neither.
    fine = cells.diff(dim=2).diff(dim=3)[..., :14, :14]
    quarters = fine.square().reshape(*fine.shape[:2], 2, 7, 14).sum(3)
    quarters = quarters.unflatten(3, (2, 7)).sum(4).flatten(2) / (4 * 49)
    extremes = torch.stack([quarters.amin(2), quarters.amax(2)], 2)
    sizes = torch.stack([fine.abs().mean((2, 3)) / 2, spectrum.abs() @ groups[:, 0]], 2)
    texture = (torch.cat([extremes, sizes.square()], 2) + floor).log() / 2 - logs[..., :1]
    features = torch.cat([logs - level, 2 * texture, 2 * clipped[..., None]], 2)

    usable = (high > low) * (1 - clipped).square()
    log_levels = logs[..., :SCALES] + unit.log()[..., None]
    if valid is not None:
        share = cut_cells(valid, most).to(planes.dtype).mean((3, 4)).flatten(1)
        log_levels = log_levels - share.clamp_min(0.1).log()[..., None] / 2
        usable = usable * share**8 * (share > 0.25)
    rows, columns = (
        (torch.arange(count).to(planes) * _stride(planes, most) + SIDE / 2) / size
        for count, size in zip(grid.shape[1:3], planes.shape[1:], strict=True)
    )
    places = torch.stack(torch.meshgrid(rows, columns, indexing="ij"), 2).flatten(0, 1)
    shades = cut_cells(brightness, most).flatten(3).flatten(1, 2)
    means = (shades.sum(2) - shades.topk(_SPIKES).values.sum(2)) / (SIDE**2 - _SPIKES)
    return Cells(log_levels, features, means, places.expand(len(planes), -1, -1), usable)


def _spectrum(cells: Tensor) -> Tensor:
    basis = _BASIS.to(cells, copy=True)
    return ((cells @ basis.T).mT.contiguous() @ basis.T).flatten(-2)


def _basis() -> Tensor:
    """The cosine transform, but with a line and a parabola for its two slowest waves.

    A steep, smooth slope would otherwise leak into every frequency and pass for noise.
    """
    place = torch.linspace(-1, 1, SIDE, dtype=torch.float64, device="cpu")
    waves = cosine_basis(SIDE, place)
    waves[1], waves[2] = place, place.square()
    return torch.linalg.qr(waves.T).Q.T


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


_BASIS = _basis()
_GROUPS = _averages()
