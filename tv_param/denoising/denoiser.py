"""Take one stored signal, image or volume through a run, tile by tile.

``denoise``, its Dask graph and the command all go this way.
"""

import copy
import math
import os
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import host_by_default, unaffected
from tv_param.denoising.arrays import store, to_floats
from tv_param.denoising.census import Census, Index, combine, tally
from tv_param.denoising.missing import fill
from tv_param.denoising.report import Outcome, Sketch, explain_unchanged
from tv_param.models import AlphaPredictor
from tv_param.models.files import PRETRAINED, load_model
from tv_param.models.given import OneWeight
from tv_param.noise.samples import block_index
from tv_param.noise.white import signal_sigma, typical_sigma
from tv_param.pipeline import Options, Run, Survey, Tile
from tv_param.pipeline.geometry import as_seen, ratios
from tv_param.pipeline.grid import Box, Grid, Window, cut
from tv_param.pipeline.model import white_survey
from tv_param.rof.arguments import check_stopping
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL
from tv_param.rof.operators import Spacing, root_mean_square

ModelSource = str | os.PathLike[str] | AlphaPredictor
#: The ``(C, *space)`` values within a box, and where they are not masked, if anywhere they are.
Read = Callable[[Box], tuple[np.ndarray, np.ndarray | None]]
#: Takes a box, its ``(C, *space)`` result and its weights.
Write = Callable[[Box, np.ndarray, np.ndarray], None]

#: The most float32 values in a tile. Its solve then takes about half a gigabyte at worst.
TILE_VALUES = 3 << 20


class Layout(NamedTuple):
    """How an array is tiled. Its values have no say, so they need not be read."""

    grid: Grid  # over all the stored axes
    axes: list[int]  # those that are solved: one of length 1 has no neighbours
    spacing: Spacing  # along those
    trusted: bool  # whether the caller gave that spacing, so that the data cannot overrule it
    paired: bool  # whether the values are complex

    @property
    def space(self) -> list[int]:
        return [self.grid.edges[axis][-1] for axis in self.axes]

    def squeezed(self, values: np.ndarray) -> np.ndarray:
        """A view of ``(C, *stored axes)`` with only the axes that are solved."""
        return values.squeeze(tuple(k for k in range(1, values.ndim) if k - 1 not in self.axes))


class Whole(NamedTuple):
    """All that a tile needs to know of the array that it is part of, with white as 1."""

    layout: Layout
    white: int  # the stored value that counts as 1
    bits: int | None  # bounds an integer result
    sources: dict[int, int]  # as in ``Census``; empty if every channel is constant
    survey: Survey = Survey(())
    spacing: Spacing = None  # the layout's, unless the data have overruled it
    stand_ins: Tensor | None = None  # (1, K): for a channel that has no data in a tile
    span: float = 0.0  # the greatest value less the least
    noise: float = 0.0  # as found, whatever was given


