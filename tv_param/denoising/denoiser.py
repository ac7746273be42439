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
from tv_param.denoising.arrays import cast, store, to_batch
from tv_param.denoising.error_map import even_out
from tv_param.denoising.missing import mend, step_aside, with_gaps
from tv_param.denoising.profile import check_fit
from tv_param.denoising.remarks import remarks_on
from tv_param.denoising.report import Outcome, Sketch
from tv_param.denoising.settings import Settings
from tv_param.denoising.tiles.layout import Block, ChannelPlace, Layout, Storage
from tv_param.denoising.tiles.stats import BlockStats, Index, combine, measure_block
from tv_param.denoising.whole import Whole, survey_whole
from tv_param.devices import work_factor
from tv_param.noise.samples import block_index
from tv_param.pipeline import Denoised, Tile
from tv_param.pipeline.backoff import Doubt
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.grid import Box, Grid, Window
from tv_param.progress import stage
from tv_param.rof.operators import Spacing

#: The most float32 values in a tile. Its solve then takes about half a gigabyte at worst.
#: A GPU takes a multiple.
TILE_VALUES = 3 << 20
#: The first reading shows as this share of the survey.
_READING = 0.1


class SolvedBatch(NamedTuple):
    """The core of a tile, as ``(1, K, *space)`` with white as 1."""

    image: Tensor
    alpha: Tensor
    explained: Tensor | None = None  # the input without its noise, if that is not the image


class SolvedBlock(NamedTuple):
    """The same as ``(C, *stored axes)`` in the stored numbers. α has no axis of channels."""

    image: np.ndarray
    alpha: np.ndarray
    explained: np.ndarray | None = None


Write = Callable[[Box, SolvedBlock], None]
SolveTile = Callable[[Block, Window, Whole, Sketch], SolvedBlock]


