"""What one image and its result show, gathered window by window, and the findings from that."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.assessment.losses import find_losses
from tv_param.denoising.missing import fill
from tv_param.files.page import equals
from tv_param.noise.cells import SCALES, SIDE, cut_cells, octave_powers
from tv_param.noise.check import LOOKS, Sign
from tv_param.noise.white import estimate_sigma
from tv_param.pipeline import Tile
from tv_param.pipeline.backoff import can_check, find_doubt
from tv_param.pipeline.grid import Box, Grid, cut

#: A window has about so many pixels, and looks so far beyond them.
_WINDOW, _MARGIN = 1 << 20, 32
SHADES = 6
#: Next to nothing was removed if it is below this share of the noise.
_NOTHING = 0.15
#: Edges are blurred if they lose this share of their detail, and if that has so many times the
#: noise's power in so many pixels.
_BLURRED, _CLEAR, _FEWEST_EDGE_PIXELS = 0.25, 6.0, 30
#: The mean has moved if by this share of the removed part's RMS, and of the image's range.
_OF_REMOVED, _OF_RANGE = 0.25, 0.005
#: Values count up to so many ranges away, which keeps their squares within float32.
_FARTHEST = 1e6


class Pair(NamedTuple):
    """``(H, W, C)`` values in their stored numbers. They are read a window at a time."""

    before: np.ndarray
    after: np.ndarray
    valid: np.ndarray | None = None
    gain: float = 1.0  # brings ``after`` to the scale of ``before``
    nodata: tuple[float, ...] = ()
    sharpened: np.ndarray | None = None  # a deconvolution, of which ``after`` is the blur

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Both as floats, with NaN where either has no data. A complex value gives its size."""
        before, after = (
            (np.abs(x[box]) if x.dtype.kind == "c" else x[box]).astype(np.float64)
            for x in (self.before, self.after)
        )
        after *= self.gain
        missing = ~(np.isfinite(before) & np.isfinite(after))
        missing |= False if self.valid is None else ~self.valid[box]
        for value in self.nodata:
            missing |= equals(self.before[box], value)
        before[missing] = after[missing] = np.nan
        return before, after

    def lattice(self, side: int) -> Box:
        """Every so many pixels, so that neither side exceeds ``side``."""
        return (slice(None, None, math.ceil(max(self.before.shape[:2]) / side)),) * 2


class Concern(NamedTuple):
    kind: str  # the same for those that differ only in their figures
    text: str
    weight: float  # orders the images from worst to best


@dataclass
class Evidence:
    """Figures are in stored numbers."""

    black: float = 0.0
    white: float = 1.0
    noise: float = 0.0  # σ of the white noise in the input
    removed: float = 0.0  # RMS
    shift: float = 0.0  # of the mean
    by_scale: np.ndarray = field(default_factory=lambda: np.zeros(SCALES))
    by_shade: list[tuple[float, float]] = field(default_factory=list)  # brightness and RMS
    objects: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # strongest first
    blur: float = 0.0  # the share of their detail that strong edges lost
    signs: Counter[Sign] = field(default_factory=Counter)
    doubted: float = 0.0  # the share of the image that shows them
    worst_place: tuple[int, int] = (0, 0)
    spoiled: int = 0  # values that only the input has

    def concerns(self) -> list[Concern]:
        found = []
        if self.spoiled:
            text = (
                f"The result has NaN or infinity in {self.spoiled} values where the input has data."
            )
            found.append(Concern(kind="spoiled", text=text, weight=100))
        if self.signs:
            text = (
                f"In {max(self.doubted, 0.01):.0%} of the image, what was removed looks like "
                f"{LOOKS[self.signs.most_common(1)[0][0]]}, and not like noise."
            )
            found.append(Concern(kind="content", text=text, weight=10 + 10 * self.doubted))
        if count := len(self.objects):
            row, column, size = self.objects[0]
            what = "An object" if count == 1 else f"{count} small objects or details"
            text = (
                f"{what} lost over half of {'its' if count == 1 else 'their'} contrast. The "
                f"clearest is at row {row:.0f}, column {column:.0f}, where what was removed is "
                f"{min(size, 1000):.0f} times what noise would give."
            )
            found.append(Concern(kind="objects", text=text, weight=5 + math.log(count)))
        if self.blur > _BLURRED:
            text = f"The result is blurred: edges lost {min(self.blur, 1):.0%} of their detail."
            found.append(Concern(kind="blur", text=text, weight=5 + 10 * self.blur))
        if abs(self.shift) > max(_OF_REMOVED * self.removed, _OF_RANGE * (self.white - self.black)):
            found.append(
                Concern(
                    kind="shift",
                    text=f"The mean brightness changed by {self.shift:+.3g}.",
                    weight=4,
                )
            )
        if not self.spoiled and self.removed <= _NOTHING * self.noise:
            text = f"Next to nothing was removed: {self.removed:.2g}, as an RMS."
            text = text if self.removed else "Nothing was removed: the result is the input."
            found.append(Concern(kind="nothing", text=text, weight=2))
        return found


