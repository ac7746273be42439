"""The weight of a one-dimensional signal, which the networks for images cannot judge."""

import math

import torch
from torch import Tensor

from tv_param.rof import solve_rof

#: The weights to try, in units of σ.
_RATIOS = [0.25 * 2 ** (step / 2) for step in range(13)]
#: The median of a standard normal variable's size.
_MEDIAN_SIZE = 0.6745
#: The trial solves are accurate to about this many σ, and a step counts as a jump from there on.
_JUMP = 0.02
#: Outliers are clipped at this many σ between neighbours, so that they do not set that accuracy.
_STEEPEST = 8.0


def signal_sigma(signals: Tensor, valid: Tensor | None) -> Tensor:
    """σ of white noise in each row of ``(C, N)``, from the median second difference."""
    if signals.shape[1] < 3:
        return signals.new_zeros(len(signals))
    sizes = signals.diff(2).abs()
    # A stretch that is blank or missing shows no noise.
    live = signals.diff() != 0
    blank = ~torch.nn.functional.max_pool1d(live.to(sizes), 15, 1, 7).bool()
    known = ~(blank[:, 1:] | blank[:, :-1])
    if valid is not None:
        known &= valid[:, 2:] & valid[:, 1:-1] & valid[:, :-2]
    medians = sizes.masked_fill(~known, torch.nan).nanmedian(1).values.nan_to_num(0)
    return medians / (_MEDIAN_SIZE * math.sqrt(6))


def signal_alpha(signal: Tensor, sigma: float) -> float:
    """The constant α that minimises Stein's estimate of the error, for an ``(N,)`` signal.

    In one dimension that estimate is ``‖u − ξ‖² + 2σ² · (the number of u's flat pieces)``.
    """
    if sigma == 0 or len(signal) < 2:
        return 0.0
    # A jump stays a jump when it is lowered, and the solution keeps its shape on both sides.
    steps = (signal.double().diff() / sigma).clamp(-_STEEPEST, _STEEPEST)
    standard = torch.cat([steps.new_zeros(1), steps.cumsum(0)])[None]
    risks = []
    for ratio in _RATIOS:
        scale = min(32 * ratio, float(standard.max() - standard.min())) or 1
        image = solve_rof(standard, ratio, _JUMP / scale).image
        pieces = 1 + (image.diff().abs() > _JUMP / 4).sum()
        risks.append(float((image - standard).square().sum() + 2 * pieces))
    return sigma * _RATIOS[risks.index(min(risks))]
