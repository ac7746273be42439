"""Signs that an image needs another setting. Each line names the one that helps."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.denoising.missing import spikes
from tv_param.noise.cells import SIDE, four_steps

#: Rounding is worth a line if its error is this share of the result's contrast and of the change,
#: or if it moves the mean by this share.
_OF_CONTRAST, _OF_CHANGE, _OF_LIGHT = 0.1, 0.4, 0.02
#: In the typical cell of a mosaic, over this share of the finest detail repeats every two pixels.
_REPEATING = 0.25
#: Noise is streaked if nearly every cell changes this many times faster one way than across it.
_STREAKED, _NEARLY_EVERY = 2.5, 0.85
#: They are worth a line if the result keeps this share of their power.
_LEFT = 0.1
#: Outliers are worth a line if this share of the cells has one, even with so many times its noise.
_SPECKED, _OUTLYING = 0.5, 3.0
_FEWEST_CELLS, _CELLS_A_SIDE, _SIDE_SEEN = 16, 10, 512
#: They are fixed stripes if their mean along the whole image has this share of their power.
_FIXED = 0.3
#: Values are angles if they span a turn to within this share, and this share of steps is a jump.
_TURNS, _OF_A_TURN, _JUMPS = (2 * math.pi, 360.0), 0.02, 0.002
#: Frames gain from each other if their detail has this correlation once the noise is taken off,
#: and chance is so many standard errors away. So many pairs of frames are enough to tell.
_ALIKE, _ERRORS, _MOST_PAIRS = 0.6, 5.0, 8


def rounding_hint(before: Tensor, after: Tensor) -> str | None:
    """For some values in stored levels, and their results before they are rounded."""
    error = after.round() - after
    size, light = error.square().mean().sqrt(), after.mean().abs()
    if (
        light > 0
        and error.mean().abs() > _OF_LIGHT * light
        and before.min() >= 0
        and before.median() < 10
    ):
        loss = f"changes the light by {float(error.mean() / light):+.0%}"
    elif (
        size > _OF_CONTRAST * after.std()
        and size > _OF_CHANGE * (after - before).square().mean().sqrt()
    ):
        loss = "loses most of the gain"
    else:
        return None
    return f"rounding the result to integers {loss}; dtype=float32 (--float) keeps it"


def pattern_hint(image: Tensor, result: Tensor) -> str | None:
    """For ``(C, H, W)`` values whose noise was measured blind, and their result."""
    if (image.shape[1] // SIDE) * (image.shape[2] // SIDE) < _FEWEST_CELLS:
        return None
    down_by, across_by = (SIDE * -(-side // (SIDE * _CELLS_A_SIDE)) for side in image.shape[1:])
    spread = (x.unfold(1, SIDE, down_by).unfold(2, SIDE, across_by) for x in (image, result))
    both = torch.stack([x.mean(0) for x in spread]).flatten(1, 2).cpu()
    cells = both[0]
    down, across = cells.diff(dim=1)[:, 1:, 1:-1], cells.diff(dim=2)[:, 1:-1, 1:]
    powers = torch.stack([x.square().mean((1, 2)) for x in (down, across)])
    # A drawing has cells without any noise, and its lines are content.
    live = powers.amin(0) > 0
    if live.float().mean() < _NEARLY_EVERY:
        return None
    if len(image) == 1:
        # Each site's mean step to the next, less what a slope gives them all.
        sites = [x.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).mean((1, 3)) for x in (down, across)]
        shares = torch.stack([x.flatten(1).var(1, correction=0) for x in sites]) / powers
        if shares.amin(0)[live].median() > _REPEATING:
            return (
                "it looks like a sensor's mosaic, whose colours are mixed up here; "
                "give its pattern as mosaic (--mosaic)"
            )
    # An edge has no say in the median.
    before, after = torch.stack(
        [x.flatten(2).square().median(2).values for x in four_steps(both)], 1
    )
    streaked = (before > _STREAKED * before[[1, 0, 3, 2]]).float().mean(1) > _NEARLY_EVERY
    if (streaked & ((after / before).nanmedian(1).values > _LEFT)).any():
        if _has_stripes(image.mean(0).cpu()):
            return (
                "it has stripes from edge to edge, which are taken for content; if they are the "
                "sensor's, divide by a flat frame or subtract a dark one first"
            )
        return (
            "its noise looks streaked, and much of that is taken for content; "
            "give a profile as noise (--noise), which tv-param profile measures"
        )
    # In units of each cell's larger steps, since speckle grows with brightness and has a long tail.
    steps = down.abs().flatten(1).quantile(0.85, 1)[:, None, None]
    even = (cells / steps).where(steps > 0, 0)
    if spikes(even[None], _OUTLYING)[0].any((1, 2)).float().mean() > _SPECKED:
        return (
            "it has lone outliers all over, which are taken for content; despike=True (--despike) "
            "fills them in, and nodata (--nodata) names a value that marks gaps"
        )
    return None


def _has_stripes(image: Tensor) -> bool:
    """Whether rows or columns differ from their neighbours by the same amount all along."""
    steps = image.diff(dim=0), image.diff(dim=1).T
    return any(
        x.median(1).values.abs().median() ** 2 > _FIXED * x.abs().median() ** 2 for x in steps
    )


def angle_hint(pieces: Tensor) -> str | None:
    """For some ``(..., h, w)`` pieces of an array, in its stored numbers."""
    span = float(pieces.max() - pieces.min())
    if all(abs(span / turn - 1) > _OF_A_TURN for turn in _TURNS) or pieces.shape[-1] < 2:
        return None
    # Angles jump from one end to the other, as a drawing does, but they also lie in between.
    between = ((pieces - pieces.min()) / span - 0.5).abs() < 0.25
    steps = pieces.diff().abs() / span
    jumps, halfway = (steps > 0.8).float().mean(), ((steps - 0.5).abs() < 0.1).float().mean()
    if between.float().mean() < 0.1 or jumps < max(_JUMPS, float(halfway)):
        return None
    return (
        "its values look like angles that wrap around, which are averaged here as plain numbers; "
        "denoise the complex values exp(i · angle), and take the angle of the result"
    )


def alike(frames: Sequence[np.ndarray]) -> bool:
    """Whether some successive ``(H, W)`` frames show one scene, and would gain from each other."""
    if len({x.shape for x in frames}) > 1 or len(frames) < 2 or min(frames[0].shape) < 2 * SIDE:
        return False
    stack = np.stack([x[_middle(x.shape)].real for x in frames]).astype(np.float64)
    values = torch.from_numpy(stack).nan_to_num(0, 0, 0)
    noise = values.diff(dim=1).diff(dim=2).square().mean() / 4
    # Means of blocks have little noise, and their steps do not see an uneven lighting.
    for side in 4, 8, 16:
        means = functional.avg_pool2d(values, side)
        steps = torch.cat([means.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
        shared, power = (steps[1:] * steps[:-1]).mean(), steps.square().mean()
        detail, chance = power - 2 * noise / side**2, _ERRORS * power / steps[1:].numel() ** 0.5
        if shared > min(_ALIKE * power, max(_ALIKE * detail, chance)) and steps.shape[1] > 50:
            return True
    return False


def middle_frames(count: int) -> range:
    """Those that ``alike`` should see."""
    first = max(0, count - _MOST_PAIRS - 1) // 2
    return range(first, min(count, first + _MOST_PAIRS + 1))


def _middle(shape: Sequence[int]) -> tuple[slice, ...]:
    starts = (max(0, side - _SIDE_SEEN) // 2 for side in shape)
    return tuple(slice(start, start + _SIDE_SEEN) for start in starts)