@torch.no_grad()
def gather(pair: Pair) -> Evidence:
    evidence, space = Evidence(), pair.before.shape[:2]
    before, after = pair.read(pair.lattice(512))
    known = ~np.isnan(before)
    if known.any():
        before, after = before[known], after[known]
        evidence.black, evidence.white = np.quantile(before, [0.002, 0.998], method="nearest")
        if evidence.white == evidence.black:
            evidence.black, evidence.white = before.min(), max(before.max(), before.min() + 1)
        for members in np.array_split(after.argsort(), min(SHADES, len(after))):
            size = _rms(before[members] - after[members])
            evidence.by_shade.append((float(after[members].mean()), size))

    unit = evidence.white - evidence.black
    # Without noise to go by, a change counts from a stored level or a thousandth of the range on.
    least = max(1e-3, 0.5 / unit * (pair.before.dtype.kind in "iu"))
    grid = Grid(cut(space, [_MARGIN] * 2, _MARGIN, _WINDOW), [_MARGIN] * 2)
    sums, edges, objects, strongest = np.zeros(4 + SCALES), torch.zeros(()), [], -1.0
    for window in grid.windows():
        before, after = pair.read(window.outer)
        there = np.isfinite(pair.before[window.core]) & ~np.isfinite(pair.after[window.core])
        evidence.spoiled += int(there.sum())
        noisy, removed = _planes((before - evidence.black) / unit), _planes((before - after) / unit)
        valid = ~noisy.isnan()
        noisy, removed = fill(noisy[None], valid[None])[0], removed.nan_to_num(0)
        count, core = int(valid[:, *window.inner].sum()), removed[:, *window.inner].double()
        noise = _white_noise(noisy) ** 2
        sums[:4] += count, core.sum().item(), core.square().sum().item(), count * noise
        if min(noisy.shape[1:]) < SIDE:
            continue
        sums[4:] += count * octave_powers(cut_cells(removed[None])).mean((0, 1, 2)).numpy()
        corner = [span.start for span in window.outer]

        losses = find_losses(noisy, removed, least)
        found, edges = losses.objects.numpy() + np.array([*corner, 0]), edges + losses.edges
        own = [(found[:, k] >= x.start) & (found[:, k] < x.stop) for k, x in enumerate(window.core)]
        objects.append(found[own[0] & own[1]])

        # The check tells speckle by the true zero, so the values get it back.
        values = (noisy + evidence.black / unit)[None]
        tile = Tile(values, origin=tuple(corner), valid=valid[None], ranges=torch.ones(1))
        marks = removed.abs().mean(0)
        if can_check(space) and (doubt := find_doubt(tile, values - removed, (0, 1))):
            evidence.signs += doubt.findings()[0].cells
            evidence.doubted += float(doubt.share[0][:, *window.inner].sum()) / pair.before.size
            marks = marks * (1 + 100 * doubt.share[0].amax(0))
        blocks = torch.nn.functional.avg_pool2d(marks[None], SIDE)[0]
        if blocks.max() > strongest:
            strongest, place = float(blocks.max()), divmod(int(blocks.argmax()), blocks.shape[1])
            evidence.worst_place = corner[0] + SIDE * place[0], corner[1] + SIDE * place[1]

    means = sums[1:] / max(1, sums[0])
    evidence.shift = -unit * means[0]
    evidence.removed, evidence.noise = unit * np.sqrt(means[1:3])
    evidence.by_scale = unit * np.sqrt(means[3:])
    if objects:
        found = np.concatenate(objects)
        evidence.objects = found[np.argsort(-found[:, 2])]
        lost, power, pixels = edges.T
        # The best linear filter removes the noise's power, which is 1 in each pixel.
        clear = (pixels >= _FEWEST_EDGE_PIXELS) & (power > _CLEAR * pixels)
        evidence.blur = float(((lost - pixels) / (power - pixels)).where(clear, 0).max())
    if len(evidence.objects):
        evidence.worst_place = int(evidence.objects[0, 0]), int(evidence.objects[0, 1])
    return evidence


def _white_noise(planes: Tensor) -> float:
    """The lesser of two estimates, since fine texture raises one and sharp edges the other."""
    steps = planes.diff(dim=1).diff(dim=2).abs()
    sigma = estimate_sigma(planes[None]).item()
    return min(sigma, steps[steps > 0].median().item() / 1.35) if steps.any() else sigma


def _planes(values: np.ndarray) -> Tensor:
    return (
        torch.from_numpy(np.moveaxis(values, 2, 0).clip(-_FARTHEST, _FARTHEST)).float().contiguous()
    )


def _rms(values: np.ndarray) -> float:
    return float(np.linalg.norm(values) / math.sqrt(len(values)))
