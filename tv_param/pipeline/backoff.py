"""Give the input back wherever a blind run removed something that does not look like noise."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.interop import is_readable, without_autocast
from tv_param.noise.check import LOOKS, SIDE, Sign, read_signs
from tv_param.pipeline.records import Tile
from tv_param.rof.operators import per_sample


class Finding(NamedTuple):
    """What was given back of one image, or of some of its tiles. Those of tiles add up."""

    share: float  # of all the image's values
    cells: Counter[Sign]  # how many show each sign
    floors: float  # the sum over those cells of the strongest white σ that each could hold

    def plus(self, other: "Finding | None") -> "Finding":
        if other is None:
            return self
        return Finding(
            share=self.share + other.share,
            cells=self.cells + other.cells,
            floors=self.floors + other.floors,
        )

    def __str__(self) -> str:
        where = "all" if self.share > 0.995 else f"{max(self.share, 0.01):.0%}"
        floor = self.floors / self.cells.total()
        bound = f", which is at most {floor:.2g} if it is white," if floor > 0 else ""
        return (
            f"what the model took for noise in {where} of it looks like "
            f"{LOOKS[self.cells.most_common(1)[0][0]]}, so that is left as it was; give the noise "
            f"as sigma (--sigma){bound} or as a profile (--noise), or pass check=False "
            "(--no-check) to remove it anyway"
        )


class Doubt(NamedTuple):
    """Where the input is given back, and why."""

    share: Tensor  # in the tile's shape: 1 for the input, and 0 for the result
    signs: Tensor  # (B, cells)
    floors: Tensor  # (B, cells), as in ``Reading``

    def findings(self) -> dict[int, Finding]:
        """By the number of each sample that has one."""
        shares, found = self.share.flatten(1).mean(1).tolist(), {}
        for number in self.signs.any(1).nonzero()[:, 0].tolist():
            marked = self.signs[number] > 0
            cells = Counter(map(Sign, self.signs[number, marked].tolist()))
            found[number] = Finding(
                share=shares[number], cells=cells, floors=float(self.floors[number, marked].sum())
            )
        return found


def can_check(sides: Sequence[int]) -> bool:
    """Whether a slice has pixels enough. In a smaller one, the model is cautious anyway."""
    return len(sides) == 2 and min(sides) >= SIDE // 2 and sides[0] * sides[1] > SIDE**2


@torch.no_grad()
def find_doubt(tile: Tile, image: Tensor, plane: Sequence[int]) -> Doubt | None:
    """Check the slices that span the two axes ``plane`` of the tile's space.

    The cells lie on a grid of the whole, so a tile finds what the whole would. The share is
    constant between decisions, and so has no derivative. None stands for no doubt anywhere.
    """
    values, axes = tile.values.detach(), [2 + axis for axis in plane]
    removed = values - image.detach()
    removed = removed if tile.valid is None else removed * tile.valid
    span = tile.spans.clamp_min(torch.finfo(values.dtype).tiny)
    both = torch.stack([values, removed]).div_(per_sample(span, values))
    del removed
    both = both.movedim([1 + axis for axis in axes], (-2, -1))
    shape, starts = both.shape[1:], [tile.origin[axis] % SIDE for axis in plane]
    with without_autocast(values):
        signs, floors = read_signs(_on_grid(both.flatten(1, -3), starts))
    if is_readable(signs) and not signs.any():
        return None

    # One cell further, since a pattern's rim is pooled with what lies beyond it.
    share = functional.max_pool2d((signs > 0).to(values)[:, None], 3, 1, 1)
    share = functional.interpolate(share, scale_factor=SIDE, mode="bilinear")[:, 0]
    share = share.narrow(1, starts[0], shape[-2]).narrow(2, starts[1], shape[-1])
    return Doubt(
        share=share.reshape(shape).movedim((-2, -1), axes),
        signs=signs.reshape(len(values), -1),
        floors=span[:, None] * floors.reshape(len(values), -1),
    )


def _on_grid(planes: Tensor, starts: Sequence[int]) -> Tensor:
    """Mirror ``(2, P, H, W)`` out to whole cells, of which so many pixels lie before it."""
    for axis, start in enumerate(starts, 2):
        size = planes.shape[axis]
        if start or size % SIDE:
            stop = size + -(start + size) % SIDE
            places = torch.arange(-start, stop, device=planes.device) % (2 * size)
            planes = planes.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
    return planes
