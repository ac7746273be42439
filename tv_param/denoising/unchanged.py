"""Notice a result that is all but its input, and name the cause."""

import torch
from torch import Tensor

#: A change is negligible below this share of the noise, of the image's range, or of one level.
_OF_NOISE, _OF_RANGE, _OF_LEVEL = 0.15, 5e-4, 0.25
_SAMPLE = 1 << 16


def explain_unchanged(
    before: Tensor,
    after: Tensor,
    valid: Tensor | None,
    noise: float,
    level: float,
    setting: str | None,
) -> tuple[str | None, bool]:
    """Why so little changed, or None; and whether noise was left.

    ``level`` is the step between stored values, and ``setting`` names what chose the weight, if
    the measured noise alone did not.
    """
    step = before.numel() // _SAMPLE | 1
    values, results = (x.reshape(-1)[::step].double() for x in (before, after))
    if valid is not None:
        known = valid.expand_as(before).reshape(-1)[::step]
        values, results = values[known], results[known]
    if not len(values):
        return None, False
    # Quantiles, since one bright pixel would set the range.
    low, high = values.quantile(torch.tensor([0.01, 0.99]).to(values)).tolist()
    change = float((results - values).square().mean().sqrt())
    visible = max(_OF_RANGE * (high - low), _OF_LEVEL * level)
    if change > max(_OF_NOISE * noise, visible):
        return None, False
    if setting and noise > visible and change <= _OF_NOISE * noise:
        return f"{setting} is too weak for its noise, which is about {noise:.3g}", True
    if noise == 0:
        return "no noise was found in it", False
    if noise < level:
        return f"its noise, about {noise:.2g}, is less than one stored level", False
    return f"its noise, about {noise:.2g}, is slight beside its detail", False
