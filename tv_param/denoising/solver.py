"""Which TV problems are solved for a signal, an image or a volume, under which weights."""

import copy
import math
import os
from collections.abc import Sequence
from functools import cache, reduce
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.missing import blank_holes, solve_around
from tv_param.denoising.signals import signal_alpha, signal_sigma
from tv_param.denoising.tiles.census import Index
from tv_param.denoising.tiles.grid import Grid, cut
from tv_param.denoising.tiles.samples import block_index, stretch_index
from tv_param.models import AlphaPredictor, AutoAlphaPredictor, Denoised
from tv_param.models.auto.geometry import as_seen, upright
from tv_param.models.auto.inputs import MULTIPLE
from tv_param.models.auto.solve import solve_planes
from tv_param.models.auto.survey import Survey, survey_cells
from tv_param.models.files import PRETRAINED, load_model
from tv_param.models.rotation import rotate, solve_rotated
from tv_param.models.slices import Cut, Steps, average_slices, ratios, slicing_axes, typical_sigma
from tv_param.noise.cells import cell_index
from tv_param.noise.white import estimate_sigma
from tv_param.rof.arguments import check_stopping
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL

Model = str | os.PathLike[str] | AlphaPredictor

#: The most float32 values in a tile. Its solve then takes about half a gigabyte at worst.
TILE_VALUES = 3 << 20
#: How far a tile reaches beyond the part that is kept: in a signal, an image and a volume.
_OVERLAPS = 4096, 64, 16
#: Headers round their steps, so those within this ratio are even.
_EVEN = 1.001


class Measured(NamedTuple):
    """What was measured of a whole array, with white as 1."""

    span: float  # its greatest value less its least
    paired: bool  # whether its channels are the two parts of complex values in turn
    noise: float  # as found
    sigma: float  # as given, or else as found
    survey: Survey | None = None  # for the automatic model
    levels: Tensor | None = None  # for the others: σ, for each plane if they are solved apart
    alphas: Tensor | None = None  # for a signal: the weight of each channel


