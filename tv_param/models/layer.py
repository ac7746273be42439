"""TV denoising as a module."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from tv_param.host import needs_host, view_on_host
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.models.auto.geometry import upright
from tv_param.models.auto.ops import denoise_batch
from tv_param.models.files import kind_of, load_pretrained
from tv_param.models.predictors import AlphaPredictor, ConstantAlphaPredictor
from tv_param.models.result import Denoised
from tv_param.models.rotation import solve_rotated
from tv_param.models.slices import (
    Cut,
    Steps,
    average_slices,
    measured_slices,
    ratios,
    slicing_axes,
    typical_sigma,
)
from tv_param.models.tiles import from_tiles, tile_spans, to_tiles
from tv_param.noise.white import as_levels
from tv_param.rof.arguments import as_batch, as_spacing, as_weights, check_stopping
from tv_param.rof.forward import ROFResult, require_finite_images
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL, solve

_PAPER_PATCH_SIZE = 16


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

    Example:
        >>> layer = TVDenoiseLayer(0.2, tol=1e-5)
        >>> layer(torch.tensor([[0.0, 0.0, 1.0, 1.0]])).round(decimals=3)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """

    predictor: float | Tensor | nn.Module
    spacing: Sequence[float] | None = None  # For layers that were pickled without it.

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
    ) -> None:
        super().__init__()
        check_stopping(tol, max_iter)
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
        self.decorrelate, self.spacing = decorrelate, spacing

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
        )

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Steps = None
    ) -> Tensor:
        """Denoise. ``sigma`` is a number, ``(B,)``, or None to estimate it where it is needed.

        ``spacing`` takes the place of the layer's own.
        """
        return self._denoise(images, sigma, spacing).image

    @torch.no_grad()
    def solve(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Steps = None
    ) -> Denoised:
        """Denoise without gradients, and return α, σ and the certificate too."""
        return self._denoise(images, sigma, spacing)

    def extra_repr(self) -> str:
        fixed = f"alpha={self.predictor}, " if isinstance(self.predictor, float) else ""
        steps = "" if self.spacing is None else f", spacing={self.spacing}"
        return f"{fixed}tol={self.tol}, coupled={self.coupled}, patchwise={self.patchwise}{steps}"

    def _denoise(
        self, images: Tensor, sigma: float | Tensor | None, spacing: Steps = None
    ) -> Denoised:
        batch, predictor = as_batch(images, "images"), self.predictor
        # A feature map or a module of the user's own stays where it is, and only the solve moves.
        if (
            needs_host(images.device)
            and isinstance(predictor, AlphaPredictor)
            and kind_of(predictor) != "custom"
        ):
            fields = view_on_host(self)._denoise(images.cpu(), sigma, spacing)
            return Denoised._make(x if x is None else x.to(images.device) for x in fields)
        spacing = as_spacing(self.spacing if spacing is None else spacing, batch)
        if self.patchwise or isinstance(predictor, AlphaPredictor):
            require_finite_images(batch)
        solve_batch = self._denoise_batch
        if isinstance(predictor, AlphaPredictor):
            spacing = ratios(spacing, batch.shape[2:])
            if batch.ndim == 5 and not isinstance(predictor, ConstantAlphaPredictor):
                solve_batch = self._denoise_slices
        if isinstance(predictor, AutoAlphaPredictor):
            result = self._denoise_auto(predictor, batch, sigma, spacing)
        elif self.decorrelate and batch.shape[1] > 1:
            result = solve_rotated(batch, lambda x, _: solve_batch(x, images.dtype, sigma, spacing))
        else:
            result = solve_batch(batch, images.dtype, sigma, spacing)
        return result._replace(image=result.image.reshape(images.shape).to(images.dtype))

    def _denoise_batch(
        self, batch: Tensor, dtype: torch.dtype, sigma: float | Tensor | None, spacing: Steps
    ) -> Denoised:
        alpha, levels = self._weigh(batch, dtype, sigma)
        alpha = as_weights(alpha, batch)
        if self.patchwise:
            image, *certificate = self._solve_patches(batch, alpha, spacing)
        else:
            image, _, *certificate = self._solve(batch, alpha, spacing)
        return Denoised(image, alpha, levels, *certificate)

    def _denoise_slices(
        self, batch: Tensor, dtype: torch.dtype, sigma: float | Tensor | None, spacing: Steps
    ) -> Denoised:
        space, wanted = batch.shape[2:], self.predictor.uses_sigma  # type: ignore[union-attr]
        levels = None if sigma is None else as_levels(sigma, batch)
        if levels is None and wanted:
            slices = batch.permute(0, 1, *[2 + axis for axis in upright(space, spacing)])
            levels = typical_sigma(slices[:, :, measured_slices(slices.shape[2])])

        def solve_slices(cut: Cut, steps: Steps) -> Denoised:
            slices = cut(batch)
            each = slices.shape[0] // max(1, batch.shape[0])
            own = None if levels is None else levels.repeat_interleave(each)
            return self._denoise_batch(slices, dtype, own, steps)

        result = average_slices(solve_slices, batch.shape, slicing_axes(space, spacing), spacing)
        return Denoised(result.image, result.alpha, levels if wanted else None, *result[3:])

    def _solve(self, batch: Tensor, alpha: Tensor, spacing: Steps) -> ROFResult:
        return solve(batch, batch, alpha, self.tol, self.max_iter, self.coupled, spacing=spacing)

    def _denoise_auto(
        self,
        predictor: AutoAlphaPredictor,
        batch: Tensor,
        sigma: float | Tensor | None,
        spacing: Steps,
    ) -> Denoised:
        if self.patchwise:
            raise ValueError("patchwise=True needs a model of one scale, and this one has three")
        if batch.shape[0] == 0:
            return TVDenoiseLayer(0.0)._denoise(batch, None)._replace(sigma=batch.new_empty(0))
        rotate = self.decorrelate or (None if self.coupled else False)
        return denoise_batch(predictor, batch, sigma, self.tol, self.max_iter, rotate, spacing)

    def _weigh(
        self, batch: Tensor, dtype: torch.dtype, sigma: float | Tensor | None
    ) -> tuple[float | Tensor, Tensor | None]:
        predictor = self.predictor
        wanted = isinstance(predictor, AlphaPredictor) and predictor.uses_sigma
        levels = as_levels(sigma, batch) if wanted or sigma is not None else None
        if isinstance(predictor, AlphaPredictor):
            alpha = predictor.weigh_images(batch, levels)
            alpha = alpha if self.coupled else alpha / math.sqrt(batch.shape[1])
            return alpha, levels if wanted else None
        if isinstance(predictor, nn.Module):
            return predictor(batch.to(dtype)).clamp_min(0), None
        return predictor.clamp_min(0) if isinstance(predictor, nn.Parameter) else predictor, None

    def _solve_patches(self, batch: Tensor, alpha: Tensor, spacing: Steps) -> tuple[Tensor, ...]:
        if batch.ndim == 5:
            raise ValueError("patchwise=True works on 2-D images, not on volumes")
        side = getattr(self.predictor, "patch_size", None) or _PAPER_PATCH_SIZE
        samples, _, height, width = batch.shape
        alpha = alpha.expand(-1, 1, height, width)
        image = batch.new_empty(batch.shape)
        errors, iterations, converged = [], [], []
        for rows, tall in tile_spans(height, side):
            for columns, wide in tile_spans(width, side):
                part = batch[..., rows, columns]
                tiles = to_tiles(part, tall, wide)
                weights = to_tiles(alpha[..., rows, columns], tall, wide)
                result = self._solve(tiles, weights, spacing)
                image[..., rows, columns] = from_tiles(result.image, part.shape)
                each = samples, part.shape[2] // tall * (part.shape[3] // wide)
                errors.append(result.error.view(each) * math.sqrt(tall * wide / (height * width)))
                iterations.append(result.iterations.view(each))
                converged.append(result.converged.view(each))
        error = torch.linalg.vector_norm(torch.cat(errors, 1), dim=1)
        return image, error, torch.cat(iterations, 1).amax(1), torch.cat(converged, 1).all(1)
