"""Limited-memory BFGS for a function that returns its own gradient.

``torch.optim.LBFGS`` takes no preconditioner, and making one imports the compiler stack, which
takes longer than the problems solved here. SciPy's takes none either, and is not a dependency.
"""

from collections import deque
from collections.abc import Callable

from torch import Tensor

# A pair costs two dot products, and an evaluation may cost a sweep over all patches.
MEMORY = 20
# Each at least halves the step. Below a millionth of it, only rounding is left to gain.
BACKTRACKS = 20


def minimise(
    function: Callable[[Tensor], tuple[float, Tensor]],
    start: Tensor,
    precondition: Callable[[Tensor, Tensor], Tensor],
    *,
    max_iter: int,
    finished: Callable[[list[float]], bool],
) -> Tensor:
    """Descend from ``start`` until ``finished(values so far)``.

    ``function`` returns the value and the gradient. ``precondition(point, vector)`` applies a
    rough inverse Hessian.
    """
    point = start
    value, gradient = function(point)
    values = [value]
    pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=MEMORY)
    for _ in range(max_iter):
        direction = -_apply_inverse_hessian(gradient, pairs, point, precondition)
        slope = _dot(gradient, direction)
        if not slope < 0:
            break
        step = 1.0
        for _ in range(BACKTRACKS):
            trial = point + step * direction
            trial_value, trial_gradient = function(trial)
            # The second test needs no difference of values, so it outlives their precision.
            if trial_value <= value + 1e-4 * step * slope or (
                0.9 * slope <= _dot(trial_gradient, direction) <= 0
            ):
                break
            excess = trial_value - value - step * slope
            step *= min(0.5, max(0.1, -step * slope / (2 * excess))) if excess > 0 else 0.5
        else:
            break
        shift, change = trial - point, trial_gradient - gradient
        if (curvature := _dot(shift, change)) > 0:
            pairs.append((shift, change, curvature))
        point, value, gradient = trial, trial_value, trial_gradient
        values.append(value)
        if finished(values):
            break
    return point


def _apply_inverse_hessian(
    vector: Tensor,
    pairs: deque[tuple[Tensor, Tensor, float]],
    point: Tensor,
    precondition: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """The two-loop recursion (Nocedal and Wright, Algorithm 7.4)."""
    weights = []
    for shift, change, curvature in reversed(pairs):
        weights.append(_dot(shift, vector) / curvature)
        vector = vector.sub(change, alpha=weights[-1])
    vector = precondition(point, vector)
    if pairs:
        _, change, curvature = pairs[-1]
        vector = vector * (curvature / _dot(change, precondition(point, change)))
    for (shift, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector.add(shift, alpha=weight - _dot(change, vector) / curvature)
    return vector


def _dot(first: Tensor, second: Tensor) -> float:
    return first.flatten().dot(second.flatten()).item()
