"""Tells noise from texture, cell by cell, and fits a description to the cells that it trusts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.devices import constant
from tv_param.noise.cells import EXTENDED_FEATURES, FEATURES, SCALES, Cells, four_steps
from tv_param.noise.description import (
    PLACE_KNOTS,
    Noise,
    Regression,
    direction_of,
    grid_weights,
    hats,
)

_WIDTH, _EXTENDED_WIDTH = 64, 96
_PASSES = 3
_DIRECTED_CELLS = 200
#: A cell's distance from the fit, in natural logarithms, counts up to about this much.
_FARTHEST = 4.0
#: The bound on a cell's logit, the middle of a ridge's logarithm, and how far that may move.
_LARGEST_LOGIT, _LOG_RIDGE, _LOG_RIDGE_REACH = 12, -3, 6
#: The ridges are learned on a square of this many cells a side.
TAUGHT_GRID = 10
#: A cell is told so many of its neighbours' features, which are pooled on a grid of this side.
_TOLD, _NEIGHBOURHOODS = 20, 7
#: The side of the grid for patches of other noise. It holds the regression's grid of four.
_PATCH_KNOTS = 13
_FINER = hats(torch.linspace(0, 1, _PATCH_KNOTS, dtype=torch.float64, device="cpu"), PLACE_KNOTS)


class Fit(NamedTuple):
    noise: Noise
    trust: Tensor  # (P, N), each cell's weight
    logs: list[Tensor]  # (P, N, SCALES) for each pass: the fitted log σ at the cells


class NoiseMeter(nn.Module):
    """Robust regression whose weights are learned.

    In each pass a small network looks at every cell: its spectrum, how evenly it is filled, how
    far it lies above the last fit, and a summary of the trusted cells. It says how far to trust
    the cell, and what share of its power is noise. A weighted fit follows. The network sees only
    ratios, so the result scales with the image and ignores its offset.

    An ``extended`` meter also sees each cell's histogram and its neighbours. It follows a growth
    over orders of magnitude, and ends by saying where the noise departs from the smooth fit.
    """

    def __init__(self, extended: bool = False) -> None:
        super().__init__()
        width = _EXTENDED_WIDTH if extended else _WIDTH
        self.first = nn.Linear(EXTENDED_FEATURES + 2 if extended else FEATURES, width)
        self.passes = nn.ModuleList(_Pass(width, extended) for _ in range(_PASSES))

    @property
    def extended(self) -> bool:
        """Read off the weights, since another meter's state may be loaded in place."""
        return self.first.weight.shape[1] > FEATURES

    def forward(self, cells: Cells, pixels: Tensor | None, area: float) -> Noise:
        """Given the cells' ``(P, N, SIDE, SIDE)`` pixels, it measures the direction too.

        More cells then also loosen the ridge on the growth with brightness, so that a few bright
        objects on a dark ground get their own noise. ``area`` is the image's, in cells.
        """
        areas = torch.full_like(cells.usable[:, 0], area)
        if pixels is None:
            return self.fit(cells, areas).noise
        fit = self.fit(cells, areas, min(1, TAUGHT_GRID**2 / pixels.shape[1]))
        # The most trusted few are enough.
        weights, chosen = fit.trust.topk(min(_DIRECTED_CELLS, fit.trust.shape[1]))
        x = pixels.gather(1, chosen[..., None, None].expand(-1, -1, *pixels.shape[2:]))
        each = direction_of(torch.stack([step.flatten(2).var(2) for step in four_steps(x)], 2))
        return fit.noise._replace(direction=(weights[:, None] @ each)[:, 0] / weights.sum(1, True))

    def fit(self, cells: Cells, areas: Tensor, growth_ridge: float = 1) -> Fit:
        """``areas``, ``(P,)``, tell how far the cells overlap."""
        regression = Regression(cells, bent=self.extended)
        prior = (cells.usable + 1e-30).log()
        weights = regression.typical
        fitted = [weights[:, None] @ cells.log_levels]
        # In a drawing, most cells that are not blank are partly so, and hardly count as usable.
        seen = cells.usable.detach().sign()
        blank, evenly = 1 - seen.mean(1, keepdim=True), seen / seen.sum(1, True).clamp_min(1)
        middle = constant((_LOG_RIDGE + math.log(growth_ridge), _LOG_RIDGE, _LOG_RIDGE), prior)
        features, neighbours = cells.features, None
        if self.extended:
            features = torch.cat([features, _situation(cells, regression, areas)], 2)
            neighbours = _Pooling(cells, _NEIGHBOURHOODS)
        state = functional.silu(self.first(features))
        for step in self.passes:
            excess = _FARTHEST * ((cells.log_levels - fitted[-1]) / _FARTHEST).tanh()
            pooled = (torch.stack([weights, regression.typical, evenly], 1) @ state).flatten(1)
            verdict = step(state, excess, torch.cat([pooled, blank], 1), neighbours)
            state, weights = (
                verdict.state,
                prior.add(verdict.trust, alpha=_LARGEST_LOGIT).softmax(1),
            )
            own = cells.log_levels + verdict.shares
            ridges = middle.add(verdict.ridges, alpha=_LOG_RIDGE_REACH).exp()
            line = regression.fit(own, weights, ridges)
            fitted.append(line.logs)
        noise = regression.noise(line)
        # A plane without one usable cell has no noise to be seen.
        noise = noise._replace(levels=noise.levels * cells.usable.any(1, True))
        if self.extended:
            local = (verdict.local - 2).sigmoid()
            departures = local * (own - line.logs)[..., :2].mean(2, keepdim=True)
            patches = _Pooling(cells, _PATCH_KNOTS)
            field = patches.at_knots(departures)
            fitted[-1] = line.logs + patches.weights @ field
            finer = constant(_FINER, field)
            field = finer @ noise.field @ finer.T + field.view(-1, _PATCH_KNOTS, _PATCH_KNOTS)
            noise = noise._replace(field=field)
        return Fit(noise=noise, trust=weights, logs=fitted[1:])


