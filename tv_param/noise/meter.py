"""Tells noise from texture, cell by cell, and fits a description to the cells that it trusts."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.noise.cells import FEATURES, SCALES, Cells, four_steps
from tv_param.noise.description import Noise, Regression, direction_of

_WIDTH = 64
_PASSES = 3
_DIRECTED_CELLS = 200
#: A cell's distance from the fit, in natural logarithms, counts up to about this much.
_FARTHEST = 4.0
#: The ridges are learned on a square of this many cells a side.
TAUGHT_GRID = 10


class NoiseMeter(nn.Module):
    """Robust regression whose weights are learned.

    In each pass a small network looks at every cell: its spectrum, how evenly it is filled, how
    far it lies above the last fit, and a summary of the trusted cells. It says how far to trust
    the cell, and what share of its power is noise. A weighted fit follows. The network sees only
    ratios, so the result scales with the image and ignores its offset.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(FEATURES, _WIDTH)
        self.passes = nn.ModuleList(_Pass() for _ in range(_PASSES))

    def forward(self, cells: Cells, pixels: Tensor | None = None) -> Noise:
        """Given the cells' ``(P, N, SIDE, SIDE)`` pixels, it measures the direction too.

        More cells then also loosen the ridge on the growth with brightness, so that a few bright
        objects on a dark ground get their own noise.
        """
        if pixels is None:
            return self.fit(cells)[0]
        noise, weights, _ = self.fit(cells, min(1, TAUGHT_GRID**2 / pixels.shape[1]))
        # The most trusted few are enough.
        weights, chosen = weights.topk(min(_DIRECTED_CELLS, weights.shape[1]))
        x = pixels[torch.arange(len(pixels), device=pixels.device)[:, None], chosen]
        each = direction_of(*(step.flatten(2).var(2) for step in four_steps(x)))
        return noise._replace(direction=(weights[:, None] @ each)[:, 0] / weights.sum(1, True))

    def fit(self, cells: Cells, growth_ridge: float = 1) -> tuple[Noise, Tensor, list[Tensor]]:
        """The noise, the trust in each cell, and each pass's fitted logs at the cells."""
        regression = Regression(cells)
        prior = (cells.usable + 1e-30).log()
        weights = regression.typical
        fitted = [weights[:, None] @ cells.log_levels]
        # In a drawing, most cells that are not blank are partly so, and hardly count as usable.
        seen = (cells.usable > 0).to(prior)
        blank, evenly = (
            1 - seen.mean(1, keepdim=True),
            seen / seen.sum(1, keepdim=True).clamp_min(1),
        )
        state = functional.silu(self.first(cells.features))
        for step in self.passes:
            excess = _FARTHEST * ((cells.log_levels - fitted[-1]) / _FARTHEST).tanh()
            pooled = (torch.stack([weights, regression.typical, evenly], 1) @ state).flatten(1)
            state, trust, shares, ridges = step(state, excess, torch.cat([pooled, blank], 1))
            weights = (prior + trust).softmax(1)
            log_levels, coefficients, logs = regression.fit(
                cells.log_levels + shares, weights, ridges * ridges.new_tensor([growth_ridge, 1, 1])
            )
            fitted.append(logs)
        # A plane without one usable cell has no noise to be seen.
        levels = log_levels.exp() * cells.usable.any(1, keepdim=True)
        return regression.noise(levels, coefficients), weights, fitted[1:]


class _Pass(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.summary = nn.Linear(3 * _WIDTH + 1, _WIDTH)
        self.context = nn.Linear(_WIDTH, _WIDTH + SCALES + 3)
        self.inner = nn.Linear(_WIDTH + SCALES, _WIDTH)
        self.outer = nn.Linear(_WIDTH, _WIDTH)
        self.head = nn.Linear(_WIDTH, 1 + SCALES)

    def forward(self, state: Tensor, excess: Tensor, pooled: Tensor) -> tuple[Tensor, ...]:
        context = self.context(functional.silu(self.summary(pooled)))
        bias, shares, ridges = context.split([_WIDTH, SCALES, 3], 1)
        inner = self.inner(torch.cat([state, excess], 2)) + bias[:, None]
        state = state + self.outer(functional.silu(inner))
        outputs = self.head(state)
        trust = 12 * ((outputs[..., 0] - excess[..., 1]) / 6).tanh()
        return state, trust, outputs[..., 1:] + shares[:, None], (6 * ridges.tanh() - 3).exp()
