"""A TV prior and a plug-and-play denoiser for DeepInverse."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tv_param.integrations.messages import needing, warn_unused
from tv_param.integrations.prox import Prox, as_real_samples, join_complex, split_complex
from tv_param.models.files import PRETRAINED, load_model
from tv_param.models.given import ByAxis
from tv_param.models.layer import TVDenoiseLayer
from tv_param.rof import total_variation
from tv_param.rof.arguments import as_spacing, as_weights
from tv_param.rof.operators import Spacing, divergence, gradient, over_field, per_sample
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL
from tv_param.rof.variation import lengths

with needing("deepinv"):
    import deepinv

__all__ = ["Denoiser", "TVPrior"]

Numbers = float | Sequence[float] | Tensor


class TVPrior(deepinv.optim.TVPrior):
    """``g(x) = Σ_c Σ_j w_j |∇x_c|_j``, in place of ``deepinv.optim.TVPrior``.

    x is ``(B, C, H, W)`` or ``(B, C, D, H, W)``, real or complex. The prox is certified, and is
    differentiable in x, in ``gamma`` and in the weight.

    Args:
        def_crit, n_it_max: The stopping rule of DeepInverse's solver. They only draw a warning.
        weight: w ≥ 0, as ``(B,)`` or a map that broadcasts to ``(B, 1, ...)``; one by default.
            A parameter is trained with the model, and its negative values count as zero.
        coupled: Whether ``|·|`` spans the channels. Set it for MRI, where DeepInverse holds a
            complex image as two channels. The parts of a complex dtype are always coupled.
        isotropic: If false, g is ``Σ_c Σ_j Σ_k w_jk |∂_k x_c|_j`` over the spatial axes k. The
            weight may then be ``(B, 1, d, ...)``, or a tuple with one for each axis.
        spacing: The size of a pixel along each spatial axis, which divides the differences.
        tol: The largest RMS error of a prox, as in ``solve_rof``.
        max_iter: The most iterations for a prox.
        warm_start: Start each prox from the one before. Without it, calls repeat to the last bit.

    Example:
        >>> prior, step = TVPrior(tol=1e-5), torch.tensor([[[[0.0, 0.0, 1.0, 1.0]]]])
        >>> prior(step), prior.prox(step, gamma=0.2).round(decimals=3)
        (tensor([1.]), tensor([[[[0.1000, 0.1000, 0.9000, 0.9000]]]]))
    """

    weight: Tensor | None
    isotropic = True  # For priors that were pickled without it.

    def __init__(
        self,
        def_crit: float | None = None,
        n_it_max: int | None = None,
        *,
        weight: Tensor | Sequence[float | Tensor] | None = None,
        coupled: bool = False,
        isotropic: bool = True,
        spacing: Spacing = None,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = True,
    ) -> None:
        super().__init__()
        warn_unused(def_crit=def_crit, n_it_max=n_it_max)
        if isinstance(weight, tuple | list) and not isotropic:
            self.register_buffer("weight", None)
            for part in weight:
                _checked_weight(torch.as_tensor(part).detach())
            self.by_axis = ByAxis(weight)
        elif isinstance(weight, nn.Parameter):
            self.weight = weight
        else:
            self.register_buffer("weight", None if weight is None else _checked_weight(weight))
        self.coupled, self.isotropic, self.spacing = coupled, isotropic, spacing
        self.solver = Prox(tol, max_iter, warm_start)

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """``g(x)`` as ``(B,)``."""
        _check_images(x)
        weights = self._weighted(per_sample(_as_numbers(1.0, x, "weight").expand(len(x)), x), x)
        parts, weights, coupled = as_real_samples(x, weights, self.coupled)
        each = total_variation(
            parts,
            weights,
            coupled=coupled,
            isotropic=self.isotropic,
            spacing=self.spacing,
            spatial_dims=x.ndim - 2,
        )
        return each if len(each) == len(x) else each.view(len(x), -1).sum(1)

    def prox(self, x: Tensor, *args: Any, gamma: Numbers = 1.0, **kwargs: Any) -> Tensor:
        """``argmin_u ½‖u − x‖² + γ g(u)``, for one γ or one a sample."""
        _check_images(x)
        steps = per_sample(_as_numbers(gamma, x, "gamma").expand(len(x)), x)
        return self.solver(x, self._weighted(steps, x), self.coupled, self.spacing, self.isotropic)

    def grad(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The subgradient ``−div(w ∇x / |∇x|)``, to which flat pixels add nothing."""
        _check_images(x)
        slopes = self.nabla(x)
        sizes = lengths(slopes.abs().movedim(-1, 2), self.coupled, self.isotropic)
        weights = over_field(self._weighted(per_sample(sizes.new_ones(len(x)), x), x), x)
        factor = weights / sizes.masked_fill(sizes == 0, torch.inf)
        return self.nabla_adjoint(slopes * factor.movedim(2, -1)).to(x.dtype)

    def nabla(self, x: Tensor) -> Tensor:
        """``∇x`` at this prior's spacing, without the weight: ``(B, C, *space, d)``."""
        _check_images(x)
        return gradient(x, as_spacing(self.spacing, x)).movedim(2, -1)

    def nabla_adjoint(self, x: Tensor) -> Tensor:
        """The adjoint of ``nabla``, which is ``−div``."""
        if x.ndim not in (5, 6) or x.shape[-1] != x.ndim - 3:
            raise ValueError(
                f"x must be (B, C, H, W, 2) or (B, C, D, H, W, 3), not {tuple(x.shape)}"
            )
        return -divergence(x.movedim(-1, 2), as_spacing(self.spacing, x[..., 0]))

    def extra_repr(self) -> str:
        return f"coupled={self.coupled}, tol={self.solver.tol}"

    def _weighted(self, values: Tensor, x: Tensor) -> Tensor:
        """``(B, 1, ...)`` values times the weight, with an axis for d if TV is anisotropic."""
        weight: Any = 1.0 if self.weight is None else self.weight
        if (by_axis := getattr(self, "by_axis", None)) is not None:
            weight = by_axis(values)
        elif isinstance(weight, nn.Parameter):
            weight = weight.clamp_min(0)
        try:
            weights = as_weights(weight, values.expand(x.shape), isotropic=self.isotropic)
            return weights * (values if self.isotropic else values.unsqueeze(2))
        except ValueError as error:
            raise ValueError(f"weight does not suit x of shape {tuple(x.shape)}: {error}") from None


