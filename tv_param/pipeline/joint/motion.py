"""Where each place of one frame lies in its neighbours, and the interpolation that follows it."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import arange
from tv_param.noise.description import local_mean
from tv_param.repeatable import sample_mirrored

_BLOCK = 8
#: From coarse to fine: the size of a move in pixels, and how many are tried each way.
_SEARCHES = (4, 2), (2, 1), (1, 1)
#: A move must lower the squared mismatch by this many σ², and by this share of itself. Otherwise
#: the blocks would follow what is left of the noise.
_LEAST_GAIN, _LEAST_SHARE = 0.003, 0.05
#: Slopes below about this many σ² a pixel leave a block's fraction of a move to its neighbours.
_RIDGE = 0.02
#: A block moves only if that leaves less than this share of its mismatch.
_BETTER = 0.9
#: Moves are rounded to this share of a pixel, so that their derivative is zero.
_FINEST = 1 / 16
#: A pixel must come back to within this distance of itself.
_ROUND_TRIP = 0.3


class Motion(NamedTuple):
    """Takes frames ``(N · n, C, *space)`` to the middle frames of their N windows, and back."""

    moving: Tensor  # (M,): the frames in which anything moves
    forth: Tensor  # (M, H, W, 2), as ``grid_sample`` takes it
    back: Tensor
    seen: Tensor  # (N · n, 1, *space): 1 where the middle frame shows a pixel, or else 0

    def aligned(self, frames: Tensor, mode: str = "bicubic") -> Tensor:
        return self._moved(frames, self.forth, mode)

    def restored(self, frames: Tensor) -> Tensor:
        return self._moved(frames, self.back, "bicubic") * self.seen

    def _moved(self, frames: Tensor, grid: Tensor, mode: str) -> Tensor:
        if not len(self.moving):
            return frames
        return frames.index_copy(0, self.moving, _sampled(frames[self.moving], grid, mode))


@torch.no_grad()
def follow(windows: Tensor) -> Motion:
    """For ``(N, n, *space)`` denoised frames in units of σ. Only images are followed."""
    count, length, *space = windows.shape
    none = windows.new_zeros(0)
    still = Motion(
        moving=none,
        forth=none,
        back=none,
        seen=windows.new_ones(count * length, 1, *[1] * len(space)),
    )
    if len(space) != 2 or min(space) < 2 * _BLOCK:
        return still
    middle, blocks = length // 2, [-(-side // _BLOCK) for side in space]
    flows = windows.new_zeros(count, length, 2, *blocks)
    for frame in sorted(range(length), key=lambda k: abs(k - middle))[1:]:
        nearer = flows[:, frame + (1 if frame < middle else -1)].round().long()
        whole = _match(windows[:, middle], windows[:, frame], nearer).to(flows)
        flows[:, frame] = _refine(windows[:, middle, None], windows[:, frame, None], whole)
    flows = (flows.flatten(0, 1) / _FINEST).round() * _FINEST
    if not len(moving := flows.flatten(1).any(1).nonzero()[:, 0]):
        return still
    flow = _dense(flows[moving], space)
    inverse = -_sampled(flow, _grid(-flow), "bilinear")
    back = _grid(inverse)
    missed = (_sampled(flow, back, "bilinear") + inverse).abs().amax(1)
    seen = (missed < _ROUND_TRIP) & (back.abs().amax(3) <= 1)
    everywhere = windows.new_ones(len(flows), 1, *space)
    return Motion(
        moving=moving,
        forth=_grid(flow),
        back=back,
        seen=everywhere.index_copy(0, moving, seen[:, None].to(flow)),
    )


def _refine(reference: Tensor, frame: Tensor, flow: Tensor) -> Tensor:
    """Two steps of Lucas and Kanade's method, from a flow of whole pixels."""
    space, slopes = list(reference.shape[2:]), torch.cat(torch.gradient(reference, dim=(2, 3)), 1)
    down, across = (soften(pool(slopes.square(), _BLOCK), 1) + _RIDGE).unbind(1)
    both = soften(pool(slopes[:, :1] * slopes[:, 1:], _BLOCK), 1)
    for _ in range(2):
        dense = _dense(flow, space)
        rest = reference - _sampled(frame, _grid(dense), "bilinear")
        pull = pool(slopes * (rest + (slopes * dense).sum(1, keepdim=True)), _BLOCK)
        pull = soften(pull + _RIDGE * flow, 1)
        flow = torch.stack([across, down], 1) * pull - both * pull.flip(1)
        flow = flow / ((down * across)[:, None] - both.square())
    moved = _sampled(frame, _grid(_dense(flow, space)))
    before, after = (soften(pool((reference - x).square(), _BLOCK), 2) for x in (frame, moved))
    return flow.where(after < _BETTER * before, 0)


def _dense(flow: Tensor, space: list[int]) -> Tensor:
    smooth = functional.interpolate(flow, scale_factor=_BLOCK, mode="bilinear")
    return smooth[..., : space[0], : space[1]]


def _grid(flow: Tensor) -> Tensor:
    height, width = flow.shape[2:]
    rows = (2 * flow[:, 0] + (2 * arange(height, flow) + 1)[:, None]) / height
    columns = (2 * flow[:, 1] + (2 * arange(width, flow) + 1)) / width
    return torch.stack([columns - 1, rows - 1], 3)


def _sampled(frames: Tensor, grid: Tensor, mode: str = "bicubic") -> Tensor:
    """What leaves the frame is mirrored, since a repeated pixel would make streaks of noise."""
    return sample_mirrored(frames, grid, mode)


def _match(reference: Tensor, frame: Tensor, flow: Tensor) -> Tensor:
    """Improve a flow of whole pixels, ``(N, 2, blocks down, blocks across)``."""
    for step, reach in _SEARCHES:
        moved = frame.flatten(1).gather(1, _positions(flow, *frame.shape[1:])).view_as(frame)
        fixed, moved = (pool(x[:, None], step) for x in (reference, moved))
        moved = functional.pad(moved, [reach] * 4, "replicate")
        moves = torch.cartesian_prod(*[torch.arange(-reach, reach + 1, device=flow.device)] * 2)
        (height, width), corners = fixed.shape[2:], product(range(2 * reach + 1), repeat=2)
        trials = (moved[..., y : y + height, x : x + width] for y, x in corners)
        costs = torch.cat([pool((x - fixed).square(), _BLOCK // step) for x in trials], 1)
        length = moves.abs().sum(1).sqrt()[:, None, None]
        costs = soften(costs, 2) * (1 + _LEAST_SHARE * length) + _LEAST_GAIN * length
        flow = flow + step * moves[costs.argmin(1)].permute(0, 3, 1, 2)
        around = (
            functional.pad(flow.to(costs), [1] * 4, "replicate").unfold(2, 3, 1).unfold(3, 3, 1)
        )
        flow = around.flatten(4).sort(4).values[..., 4].long()
    return flow


def _positions(flow: Tensor, height: int, width: int) -> Tensor:
    dense = flow.repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)[..., :height, :width]
    rows = (dense[:, 0] + torch.arange(height, device=flow.device)[:, None]).clamp_(0, height - 1)
    columns = (dense[:, 1] + torch.arange(width, device=flow.device)).clamp_(0, width - 1)
    return (rows * width + columns).flatten(1)


def pool(maps: Tensor, side: int) -> Tensor:
    """The means of squares, of which the border may cut some short."""
    return maps if side == 1 else functional.avg_pool2d(maps, side, ceil_mode=True)


def soften(maps: Tensor, times: int) -> Tensor:
    for _ in range(times):
        maps = local_mean(maps)
    return maps
