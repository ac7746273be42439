"""One α a pixel, from local statistics."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tv_param.models.noise import estimate_sigma
from tv_param.models.predictors import AlphaPredictor
from tv_param.rof import tv_denoise
from tv_param.rof.operators import gradient, inner, per_sample


def _blur(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


def _statistics(noisy: Tensor, sigma: Tensor | None) -> Tensor:
    level = per_sample(estimate_sigma(noisy) if sigma is None else sigma.to(noisy), noisy)
    x = (noisy - noisy.mean((2, 3), keepdim=True)) / level.clamp_min(1e-6)
    pilot = tv_denoise(x, 0.75, tol=3e-3)
    edge, raw = ((inner(g, g) + 1e-6).sqrt() for g in (gradient(pilot), gradient(x)))
    rest = _blur((x - pilot).square())
    once = _blur(edge)
    wide = _blur(_blur(_blur(once)))
    sizes = [edge * 10, edge, once * 10, once, wide * 10, wide, rest, _blur(_blur(rest))]
    sizes += [raw / 2, _blur(raw) / 2]
    return level.sqrt() / (1 + torch.cat([torch.zeros_like(edge), *sizes], 1))


class AdaptiveAlphaPredictor(AlphaPredictor):
    def __init__(self) -> None:
        super().__init__(_statistics, 11, uses_sigma=True)

    def settings(self) -> dict:
        return {}
