"""Small jobs that between them reach every kernel. Each takes a device and gives its results."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.models import TVDenoiseLayer
from tv_param.rof import solve_rof, tv_denoise
from tv_param.training.kernels import passes_for
from tv_param.training.kernels.reference import PlainPasses
from tv_param.training.store.chunk import PatchLayout

# Images are compared by what was taken out of them. Rounding may move the iteration at which a
# solve stops.
_SOLVE, _MODEL, _GRADIENT, _ROUNDING = 1e-2, 3e-2, 5e-2, 1e-4


class Case(NamedTuple):
    run: Callable[[torch.device, bool], list[Tensor]]  # The flag asks for the reference.
    allowed: float  # The distance from the reference, as a share of that one's norm.


def picture(*shape: int, seed: int = 0) -> Tensor:
    """Noisy blocks, the same on every machine."""
    generator = torch.Generator().manual_seed(seed)
    coarse = torch.rand(*shape[:2], *(2 + side // 32 for side in shape[2:]), generator=generator)
    clean = torch.nn.functional.interpolate(coarse, shape[2:])
    return clean + 0.1 * torch.randn(shape, generator=generator)


def _solve(
    shape: tuple[int, ...], dtype: torch.dtype, mapped: bool, device: torch.device, _: bool
) -> list[Tensor]:
    noisy = picture(*shape).to(device, dtype)
    alpha = 0.05 + 0.05 * noisy[:, :1].abs() if mapped else 0.08
    result = solve_rof(noisy, alpha, spacing=(2, 1, 1) if len(shape) == 5 else None)
    return [noisy - result.image, result.converged]


def _differentiate(device: torch.device, _: bool) -> list[Tensor]:
    noisy = picture(2, 1, 19, 37).to(device).requires_grad_()
    alpha = torch.full_like(noisy, 0.05, requires_grad=True)
    loss = (tv_denoise(noisy, alpha, tol=1e-4) * picture(2, 1, 19, 37, seed=1).to(device)).sum()
    return list(torch.autograd.grad(loss, (noisy, alpha)))


def _train(per_pixel: bool, device: torch.device, plain: bool) -> list[Tensor]:
    layout = PatchLayout(channels=1, space=(19, 21), num_features=1, per_pixel=per_pixel)
    kernels = PlainPasses() if plain else passes_for(device, layout)
    noisy = picture(5, *layout.image).to(device)
    alpha = 0.1 * (noisy if per_pixel else noisy[..., :1, :1]).abs()
    dual, slope = noisy.new_zeros(5, 1, 2, 19, 21), torch.empty_like(alpha)
    kernels.advance(noisy, dual, alpha, 0.1)
    sums = kernels.measure(noisy, dual, alpha, 2 * alpha, slope)
    distances = [kernels.distance(noisy, dual, alpha, flag) for flag in (False, True)]
    return [dual, slope, *sums.unbind(1), *distances]


def _denoise(device: torch.device, _: bool) -> list[Tensor]:
    noisy = picture(1, 3, 40, 56).to(device)
    return [noisy - TVDenoiseLayer.pretrained("auto").to(device)(noisy)]


MODEL = Case(_denoise, _MODEL)
CASES = {
    "grey images": Case(partial(_solve, (3, 1, 37, 83), torch.float32, False), _SOLVE),
    "colour, under a map": Case(partial(_solve, (1, 3, 33, 70), torch.float32, True), _SOLVE),
    "an uneven volume": Case(partial(_solve, (1, 1, 9, 17, 21), torch.float32, False), _SOLVE),
    "float64": Case(partial(_solve, (1, 1, 21, 19), torch.float64, False), _SOLVE),
    "gradients": Case(_differentiate, _GRADIENT),
    "training, one α a patch": Case(partial(_train, False), _ROUNDING),
    "training, one α a pixel": Case(partial(_train, True), _ROUNDING),
    "the auto model": MODEL,
}
