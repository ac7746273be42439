"""Choose the weight: the best constant on a ladder, and then a model's map if it does better."""

from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.reconstruction.admm import Solver
from tv_param.reconstruction.maps import Weigher, find_map
from tv_param.reconstruction.validation import Method, Twins, Verdict
from tv_param.rof.operators import per_sample

#: Rung k has the weight ``first · _FACTOR^k``, in standard units, from the least to the most.
_FIRST, _FACTOR, _LEAST, _MOST = 0.3, 3.0, 3e-4, 3e3
#: No weight has been best below this share of σ², and smaller ones converge slowly.
_NEGLIGIBLE = 0.1
#: Where nearly all measurements are fitted, the risk cannot tell fine texture from noise. It is
#: raised by this share there, so that the doubt is settled for the larger weight.
_CAUTION = 0.1
#: The risk may have a hump, so the search ends only this many rungs below the best.
_PATIENCE = 2
#: A rung is solved only so far, as both twins then have the same error.
_TOL, _MOST_STEPS = 2.5e-3, 12
#: With less than this share of the measurements free, the risk is mostly the solver's error.
_LEAST_FREE = 0.015
#: A map has the benefit of the doubt within this share, since its risk is the harder to estimate.
_BENEFIT, _MAP_STEPS = 0.1, 6
#: A given σ draws a warning if it is off by this factor, and so much is free to judge it by.
_FAR_OFF, _ENOUGH_FREE = 2.0, 0.4


class Constant(NamedTuple):
    alpha: Tensor  # (G,), in standard units
    verdict: Verdict


def choose_constant(twins: Twins, guess: float | None = None) -> Constant:
    """It leaves the twins at that constant's solution. A guess from a like problem saves rungs."""
    alpha = _Ladder(twins, guess or _FIRST).search(_PATIENCE if guess is None else 1)
    return Constant(alpha=alpha, verdict=twins.judge(_towards(per_sample(alpha, twins.term.blank))))


def try_map(twins: Twins, constant: Constant, weigher: Weigher) -> tuple[Tensor, Tensor]:
    """The model's map, and for each problem whether to use it: unless the data clearly object."""
    maps = []

    def with_map(solver: Solver, _: int | None) -> None:
        maps.append(find_map(solver, weigher, constant.alpha))
        _towards(maps[-1])(solver, _MAP_STEPS)

    risk, before = twins.judge(with_map).risk, constant.verdict
    return maps[0], risk <= before.risk * (1 + _BENEFIT * (1 - before.free))


def _towards(alpha: Tensor) -> Method:
    return lambda solver, steps: solver.solve(alpha, 0 if steps else _TOL, steps or _MOST_STEPS)


class _Ladder:
    """The verdicts on a run of neighbouring rungs, from the lowest up."""

    def __init__(self, twins: Twins, first: float) -> None:
        self.twins, self.lowest = twins, first
        self.verdicts = [self._judge(first)]

    def _judge(self, alpha: float) -> Verdict:
        blank = self.twins.term.blank
        verdict = self.twins.judge(_towards(blank.new_full([1] * blank.ndim, alpha)))
        is_void = (verdict.free < _LEAST_FREE) & (alpha < _FIRST)
        risk = verdict.risk.log().clamp_min(-80) + _CAUTION * (1 - verdict.free) ** 3
        risk = risk.masked_fill(is_void, torch.inf)
        return verdict._replace(risk=risk)

    @property
    def risks(self) -> Tensor:
        """``(rungs, G)``, as logarithms."""
        return torch.stack([verdict.risk for verdict in self.verdicts])

    def search(self, patience: int) -> Tensor:
        """Down past every problem's best rung, and then up."""
        while self.lowest / _FACTOR > _LEAST and self.risks.argmin(0).min() < patience:
            last = self.verdicts[0]
            if (last.risk.isinf() | (self.lowest < _NEGLIGIBLE * last.sigma**2)).all():
                break
            self.lowest /= _FACTOR
            self.verdicts.insert(0, self._judge(self.lowest))
        while self.risks.argmin(0).max() == len(self.verdicts) - 1:
            if (alpha := self.lowest * _FACTOR ** len(self.verdicts)) > _MOST:
                break
            self.verdicts.append(self._judge(alpha))
        return self.lowest * _FACTOR ** _lowest_place(self.risks)


def _lowest_place(risks: Tensor) -> Tensor:
    """That of the parabola through the best rung and its neighbours."""
    best, last = risks.argmin(0, keepdim=True), len(risks) - 1
    below, at, above = (risks.gather(0, (best + k).clamp(0, last)) for k in (-1, 0, 1))
    shift = ((below - above) / (2 * (below - 2 * at + above))).nan_to_num(0, 0, 0)
    return (best + shift * ((best > 0) & (best < last)))[0]


def doubt_on_level(verdict: Verdict, level: Tensor) -> str | None:
    """A sentence, if the misfit is far from what a given σ explains."""
    ratios = (verdict.sigma / level)[verdict.free > _ENOUGH_FREE]
    if not len(far := ratios[ratios.log().abs().exp() > _FAR_OFF]):
        return None
    return (
        f"the misfit is {float(far[0]):.2g} times what sigma would explain; sigma was obeyed, so "
        "check it and the operator"
    )