class TileDenoiser(Settings):
    """Reads an array once to measure it, and once more to solve it."""

    def lay_out(
        self,
        shape: Sequence[int],
        storage: Storage,
        spacing: Spacing,
        *,
        trusted: bool,
        has_frames: bool,
        alone: bool,
        place: ChannelPlace | None = None,
    ) -> Layout:
        """For ``(C, *stored axes)``. With ``has_frames``, the first of those lists frames."""
        channels, *sizes = shape
        first = 1 if has_frames else 0  # The first axis of space.
        space = [axis for axis in range(first, len(sizes)) if sizes[axis] > 1] or [len(sizes) - 1]
        steps = ratios(spacing, sizes[first:])
        steps = steps and tuple(steps[axis - first] for axis in space)
        self.check_units(self.sigma, storage.white)
        if self.mosaic:
            self.mosaic.check(
                [sizes[axis] for axis in space if axis >= len(sizes) - 2 or len(space) > 2],
                channels,
            )
        own = None
        if self.profile:
            # A profile of a file's channels serves each of them.
            shared = place and place.total == len(self.profile.sigma) and not self.mosaic
            own = tuple(range(place.first, place.first + channels)) if place and shared else None
            count = len(self.profile.sigma) if own else channels
            check_fit(
                self.profile, count, storage.dtype, self.mosaic.pattern if self.mosaic else None
            )
        if self.nodata is not None:
            storage = storage._replace(nodata=(*storage.nodata, self.nodata))
        has_frames, grid = has_frames and sizes[0] > 1, Grid([[0, size] for size in sizes], [])
        layout = Layout(
            grid=grid,
            axes=[0, *space] if has_frames else space,
            spacing=steps,
            trusted=trusted,
            has_frames=has_frames,
            mosaic=self.mosaic,
            storage=storage,
            alone=alone,
            profile_channels=own,
        )
        # Solves are in float32, unless the stored type has more digits.
        size = channels * np.promote_types(storage.dtype, np.float32).itemsize // 4
        return layout.tiled(self.run_for(layout), TILE_VALUES * work_factor(self.device) // size)

    @unaffected
    def sample_index(self, layout: Layout) -> Index:
        """The values that ``survey`` takes, by their positions as the run sees them."""
        run = self.run_for(layout)
        # Where the model needs no sample, the report still needs the noise.
        index = run.sample_index(self.blind) or run.placed(block_index(run.seen))
        return [positions.numpy() for positions in index]

    def run(
        self,
        read: Callable[[Box], Block],
        write: Write,
        layout: Layout,
        solve: SolveTile | None = None,
    ) -> Outcome:
        """``solve`` takes the place of ``solve_tile``."""
        index, windows = self.sample_index(layout), list(layout.grid.windows())
        with stage(self.survey_share(len(windows))):
            stats = []
            for window in windows:
                with stage(_READING / len(windows)):
                    stats.append(self.measure_block(read(window.core), window.core, layout, index))
            whole = self.survey(stats, layout, index)
        sketch = Sketch(layout.space, layout.has_frames)
        total, count, low, high = 0.0, 0, math.inf, -math.inf
        sizes = [math.prod(span.stop - span.start for span in x.outer) for x in windows]
        for window, size in zip(windows, sizes, strict=True):
            with stage((1 - self.survey_share(len(windows))) * size / sum(sizes)):
                solved = (solve or self.solve_tile)(read(window.outer), window, whole, sketch)
                write(window.core, solved)
            alpha = solved.alpha
            total, count = total + float(alpha.sum(dtype=np.float64)), count + alpha.size
            low, high = min(low, float(alpha.min())), max(high, float(alpha.max()))
        sigma = whole.noise if whole.sigma is None else whole.sigma
        return Outcome(
            alpha=(low, total / count, high),
            sigma=sigma if self.model.uses_sigma else None,
            survey=whole.survey if self.sigma is None and not self.mapped else None,
            sketch=sketch,
            nodata=whole.layout.storage.nodata,
            remarks=remarks_on(self, whole, sketch),
        )

    def survey_share(self, tiles: int) -> float:
        """About how much of a run's time passes before the first tile."""
        return 0.01

    def measure_block(self, stored: Block, box: Box, layout: Layout, index: Index) -> BlockStats:
        """What one core holds."""
        values, valid, sigma = layout.block(with_gaps(stored, layout.storage.nodata))
        return measure_block(values, valid, layout.box(box), index, sigma)

    @torch.no_grad()
    @unaffected
    def survey(self, block_stats: Sequence[BlockStats], layout: Layout, index: Index) -> Whole:
        """Make the decisions that all tiles share."""
        return survey_whole(self, combine(block_stats, index), layout)

    @torch.no_grad()
    @unaffected
    def solve_tile(
        self, stored: Block, window: Window, whole: Whole, sketch: Sketch
    ) -> SolvedBlock:
        """From a window's block, its core's result and weights."""
        layout, storage = whole.layout, whole.layout.storage
        stored = with_gaps(stored, storage.nodata)
        core = stored.values[:, *window.inner]
        plain = cast(core, storage.result)
        if not whole.sources:
            alpha = self.options.strength * (self.alpha or 0.0)
            return SolvedBlock(image=plain, alpha=np.full(core.shape[1:], alpha, np.float32))
        block, channels = layout.block(stored), sorted(set(whole.sources.values()))
        valid = None if block.valid is None else block.valid[channels]
        batch, known = to_batch(block.values[channels], valid, storage.white, self.device)
        sigma = None if block.sigma is None else block.sigma[channels]
        solved = self.solve_batch(batch, known, sigma, layout.window(window), whole, sketch)

        def as_stored(result: Tensor, onto: np.ndarray) -> np.ndarray:
            out = layout.block(Block(onto)).values.copy()
            parts = result[0].cpu().unflatten(0, (len(channels), -1))
            for channel, source in whole.sources.items():
                store(parts[channels.index(source)], out[channel], storage.white, storage.bits)
            return layout.stored(out, core.shape)

        image, explained = as_stored(solved.image, plain), None
        for value in storage.nodata:
            step_aside(image, plain, value)
        if stored.valid is not None:
            np.copyto(image, plain, where=~stored.valid[:, *window.inner])
        if solved.explained is not None:
            explained = as_stored(solved.explained, core.astype(np.result_type(core, np.float32)))
        weights = solved.alpha[0].float().numpy(force=True)
        return SolvedBlock(
            image=image, alpha=layout.stored(weights, (1, *core.shape[1:]))[0], explained=explained
        )

    def solve_batch(
        self,
        batch: Tensor,
        known: Tensor | None,
        sigma: np.ndarray | None,
        window: Window,
        whole: Whole,
        sketch: Sketch,
    ) -> SolvedBatch:
        """From the ``(1, K, *space)`` values of a window, with white as 1, its core's result."""
        layout = whole.layout
        batch, known = mend(batch, known, whole.stand_ins, layout.has_frames, whole.spike_step)
        tile = Tile(
            values=batch,
            survey=whole.survey,
            spacing=whole.spacing,
            origin=tuple(span.start for span in window.outer),
            valid=known,
            ranges=None if layout.grid.is_whole else batch.new_full((1,), whole.span),
        )
        result, doubt = self._denoise(tile, sigma, whole)

        inner: Any = ..., *window.inner
        there = known if known is None else known[inner]
        sketch.add(window.core, batch[inner], result.image[inner], there)
        if doubt is not None and doubt.share[inner].any():
            share = float(doubt.share[inner].sum()) / (batch.shape[1] * math.prod(layout.space))
            sketch.finding = doubt.findings()[0]._replace(share=share).plus(sketch.finding)
        alpha = result.alpha[:, :1].expand(1, 1, *batch.shape[2:])
        return SolvedBatch(image=result.image[inner], alpha=alpha[inner])

    def _denoise(
        self, tile: Tile, sigma: np.ndarray | None, whole: Whole
    ) -> tuple[Denoised, Doubt | None]:
        """The run, within what a map of σ or a range of many decades asks for."""
        run, noisy = self.run_for(whole.layout), tile.values
        if sigma is not None and whole.sigma:
            evened = even_out(
                noisy,
                sigma,
                tile.valid,
                typical=whole.sigma,
                has_frames=whole.layout.has_frames,
                max_iter=self.options.max_iter,
                spacing=tile.spacing,
            )
            result = run.denoise_tile(tile._replace(values=evened.values, gain=evened.gain))
            return result._replace(image=evened.result(noisy, result.image)), None
        if whole.compressed is None:
            return run.checked(tile, run.denoise_tile(tile), self.blind)
        compression, survey, span = whole.compressed
        ranges = None if tile.ranges is None else torch.full_like(tile.ranges, span)
        logs = tile._replace(values=compression.compress(noisy), survey=survey, ranges=ranges)
        result, doubt = run.checked(logs, run.denoise_tile(logs), self.blind)
        result = result._replace(
            image=compression.expand(noisy, result.image, tile.valid),
            alpha=result.alpha[:, :1] * compression.slope(result.image[:, :1]),
        )
        if doubt is None:  # Logarithms hide the skew of crowded points.
            result, doubt = run.checked(tile, result, self.blind)
        # No one σ describes such noise.
        return result, doubt and doubt._replace(floors=0 * doubt.floors)
