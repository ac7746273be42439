"""TV denoising as a module."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from tv_param.host import needs_host, view_on_host
from tv_param.models.files import load_pretrained
from tv_param.models.given import GivenWeight
from tv_param.models.predictors import AlphaPredictor
from tv_param.noise.white import as_levels
from tv_param.pipeline import Denoised, Options
from tv_param.rof.arguments import as_batch, as_spacing, check_stopping
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL
from tv_param.rof.operators import Spacing


class TVDenoiseLayer(nn.Module):
    """``ξ ↦ argmin_u ½‖u − ξ‖² + Σ_j α_j(ξ) |∇u|_j``, differentiable and without state.

    It takes ``(H, W)``, ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)`` and returns the same
    shape and dtype. Gradients reach the input and the predictor's parameters. A predictor that
    knows only images gives a volume the mean of its slices' results along the axes. On Apple's MPS
    the work is done on the CPU, and the results and gradients come back.

    Args:
        predictor: Where α comes from. A number; a tensor or parameter as in ``solve_rof``; an
            ``AlphaPredictor``; or any module that maps the ``(B, C, ...)`` batch to such a tensor.
            Negative values of a module or a parameter count as zero.
        tol: The largest RMS error, as in ``solve_rof``.
        max_iter: The most iterations for a sample.
        coupled: Whether channels share their edges.
        patchwise: Solve each of the predictor's patches (16×16 if it has none) alone, as the paper
            does. By default one solve covers the image, which leaves no seams.
        decorrelate: Rotate the channels into brightness and colour differences, and denoise each
            of those as a grey image with a map of its own. It suits uncompressed photographs.
        spacing: The distance between neighbours along each axis of space. An ``AlphaPredictor``
            has learned its weights on pixels, so there only the ratios count. For any other α it
            divides the differences, as in ``solve_rof``.
        spatial_dims: 1 says that the last axis alone is space, as in ``(B, C, L)``.

    Example:
        >>> layer = TVDenoiseLayer(0.2, tol=1e-5)
        >>> layer(torch.tensor([[0.0, 0.0, 1.0, 1.0]])).round(decimals=3)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """

    predictor: float | Tensor | nn.Module
    # For layers that were pickled without them.
    spacing: Sequence[float] | None = None
    spatial_dims: int | None = None

    def __init__(
        self,
        predictor: float | Tensor | nn.Module,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        coupled: bool = True,
        *,
        patchwise: bool = False,
        decorrelate: bool = False,
        spacing: Sequence[float] | None = None,
        spatial_dims: int | None = None,
    ) -> None:
        super().__init__()
        check_stopping(tol, max_iter)
        if spatial_dims not in (None, 1):
            raise ValueError(f"spatial_dims must be None or 1, not {spatial_dims!r}")
        if isinstance(predictor, nn.Module | nn.Parameter):
            self.predictor = predictor
        elif isinstance(predictor, Tensor):
            self.register_buffer("predictor", predictor)
        elif isinstance(predictor, str) or not hasattr(predictor, "__float__"):
            raise TypeError(
                f"predictor must be a number, a tensor or a module, not {predictor!r}; "
                "see TVDenoiseLayer.pretrained and load_predictor"
            )
        elif 0 <= predictor < math.inf:
            self.predictor = float(predictor)
        else:
            raise ValueError(f"alpha must be finite and not negative, not {predictor}")
        self.tol, self.max_iter, self.coupled, self.patchwise = tol, max_iter, coupled, patchwise
        self.decorrelate, self.spacing, self.spatial_dims = decorrelate, spacing, spatial_dims

    @classmethod
    def pretrained(
        cls,
        name: str = "photo",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        coupled: bool = True,
        *,
        patchwise: bool = False,
        decorrelate: bool = False,
        spacing: Sequence[float] | None = None,
        spatial_dims: int | None = None,
    ) -> Self:
        """A layer with a model from the package.

        ``"auto"`` measures real noise and treats colour. ``"photo"`` and ``"cartoon"`` are for
        white noise, and ``"quadratic"`` is the paper's.
        The model is frozen; call ``requires_grad_()`` on the layer to fine-tune it.

        Example:
            >>> TVDenoiseLayer.pretrained("auto")(torch.rand(3, 40, 30)).shape
            torch.Size([3, 40, 30])
        """
        predictor = load_pretrained(name).requires_grad_(False)
        return cls(
            predictor,
            tol,
            max_iter,
            coupled,
            patchwise=patchwise,
            decorrelate=decorrelate,
            spacing=spacing,
            spatial_dims=spatial_dims,
        )

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Spacing = None
    ) -> Tensor:
        """Denoise. ``sigma`` is a number, ``(B,)``, or None to estimate it where it is needed.

        ``spacing`` takes the place of the layer's own.
        """
        return self._denoise(images, sigma, spacing).image

    @torch.no_grad()
    def solve(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Spacing = None
    ) -> Denoised:
        """Denoise without gradients, and return α, σ and the certificate too."""
        return self._denoise(images, sigma, spacing)

    def extra_repr(self) -> str:
        fixed = f"alpha={self.predictor}, " if isinstance(self.predictor, float) else ""
        steps = "" if self.spacing is None else f", spacing={self.spacing}"
        return f"{fixed}tol={self.tol}, coupled={self.coupled}, patchwise={self.patchwise}{steps}"

    def _denoise(
        self, images: Tensor, sigma: float | Tensor | None, spacing: Spacing = None
    ) -> Denoised:
        if self.spatial_dims == 1:
            batch = as_batch(images[..., None, :], "images")[:, :, 0]
        else:
            batch = as_batch(images, "images")
        source = self.predictor
        model = source if isinstance(source, AlphaPredictor) else GivenWeight(source, images.dtype)
        if model.portable and needs_host(images.device):
            fields = view_on_host(self)._denoise(images.cpu(), sigma, spacing)
            return Denoised._make(x if x is None else x.to(images.device) for x in fields)
        spacing = as_spacing(self.spacing if spacing is None else spacing, batch)
        levels = None if sigma is None else as_levels(sigma, batch)
        options = Options(
            self.tol, self.max_iter, 1.0, self.coupled, self.patchwise, self.decorrelate
        )
        result = model.denoise_batch(batch, levels, options, spacing)
        return result._replace(image=result.image.reshape(images.shape).to(images.dtype))