class Denoiser:
    """The settings of ``denoise``, checked, with the model loaded."""

    def __init__(
        self,
        model: ModelSource = "auto",
        sigma: float | None = None,
        alpha: float | None = None,
        strength: float = 1.0,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        *,
        decorrelate: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        check_stopping(tol, max_iter)
        if alpha is not None and model != "auto":
            raise ValueError("alpha is a weight in place of a model; give only one")
        self.alpha = None if alpha is None else _amount("alpha", alpha)
        self.sigma = None if sigma is None else _amount("sigma", sigma)
        self.options = Options(
            tol, max_iter, _amount("strength", strength), decorrelate=decorrelate
        )
        self.device = torch.device(device)
        self.model = load(model, self.device) if self.alpha is None else OneWeight(self.alpha)
        self.uses_sigma, self.idle_sigma = self.model.uses_sigma, None
        if sigma is not None and not self.uses_sigma:
            self.sigma = None
            self.idle_sigma = "has no effect, as this weight does not depend on the noise level"

    def lay_out(
        self, space: Sequence[int], channels: int, dtype: np.dtype, spacing: Spacing, trusted: bool
    ) -> Layout:
        axes = [axis for axis, size in enumerate(space) if size > 1] or [0]
        steps = ratios(spacing, space)
        steps = steps and tuple(steps[k] for k in axes)
        layout = Layout(Grid([[0, n] for n in space], []), axes, steps, trusted, dtype.kind == "c")
        run = self._run(layout)
        stride, margin = run.footprint.stride, run.footprint.margins[len(axes) - 1]
        overlaps = [math.ceil(margin / stride) * stride] * len(space)
        if len(run.sliced) == 1:
            overlaps[axes[run.sliced[0]]] = 0
        # Solves are in float32, unless the stored type has more digits.
        size = channels * np.promote_types(dtype, np.float32).itemsize // 4
        return layout._replace(
            grid=Grid(cut(space, overlaps, stride, TILE_VALUES // size), overlaps)
        )

    @host_by_default()
    def sample_index(self, layout: Layout) -> Index:
        """The values that ``survey`` takes, by their positions along the stored axes."""
        run = self._run(layout)
        # Where the model needs no sample, the report still needs the noise.
        index = run.sample_index(self.sigma is None) or run.placed(block_index(run.seen))
        by_axis = {axis: x.numpy() for axis, x in zip(layout.axes, index, strict=True)}
        return [by_axis.get(k, np.zeros((1, 1, 1), int)) for k in range(len(layout.grid.edges))]

    @unaffected
    def run(
        self, read: Read, write: Write, layout: Layout, white: int, bits: int | None = None
    ) -> Outcome:
        """Read the array once to measure it, and once more to solve it."""
        index, grid = self.sample_index(layout), layout.grid
        census = combine(
            [tally(*finite(*read(x.core)), x.core, index) for x in grid.windows()], index
        )
        whole, level = self.survey(census, layout, white, bits), census.sample.dtype.kind in "iu"
        del census
        sketch, total, low, high = Sketch(layout.space), 0.0, math.inf, -math.inf
        for window in grid.windows():
            result, alpha = self.solve_tile(*read(window.outer), window, whole, sketch)
            write(window.core, result, alpha)
            total += float(alpha.sum(dtype=np.float64))
            low, high = min(low, float(alpha.min())), max(high, float(alpha.max()))
        return Outcome(
            (low, total / math.prod(layout.space), high),
            (whole.noise if self.sigma is None else self.sigma) if self.uses_sigma else None,
            whole.survey if self.sigma is None else None,
            sketch,
            *self._explain(whole, sketch, level / white),
            None if whole.spacing in (None, layout.spacing) else whole.spacing,
        )

    def check_units(self, white: int) -> None:
        if (self.sigma or 0) > 1 and white > 1:
            raise ValueError(
                f"sigma {self.sigma:g} is more than the whole range of 0 to 1; "
                f"for {self.sigma:g} grey levels write {self.sigma:g}/{white}"
            )

    @torch.no_grad()
    @unaffected
    def survey(self, census: Census, layout: Layout, white: int, bits: int | None = None) -> Whole:
        """Make the decisions that all tiles share."""
        self.check_units(white)
        if not census.sources:
            return Whole(layout, white, bits, {})
        low, high = to_floats(census.extremes, white)[0].to(self.device).unbind(1)
        sample, known = to_batch(census.sample, census.valid, white, self.device)
        stand_ins = sample.mean((2, 3, 4))
        if known is not None:
            means = sample.masked_fill(~known, torch.nan).nanmean((2, 3, 4))
            stand_ins = torch.where(means.isnan(), low, means)
            # Each piece is filled by itself, since its neighbours in the sample are far away.
            sample = fill(sample[0], known[0], stand_ins.T)[None]

        run, spacing = self._run(layout), layout.spacing
        sigma = None if self.sigma is None else sample.new_full((1,), self.sigma)
        if run.sample_index(sigma is None) is None:
            survey = white_survey(sigma, sample.shape[1], layout.space)
        else:
            survey = run.survey(sample, sigma, known)
        if survey.thickness is not None and not layout.trusted:
            spacing = as_seen(spacing, run.order[0], float(survey.thickness))
        found = survey.sigma if sigma is None else None
        noise = float(_white_noise(sample, known, len(layout.axes)) if found is None else found)
        span = float(high.max() - low.min())
        return Whole(layout, white, bits, census.sources, survey, spacing, stand_ins, span, noise)

    @torch.no_grad()
    @unaffected
    def solve_tile(
        self,
        values: np.ndarray,
        valid: np.ndarray | None,
        window: Window,
        whole: Whole,
        sketch: Sketch | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the ``(C, *space)`` values of a window, its core's result and weights."""
        layout, (values, valid) = whole.layout, finite(values, valid)
        core = values[:, *window.inner]
        out, weights = core.copy(), np.empty(core.shape[1:], np.float32)
        if not whole.sources:
            weights.fill(self.options.strength * (self.alpha or 0.0))
            return out, weights

        solved = sorted(set(whole.sources.values()))
        there = valid if valid is None else layout.squeezed(valid)[solved]
        batch, known = to_batch(layout.squeezed(values)[solved], there, whole.white, self.device)
        if known is not None:
            batch = fill(batch, known, whole.stand_ins)
        origin = tuple(window.outer[axis].start for axis in layout.axes)
        ranges = None if layout.grid.is_whole else batch.new_full((1,), whole.span)
        tile = Tile(batch, whole.survey, whole.spacing, origin, known, ranges)
        result = self._run(layout).denoise_tile(tile)

        inner: Any = ..., *(window.inner[axis] for axis in layout.axes)
        image = result.image[inner]
        parts = image[0].unflatten(0, (len(solved), -1))
        for channel, source in whole.sources.items():
            target = layout.squeezed(out)[channel]
            store(parts[solved.index(source)], target, whole.white, whole.bits)
        if valid is not None:
            np.copyto(out, core, where=~valid[:, *window.inner])
        alpha = result.alpha[0, 0].expand(batch.shape[2:])
        layout.squeezed(weights[None])[0] = alpha[inner].float().numpy(force=True)
        if sketch is not None:
            box = tuple(window.core[axis] for axis in layout.axes)
            sketch.add(box, batch[inner], image, known if known is None else known[inner])
        return out, weights

    def _run(self, layout: Layout) -> Run:
        options = self.options._replace(paired=layout.paired)
        return Run(self.model, options, layout.space, layout.spacing)

    def _explain(self, whole: Whole, sketch: Sketch, level: float) -> tuple[str | None, bool]:
        strength = self.options.strength
        if 0 in (self.alpha, self.sigma, strength):
            return None, False
        if not whole.sources:
            return "it is blank", False
        settings = {"alpha": self.alpha, "sigma": self.sigma}
        if strength < 1:
            settings["strength"] = strength
        setting = " with ".join(f"{name} {x:g}" for name, x in settings.items() if x is not None)
        if not self.uses_sigma:
            setting = setting or "the weight that this model learned for other values"
        return explain_unchanged(sketch, whole.noise, level, setting)


def finite(values: np.ndarray, valid: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where there is data, or None if that is everywhere."""
    if values.dtype.kind in "fc":
        valid = np.isfinite(values) if valid is None else valid & np.isfinite(values)
    return values, None if valid is None or valid.all() else valid


def to_batch(
    values: np.ndarray, valid: np.ndarray | None, white: int, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """``(C, ...)`` values as a batch of one, and where it has data unless that is everywhere."""
    batch = to_floats(values, white).to(device)
    if valid is None or valid.all():
        return batch, None
    known = np.ascontiguousarray(valid.repeat(batch.shape[1] // len(valid), 0))
    return batch, torch.from_numpy(known)[None].to(device)


def _white_noise(sample: Tensor, valid: Tensor | None, axes: int) -> Tensor:
    """One above the other, the pieces make an image. Blocks across a join are not quiet."""
    if axes == 1:
        known = valid if valid is None else valid[0].flatten(1)
        return root_mean_square(signal_sigma(sample[0].flatten(1), known)[None])
    known = valid if valid is None else valid.flatten(2, 3)[:, :, None]
    return typical_sigma(sample.flatten(2, 3)[:, :, None], known)


def _amount(name: str, value: float) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def load(model: ModelSource, device: torch.device) -> AlphaPredictor:
    if isinstance(model, AlphaPredictor):
        return model if model.A.device == device else copy.deepcopy(model).to(device)
    if isinstance(model, str) and model in PRETRAINED:
        return _shipped(model, device)
    return load_model(model).to(device)


@cache
def _shipped(name: str, device: torch.device) -> AlphaPredictor:
    """Reading a model takes as long as denoising a small image."""
    return load_model(name).to(device)