class Denoiser(deepinv.models.Denoiser):
    """TV with a learned weight map, for ``deepinv.optim.PnP``, ``RED`` and ``DPIR``.

    It is differentiable in the image, in σ and in the model's parameters, and keeps no state.

    Args:
        model: A shipped model's name, a model file, a training folder, a predictor, or a
            ``TVDenoiseLayer`` with settings of your own. A model that is loaded here is frozen;
            call ``requires_grad_()`` to fine-tune it.
        device: Where to put the model. By default it stays where it is.

    Example:
        >>> prior = deepinv.optim.PnP(Denoiser("photo"))
        >>> prior.prox(torch.rand(1, 1, 24, 32), 0.1).shape
        torch.Size([1, 1, 24, 32])
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | nn.Module = "auto",
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        if isinstance(model, str) and model in PRETRAINED:
            model = TVDenoiseLayer.pretrained(model)
        elif not isinstance(model, nn.Module):
            model = load_model(model).requires_grad_(False)
        self.layer = model if isinstance(model, TVDenoiseLayer) else TVDenoiseLayer(model)
        self.to(device)

    def forward(self, x: Tensor, sigma: Numbers | None = None, **kwargs: Any) -> Tensor:
        """Denoise a batch. σ is one level, one a sample, or None to measure the noise.

        The parts of a complex image are two channels, each with noise of that level.
        """
        _check_images(x)
        levels = None if sigma is None else _as_numbers(sigma, x, "sigma")
        return join_complex(self.layer(split_complex(x), levels), x)


def _check_images(x: Tensor) -> None:
    if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a floating-point or complex tensor, not {found}")
    if x.ndim not in (4, 5):
        raise ValueError(f"x must be (B, C, H, W) or (B, C, D, H, W), not {tuple(x.shape)}")


def _checked_weight(weight: Any) -> Tensor:
    if not isinstance(weight, Tensor) or weight.is_complex():
        found = weight.dtype if isinstance(weight, Tensor) else type(weight).__name__
        raise TypeError(f"weight must be a real tensor, not {found}")
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ValueError("weight must be finite and not negative")
    return weight if weight.is_floating_point() else weight.float()


def _as_numbers(values: Numbers, x: Tensor, name: str) -> Tensor:
    """``(1,)`` or ``(B,)``, from any of the forms in which DeepInverse passes such a value."""
    if values is None:
        raise TypeError(f"{name} must be a number or a tensor, not None")
    dtype = torch.promote_types(x.real.dtype, torch.float32)
    tensor = torch.as_tensor(values, dtype=dtype, device=x.device)
    if tensor.numel() not in (1, len(x)) or tensor.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must be one number or one for each of {len(x)} samples, "
            f"not of shape {tuple(tensor.shape)}"
        )
    return tensor.reshape(-1)
