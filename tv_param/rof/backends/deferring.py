"""The Numba back end, with plain torch standing in for small jobs until it has been compiled."""

from typing import Any

import numpy as np
from torch import Tensor

from tv_param.rof.backends import cpu, reference
from tv_param.rof.problem import Array, ROFProblem, Solution, Summary
from tv_param.simd.deferral import defer

#: Plain torch's time for one iteration, for each component of the dual field and for the calls.
_SECONDS_A_VALUE, _SECONDS_A_STEP = 8e-9, 2e-4
#: A derivative's iteration takes about this many steps.
_LINEAR_STEPS = 64


def summarise(*batches: Tensor) -> list[Summary]:
    return defer(lambda: cpu.summarise(*batches), lambda: reference.summarise(*batches), float)


def solve_directly(*arguments: Any) -> Any:
    return defer(lambda: cpu.solve_directly(*arguments), lambda: None, float)


def solve(problem: ROFProblem, limit: Array, target: Array | None, keep_dual: bool) -> Solution:
    return defer(
        lambda: cpu.solve(problem, limit, target, keep_dual),
        lambda: reference.solve(problem, limit, target, keep_dual),
        lambda: _plain_seconds(problem, limit, target),
    )


def _plain_seconds(problem: ROFProblem, limit: Array, target: Array | None) -> float:
    """A solve takes about α / (4 · goal) iterations, and the batch waits for its slowest."""
    steps = limit
    if problem.incoming is not None:
        steps = np.minimum(limit, _LINEAR_STEPS)
    elif target is not None:
        alpha = reference.summarise(problem.weight)[0].mean[:, 0]
        with np.errstate(all="ignore"):
            goal = target * (1 if problem.scale is None else problem.scale)
            steps = np.fmin(limit, 16 + np.nan_to_num(alpha / (4 * goal)))
    values = problem.data.numel() * (problem.data.ndim - 2)
    return float(steps.max()) * (_SECONDS_A_STEP + _SECONDS_A_VALUE * values)