class Solver:
    """The settings of ``denoise``, checked, with the model loaded. It works on tensors."""

    def __init__(
        self,
        model: Model = "auto",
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
        self.strength = _amount("strength", strength)
        self.tol, self.max_iter, self.decorrelate, self.device = tol, max_iter, decorrelate, device
        self.predictor = None if alpha is not None else _load(model, torch.device(device))
        self.uses_sigma = self.predictor is not None and self.predictor.uses_sigma
        self.idle_sigma = None
        if sigma is not None and not self.uses_sigma:
            self.sigma = None
            self.idle_sigma = "has no effect, as this weight does not depend on the noise level"

    def lay_out(self, space: Sequence[int], channels: int, dtype: np.dtype, spacing: Steps) -> Grid:
        """How an array is turned and tiled. Its values have no say, so they need not be read."""
        # An axis of length 1 has no neighbours.
        order = [axis for axis, size in enumerate(space) if size > 1] or [0]
        spacing = ratios(spacing, space)
        spacing = spacing if spacing and max(spacing) > _EVEN else None
        turn = upright([space[k] for k in order], spacing and [spacing[k] for k in order])
        order = [order[k] for k in turn]
        spacing = spacing and tuple(spacing[k] for k in order)

        # A tile must meet a model's strides and patches where the whole would.
        multiple = math.lcm(MULTIPLE, getattr(self.predictor, "patch_size", None) or 1)
        overlaps = [math.ceil(_OVERLAPS[len(order) - 1] / multiple) * multiple] * len(space)
        if len(order) == 3 and self._slicing_axes([space[k] for k in order], spacing) == [0]:
            overlaps[order[0]] = 0
        # Solves are in float32, unless the stored type has more digits.
        size = channels * np.promote_types(dtype, np.float32).itemsize // 4
        edges = cut(space, overlaps, multiple, TILE_VALUES // size)
        return Grid(tuple(order), spacing, edges, overlaps)

    def sample_index(self, grid: Grid) -> Index:
        """The values that ``measure`` takes, by their positions along the stored axes."""
        if len(grid.space) == 1:
            index = stretch_index(*grid.space)
        elif isinstance(self.predictor, AutoAlphaPredictor):
            index = [positions.numpy() for positions in cell_index(grid.space)]
        else:
            index = block_index(grid.space)
        by_axis = dict(zip(grid.order, index, strict=True))
        return [by_axis.get(axis, np.zeros((1, 1, 1), int)) for axis in range(len(grid.edges))]

    def measure(
        self, sample: Tensor, valid: Tensor | None, grid: Grid, span: float, paired: bool
    ) -> Measured:
        """Measure the noise in the ``(1, C, N, h, w)`` values at ``sample_index``."""
        if len(grid.space) == 1 and self.uses_sigma:
            return self._measure_signals(sample, valid, span, paired)
        if isinstance(self.predictor, AutoAlphaPredictor):
            turn = False if paired else self.decorrelate or None
            meter = self.predictor.feature_map.meter
            survey = survey_cells(meter, sample, grid.space, self.sigma, valid, turn)
            noise = sigma = float(survey.frame.unit) * _root_mean_square(survey.noise.sigma)
            if self.sigma is not None:
                # One above the other, the cells make an image. Blocks across a join are not quiet.
                noise = float(estimate_sigma(blank_holes(sample, valid).flatten(2, 3)))
            return Measured(span, paired, noise, sigma, survey)

        # A calibrated model reads each channel's own noise.
        calibration = getattr(self.predictor, "calibration", None)
        if self.decorrelate and sample.shape[1] > 1:
            sample, valid = rotate(sample)[0], valid if valid is None else valid.any(1, True)
        pieces = blank_holes(sample, valid)
        levels = typical_sigma(
            pieces.transpose(0, 1) if self.decorrelate or calibration else pieces
        )
        noise = _root_mean_square(levels)
        levels = levels.fill_(self.sigma) if self.sigma is not None else levels * (calibration or 1)
        return Measured(span, paired, noise, _root_mean_square(levels), levels=levels)

    def solve(
        self, batch: Tensor, valid: Tensor | None, grid: Grid, origin: list[int], whole: Measured
    ) -> Denoised:
        """Solve the filled ``(1, C, *space)`` tile that starts at ``origin``."""
        span = None if grid.is_whole else whole.span
        if whole.alphas is not None:
            shape = len(whole.alphas), -1, 1, batch.shape[2]
            known = valid if valid is None else valid.view(shape)
            alphas = self.strength * whole.alphas
            return solve_around(
                batch.view(shape), alphas, known, self.tol, self.max_iter, None, span
            )
        if whole.survey is not None:
            assert isinstance(self.predictor, AutoAlphaPredictor)
            # A tile that is all but blank need not be solved far below the noise of the whole.
            own = 0.0 if grid.is_whole else float(batch.max() - batch.min())
            tol = self.tol * (max(1.0, whole.sigma / own) if own else 1.0)
            spacing, thickness = grid.spacing, whole.survey.thickness
            spacing = spacing if thickness is None else as_seen(spacing, float(thickness))
            settings = tol, self.max_iter, self.strength, whole.paired, spacing, origin
            return solve_planes(self.predictor, batch, whole.survey, *settings)

        assert whole.levels is not None
        if batch.ndim == 3:
            batch, valid = batch[:, :, None], valid if valid is None else valid[:, :, None]
        if not self.decorrelate or batch.shape[1] == 1:
            return self._solve_single(batch, valid, whole.levels, grid, span)
        anywhere, levels = valid if valid is None else valid.any(1, True), whole.levels[:, None]
        return solve_rotated(
            batch, lambda plane, k: self._solve_single(plane, anywhere, levels[k], grid, span)
        )

    def _slicing_axes(self, space: Sequence[int], spacing: Steps) -> list[int] | None:
        """None unless the model takes a volume in slices."""
        if self.predictor is None or isinstance(self.predictor, AutoAlphaPredictor):
            return None
        return slicing_axes(space, spacing)

    def _solve_single(
        self, batch: Tensor, valid: Tensor | None, levels: Tensor, grid: Grid, span: float | None
    ) -> Denoised:
        """Under a fixed weight, or one from a model of a single scale."""

        def solve(pick: Cut, spacing: Steps) -> Denoised:
            part, known = pick(batch), valid if valid is None else pick(valid)
            alpha = self.strength * self._weigh(part, levels)
            return solve_around(part, alpha, known, self.tol, self.max_iter, spacing, span)

        if batch.ndim == 5 and (axes := self._slicing_axes(grid.space, grid.spacing)):
            return average_slices(solve, batch.shape, axes, grid.spacing)
        return solve(lambda x: x, grid.spacing)

    def _weigh(self, batch: Tensor, levels: Tensor) -> Tensor:
        if self.predictor is None:
            return batch.new_tensor(self.alpha)
        if self.predictor.calibration is None:
            sigma = levels.expand(len(batch)) if self.uses_sigma else None
            return self.predictor.weigh_images(batch, sigma)
        alphas = self.predictor.weigh_images(
            batch.flatten(0, 1)[:, None], levels.repeat(len(batch))
        )
        return reduce(torch.hypot, alphas.unflatten(0, batch.shape[:2]).unbind(1))

    def _measure_signals(
        self, sample: Tensor, valid: Tensor | None, span: float, paired: bool
    ) -> Measured:
        signals = sample[0].flatten(1)
        levels = signal_sigma(signals, valid if valid is None else valid[0].flatten(1))
        noise = _root_mean_square(levels)
        if self.sigma is not None:
            levels.fill_(self.sigma)
        alphas = signals.new_tensor(
            [signal_alpha(*x) for x in zip(signals, levels.tolist(), strict=True)]
        )
        alphas = torch.linalg.vector_norm(alphas.view(-1, 2 if paired else 1), dim=1)
        return Measured(span, paired, noise, _root_mean_square(levels), alphas=alphas)


def _root_mean_square(values: Tensor) -> float:
    return math.hypot(*values.tolist()) / math.sqrt(len(values))


def _amount(name: str, value: float) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def _load(model: Model, device: torch.device) -> AlphaPredictor:
    if isinstance(model, AlphaPredictor):
        return model if model.A.device == device else copy.deepcopy(model).to(device)
    if isinstance(model, str) and model in PRETRAINED:
        return _shipped(model, device)
    return load_model(model).to(device)


@cache
def _shipped(name: str, device: torch.device) -> AlphaPredictor:
    """Reading a model takes as long as denoising a small image."""
    return load_model(name).to(device)