def _situation(cells: Cells, regression: Regression, areas: Tensor) -> Tensor:
    """``(P, N, 2)``: how many σ a cell lies above the darkest, and how small the image is."""
    # Logarithms, since a blank cell's level is next to zero.
    sigmas = regression.heights.clamp_min(1e-20).log() - cells.log_levels[..., :2].mean(2)
    smallness = (areas / TAUGHT_GRID**2).clamp_max(1).log()[:, None].expand_as(sigmas)
    return torch.stack([functional.softplus(sigmas.clamp_max(12)) / 2, smallness], 2)


class _Pooling:
    """Means of the usable cells around the knots of a square grid."""

    def __init__(self, cells: Cells, side: int) -> None:
        self.weights = grid_weights(cells.places, side)
        counted = self.weights * cells.usable[..., None]
        self.means = (counted / (counted.sum(1, keepdim=True) + 0.02)).mT

    def at_knots(self, values: Tensor) -> Tensor:
        return self.means @ values

    def at_cells(self, values: Tensor) -> Tensor:
        return self.weights @ self.at_knots(values)


class _Verdict(NamedTuple):
    """What one pass says of N cells."""

    state: Tensor  # (P, N, width)
    trust: Tensor  # (P, N): a logit, as a share of the largest
    shares: Tensor  # (P, N, SCALES): the noise's log level less the cell's
    ridges: Tensor  # (P, 3), from −1 to 1 on a log scale: for the growth, the knots and the field
    local: Tensor  # (P, N, 1): a logit for how far its noise is its own; empty unless extended


class _Pass(nn.Module):
    def __init__(self, width: int, extended: bool) -> None:
        super().__init__()
        self.summary = nn.Linear(3 * width + 1, width)
        self.context = nn.Linear(width, width + SCALES + 3)
        self.inner = nn.Linear(width + SCALES + extended * (_TOLD + SCALES), width)
        self.outer = nn.Linear(width, width)
        self.head = nn.Linear(width, 1 + SCALES + extended)

    def forward(
        self, state: Tensor, excess: Tensor, pooled: Tensor, neighbours: _Pooling | None
    ) -> _Verdict:
        context = self.context(functional.silu(self.summary(pooled)))
        bias, shares, ridges = context.split([state.shape[2], SCALES, 3], 1)
        seen = [state, excess]
        if neighbours is not None:
            seen.append(neighbours.at_cells(torch.cat([state[..., :_TOLD], excess], 2)))
        inner = self.inner(torch.cat(seen, 2)) + bias[:, None]
        state = state + self.outer(functional.silu(inner))
        outputs = self.head(state)
        return _Verdict(
            state=state,
            trust=((outputs[..., 0] - excess[..., 1]) / 6).tanh(),
            shares=outputs[..., 1 : 1 + SCALES] + shares[:, None],
            ridges=ridges.tanh(),
            local=outputs[..., 1 + SCALES :],
        )
