"""Denoise one signal, image or volume, tile by tile. Both ``denoise`` and the command run this."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.arrays import store, to_floats, white_of
from tv_param.denoising.missing import fill
from tv_param.denoising.report import NoiseReport, Outcome, Sketch, explain_unchanged
from tv_param.denoising.solver import Measured, Solver
from tv_param.denoising.tiles.census import Census, combine, tally
from tv_param.denoising.tiles.grid import Box, Grid, Tile
from tv_param.models import AutoAlphaPredictor
from tv_param.models.auto.survey import survey_batch

#: The ``(C, *space)`` values within a box, and where they are not masked, if anywhere they are.
Read = Callable[[Box], tuple[np.ndarray, np.ndarray | None]]
#: Takes a box, its ``(C, *space)`` result and its weights.
Write = Callable[[Box, np.ndarray, np.ndarray], None]


class Whole(NamedTuple):
    """All that a tile needs to know of the array that it is part of."""

    grid: Grid
    white: int  # the stored value that counts as 1
    bits: int | None  # bounds an integer result
    sources: dict[int, int]  # as in ``Census``
    stand_ins: Tensor | None  # (1, K): for a channel that has no data in a tile
    measured: Measured | None  # None if every channel is constant


class Denoiser(Solver):
    """Takes stored values to the solver and back, and reports what happened."""

    def run(
        self, read: Read, write: Write, grid: Grid, white: int, bits: int | None = None
    ) -> Outcome:
        """Read the array once to measure it, and once more to solve it."""
        index = self.sample_index(grid)
        tallies = [tally(*finite(*read(tile.core)), tile.core, index) for tile in grid.tiles()]
        census = combine(tallies, index)
        whole, level = self.survey(census, grid, white, bits), census.sample.dtype.kind in "iu"
        del tallies, census
        sketch, total, low, high = Sketch(grid), 0.0, math.inf, -math.inf
        for tile in grid.tiles():
            result, alpha = self.solve_tile(*read(tile.window), tile, whole, sketch)
            write(tile.core, result, alpha)
            total += float(alpha.sum(dtype=np.float64))
            low, high = min(low, float(alpha.min())), max(high, float(alpha.max()))
        weights = low, total / math.prod(grid.stored), high
        if (measured := whole.measured) is None:
            sigma = (self.sigma or 0.0) if self.uses_sigma else None
            why = None if self._told_to_rest else "it is blank"
            return Outcome(weights, sigma, None, sketch, why, False)
        return Outcome(
            weights,
            measured.sigma if self.uses_sigma else None,
            measured.survey if self.sigma is None else None,
            sketch,
            *self._explain(sketch, measured.noise, level / white),
        )

    def check_units(self, white: int) -> None:
        if (self.sigma or 0) > 1 and white > 1:
            raise ValueError(
                f"sigma {self.sigma:g} is more than the whole range of 0 to 1; "
                f"for {self.sigma:g} grey levels write {self.sigma:g}/{white}"
            )

    @torch.no_grad()
    def survey(self, census: Census, grid: Grid, white: int, bits: int | None = None) -> Whole:
        """Make the decisions that all tiles share."""
        self.check_units(white)
        if not census.sources:
            return Whole(grid, white, bits, {}, None, None)
        low, high = to_floats(census.extremes, white)[0].to(self.device).unbind(1)
        sample, known = self._load(census.sample, census.valid, white)
        stand_ins = sample.mean((2, 3, 4))
        if known is not None:
            means = sample.masked_fill(~known, torch.nan).nanmean((2, 3, 4))
            stand_ins = torch.where(means.isnan(), low, means)
            # Each piece is filled by itself, since its neighbours in the sample are far away.
            sample = fill(sample[0], known[0], stand_ins.T)[None]
        span = float(high.max() - low.min())
        measured = self.measure(sample, known, grid, span, census.sample.dtype.kind == "c")
        return Whole(grid, white, bits, census.sources, stand_ins, measured)

    @torch.no_grad()
    def solve_tile(
        self,
        values: np.ndarray,
        valid: np.ndarray | None,
        tile: Tile,
        whole: Whole,
        sketch: Sketch | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the ``(C, *space)`` values of a tile's window, its core's result and weights."""
        grid, (values, valid) = whole.grid, finite(values, valid)
        core = values[:, *tile.inner]
        out, weights = core.copy(), np.empty(core.shape[1:], np.float32)
        if whole.measured is None:
            weights.fill(self.strength * (self.alpha or 0.0))
            return out, weights

        solved = sorted(set(whole.sources.values()))
        there = valid if valid is None else grid.turned(valid)[solved]
        batch, known = self._load(grid.turned(values)[solved], there, whole.white)
        if known is not None:
            batch = fill(batch, known, whole.stand_ins)
        origin = [tile.window[axis].start for axis in grid.order]
        result = self.solve(batch, known, grid, origin, whole.measured)

        inner: Any = ..., *(tile.inner[axis] for axis in grid.order)
        image = result.image.reshape(batch.shape)[inner]
        parts = image[0].unflatten(0, (len(solved), -1))
        for channel, source in whole.sources.items():
            store(parts[solved.index(source)], grid.turned(out)[channel], whole.white, whole.bits)
        if valid is not None:
            np.copyto(out, core, where=~valid[:, *tile.inner])
        alpha = result.alpha[0, 0].expand(result.image.shape[2:]).reshape(batch.shape[2:])
        grid.turned(weights[None])[0] = alpha[inner].float().numpy(force=True)
        if sketch is not None:
            sketch.add(tile, batch[inner], image, known if known is None else known[inner])
        return out, weights

    @torch.no_grad()
    def describe(self, values: np.ndarray, valid: np.ndarray | None) -> NoiseReport:
        """The noise in each channel of ``(C, H, W)`` values."""
        assert isinstance(self.predictor, AutoAlphaPredictor)
        batch, known = self._load(*finite(values, valid), white_of(values.dtype))
        batch = batch if known is None else fill(batch, known)
        # Each channel is a sample, so that a faint one is not scaled by a bright one.
        reports = []
        for channel in range(len(values)):
            plane = batch[:, channel, None]
            mask = known if known is None else known[:, channel, None]
            survey = survey_batch(self.predictor.feature_map.meter, plane, None, mask)
            reports.append(NoiseReport.of(plane, survey))
        return NoiseReport(*map(np.concatenate, zip(*reports, strict=True)))

    def _load(
        self, values: np.ndarray, valid: np.ndarray | None, white: int
    ) -> tuple[Tensor, Tensor | None]:
        batch = to_floats(values, white).to(self.device)
        if valid is None or valid.all():
            return batch, None
        known = np.ascontiguousarray(valid.repeat(batch.shape[1] // len(valid), 0))
        return batch, torch.from_numpy(known)[None].to(self.device)

    @property
    def _told_to_rest(self) -> bool:
        return 0 in (self.alpha, self.sigma, self.strength)

    def _explain(self, sketch: Sketch, noise: float, level: float) -> tuple[str | None, bool]:
        if self._told_to_rest:
            return None, False
        settings = {"alpha": self.alpha, "sigma": self.sigma}
        if self.strength < 1:
            settings["strength"] = self.strength
        setting = " with ".join(f"{name} {x:g}" for name, x in settings.items() if x is not None)
        if self.predictor is not None and not self.uses_sigma:
            setting = setting or "the weight that this model learned for other values"
        return explain_unchanged(sketch, noise, level, setting)


def finite(values: np.ndarray, valid: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where there is data, or None if that is everywhere."""
    if values.dtype.kind in "fc":
        valid = np.isfinite(values) if valid is None else valid & np.isfinite(values)
    return values, None if valid is None or valid.all() else valid
