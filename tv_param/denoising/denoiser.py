"""Take one stored signal, image or volume, or the frames of one scene, through a run.

``denoise``, its Dask graph and the command all go this way, tile by tile.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.denoising.arrays import cast, store, to_floats
from tv_param.denoising.missing import mend, step_aside, with_gaps
from tv_param.denoising.profile import Fitted, check_fit
from tv_param.denoising.report import Outcome, Sketch, explain
from tv_param.denoising.settings import Settings
from tv_param.denoising.tiles.census import Index, Tally, combine, tally
from tv_param.denoising.tiles.layout import Block, Layout, Storage
from tv_param.noise.description import Noise
from tv_param.noise.samples import block_index
from tv_param.noise.white import white_sigma
from tv_param.pipeline import Run, Survey, Tile
from tv_param.pipeline.geometry import as_seen, ratios
from tv_param.pipeline.grid import Box, Grid, Window
from tv_param.pipeline.joint import make_run
from tv_param.pipeline.model import white_survey
from tv_param.rof.operators import Spacing

#: Takes a box, its ``(C, *stored axes)`` result and its weights.
Write = Callable[[Box, np.ndarray, np.ndarray], None]

#: The most float32 values in a tile. Its solve then takes about half a gigabyte at worst.
TILE_VALUES = 3 << 20
#: A map's σ counts up to this many times its typical one.
_LARGEST_GAIN = 1e3


class Whole(NamedTuple):
    """All that a tile needs to know of the array that it is part of, with white as 1."""

    layout: Layout
    sources: dict[int, int]  # as in ``Census``; empty if every channel is constant
    sigma: float | None = None  # as given, or what is typical of a map or a profile
    survey: Survey = Survey(())
    spacing: Spacing = None  # the layout's, unless the data have overruled it
    stand_ins: Tensor | None = None  # (1, K): for a channel that has no data in a tile
    span: float = 0.0  # the greatest value less the least
    noise: float = 0.0  # as found, whatever was given


class Denoiser(Settings):
    """Reads an array once to measure it, and once more to solve it."""

    def lay_out(
        self, shape: Sequence[int], storage: Storage, spacing: Spacing, trusted: bool, joint: bool
    ) -> Layout:
        """For ``(C, *stored axes)``. With ``joint``, the first of those lists frames."""
        channels, *sizes = shape
        space = [axis for axis in range(joint, len(sizes)) if sizes[axis] > 1] or [len(sizes) - 1]
        steps = ratios(spacing, sizes[joint:])
        steps = steps and tuple(steps[axis - joint] for axis in space)
        self.check_units(self.sigma, storage.white)
        if self.mosaic:
            self.mosaic.check(
                [sizes[axis] for axis in space if axis >= len(sizes) - 2 or len(space) > 2],
                channels,
            )
        if self.profile:
            check_fit(
                self.profile, channels, storage.dtype, self.mosaic.pattern if self.mosaic else None
            )
        if self.nodata is not None:
            storage = storage._replace(nodata=(*storage.nodata, self.nodata))
        joint, grid = joint and sizes[0] > 1, Grid([[0, size] for size in sizes], [])
        layout = Layout(grid, [0] * joint + space, steps, trusted, joint, self.mosaic, storage)
        # Solves are in float32, unless the stored type has more digits.
        size = channels * np.promote_types(storage.dtype, np.float32).itemsize // 4
        return layout.tiled(self._run(layout), TILE_VALUES // size)

    @unaffected
    def sample_index(self, layout: Layout) -> Index:
        """The values that ``survey`` takes, by their positions as the run sees them."""
        run = self._run(layout)
        # Where the model needs no sample, the report still needs the noise.
        index = run.sample_index(self.blind) or run.placed(block_index(run.seen))
        return [positions.numpy() for positions in index]

    def run(self, read: Callable[[Box], Block], write: Write, layout: Layout) -> Outcome:
        index, windows = self.sample_index(layout), list(layout.grid.windows())
        whole = self.survey(
            [self.tally(read(x.core), x.core, layout, index) for x in windows], layout, index
        )
        sketch, total, count, low, high = (
            Sketch(layout.space, layout.joint),
            0.0,
            0,
            math.inf,
            -math.inf,
        )
        for window in windows:
            result, alpha = self.solve_tile(read(window.outer), window, whole, sketch)
            write(window.core, result, alpha)
            total, count = total + float(alpha.sum(dtype=np.float64)), count + alpha.size
            low, high = min(low, float(alpha.min())), max(high, float(alpha.max()))
        sigma = whole.noise if whole.sigma is None else whole.sigma
        return Outcome(
            (low, total / count, high),
            sigma if self.model.uses_sigma else None,
            whole.survey if self.sigma is None and not self.mapped else None,
            sketch,
            None if whole.spacing in (None, layout.spacing) else whole.spacing,
            *explain(
                sketch,
                whole.noise,
                layout.storage,
                self.suspects(),
                self.blind and self.model.uses_sigma,
            ),
        )

    def tally(self, stored: Block, box: Box, layout: Layout, index: Index) -> Tally:
        """What one core holds."""
        values, valid, sigma = layout.block(with_gaps(stored, layout.storage.nodata))
        return tally(values, valid, layout.box(box), index, sigma)

    @torch.no_grad()
    @unaffected
    def survey(self, tallies: Sequence[Tally], layout: Layout, index: Index) -> Whole:
        """Make the decisions that all tiles share."""
        census, white = combine(tallies, index), layout.storage.white
        given = census.sigma if self.mapped else self.sigma
        self.check_units(given, white)
        if not census.sources:
            return Whole(layout, {}, given)
        low, high = to_floats(census.extremes, white)[0].to(self.device).unbind(1)
        sample, known = to_batch(census.sample, census.valid, white, self.device)
        stand_ins = sample.mean((2, 3, 4))
        if known is not None:
            means = sample.masked_fill(~known, torch.nan).nanmean((2, 3, 4))
            stand_ins = torch.where(means.isnan(), low, means)
        # Each piece is mended by itself, since its neighbours in the sample are far away.
        sample, known = mend(sample, known, stand_ins, True, self._spike_level(layout))
        if self.despike:
            low, high = sample.aminmax()

        solved = sorted(set(census.sources.values()))
        profile = self.profile and Fitted(self.profile, sample, solved, white)
        given = profile.sigma if profile else given
        run, spacing = self._run(layout), layout.spacing
        sigma = None if given is None else sample.new_full((1,), given)
        if run.sample_index(self.blind) is None:
            survey = white_survey(sigma, sample.shape[1], run.space)
        else:
            survey = run.survey(sample, sigma, known)
        if profile and survey.frame is not None and survey.noise is not None:
            noise = profile.noise(survey.frame)
            survey = survey._replace(noise=Noise(*(x.to(survey.noise.levels) for x in noise)))
        if survey.thickness is not None and not layout.trusted:
            spacing = as_seen(spacing, run.order[0], float(survey.thickness))
        found = survey.sigma if self.blind else None
        found = white_sigma(sample, known, len(run.space)) if found is None else found
        span = float(high.max() - low.min())
        return Whole(layout, census.sources, given, survey, spacing, stand_ins, span, float(found))

    @torch.no_grad()
    @unaffected
    def solve_tile(
        self, stored: Block, window: Window, whole: Whole, sketch: Sketch | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a window's block, its core's result and weights."""
        layout, storage = whole.layout, whole.layout.storage
        stored = with_gaps(stored, storage.nodata)
        core = stored.values[:, *window.inner]
        plain = cast(core, storage.result)
        if not whole.sources:
            alpha = self.options.strength * (self.alpha or 0.0)
            return plain, np.full(core.shape[1:], alpha, np.float32)
        out = layout.block(Block(plain)).values.copy()
        weights = self._solve_into(out, layout.block(stored), layout.window(window), whole, sketch)
        out = layout.stored(out, core.shape)
        for value in storage.nodata:
            step_aside(out, plain, value)
        if stored.valid is not None:
            np.copyto(out, plain, where=~stored.valid[:, *window.inner])
        return out, layout.stored(weights[None], (1, *core.shape[1:]))[0]

    def _solve_into(
        self, out: np.ndarray, block: Block, window: Window, whole: Whole, sketch: Sketch | None
    ) -> np.ndarray:
        layout, storage = whole.layout, whole.layout.storage
        solved = sorted(set(whole.sources.values()))
        values, valid, sigma = (x if x is None else x[solved] for x in block)
        assert values is not None
        batch, known = to_batch(values, valid, storage.white, self.device)
        batch, known = mend(batch, known, whole.stand_ins, layout.joint, self._spike_level(layout))
        gain = None
        if sigma is not None and whole.sigma:
            shares = np.nan_to_num(sigma / whole.sigma, nan=1, posinf=1).clip(0, _LARGEST_GAIN)
            gain = torch.from_numpy(shares.repeat(batch.shape[1] // len(values), 0))[None].to(batch)
        origin = tuple(span.start for span in window.outer)
        ranges = None if layout.grid.is_whole else batch.new_full((1,), whole.span)
        tile = Tile(batch, whole.survey, whole.spacing, origin, known, ranges, gain=gain)
        result = self._run(layout).denoise_tile(tile)

        inner: Any = ..., *window.inner
        parts = result.image[inner][0].unflatten(0, (len(solved), -1))
        for channel, source in whole.sources.items():
            store(parts[solved.index(source)], out[channel], storage.white, storage.bits)
        if sketch is not None:
            there = known if known is None else known[inner]
            sketch.add(window.core, batch[inner], result.image[inner], there)
        return result.alpha[0, 0].expand(batch.shape[2:])[inner].float().numpy(force=True)

    def _run(self, layout: Layout) -> Run:
        options = self.options._replace(paired=layout.storage.dtype.kind == "c", joint=layout.joint)
        return make_run(self.model, options, layout.space, layout.spacing)

    def _spike_level(self, layout: Layout) -> float | None:
        return layout.storage.level if self.despike else None


def to_batch(
    values: np.ndarray, valid: np.ndarray | None, white: int, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """``(C, ...)`` values as a batch of one, and where it has data unless that is everywhere."""
    batch = to_floats(values, white).to(device)
    if valid is None or valid.all():
        return batch, None
    known = np.ascontiguousarray(valid.repeat(batch.shape[1] // len(valid), 0))
    return batch, torch.from_numpy(known)[None].to(device)
