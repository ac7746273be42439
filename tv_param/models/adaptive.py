"""One α a pixel, at any noise level."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from tv_param.devices import work_factor
from tv_param.host import view_of
from tv_param.interop import has_free_size
from tv_param.models.features import LearnedFeatures, LocalStatistics, RichStatistics
from tv_param.models.predictors import AlphaPredictor, check_count
from tv_param.models.recipe import Recipe
from tv_param.noise.white import as_levels, estimate_sigma, signal_sigma
from tv_param.pipeline.grid import in_windows
from tv_param.rof.arguments import check_spatial_dims
from tv_param.rof.operators import per_sample, safe_root

#: An image is never taken to span more than this many σ, which keeps the features finite.
_LARGEST_CONTRAST = 1e4
_MOST_ROUNDS = 16
#: The side of the windows in which a large image is weighed.
_WINDOW = 512


class _Standardised(nn.Module):
    """``z = √σ · φ((ξ − mean) / σ)``."""

    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        self.features = features

    def forward(self, noisy: Tensor, sigma: Tensor | None) -> Tensor:
        levels = per_sample(as_levels(sigma, noisy), noisy)
        return safe_root(levels) * self.features(_standardise(noisy, levels))


def _standardise(grey: Tensor, levels: Tensor) -> Tensor:
    space = list(range(2, grey.ndim))
    centred = grey - grey.mean(space, keepdim=True)
    contrast = centred.detach().abs().amax(space, keepdim=True)
    unit = torch.maximum(levels, contrast / _LARGEST_CONTRAST)
    return centred / unit.masked_fill(unit == 0, 1)


class AdaptiveAlphaPredictor(AlphaPredictor, kind="adaptive"):
    """``α_j = σ z_jᵀ A z_j``, with features z_j of pixel j's surroundings in ``ξ / σ``.

    It maps ``(B, 1, H, W)`` and σ (a number, ``(B,)``, or None to estimate it) to ``(B, 1, H, W)``.
    Adding a constant to the image or inverting it leaves α as it is, and scaling it scales α.

    Args:
        width: 0 for eleven fixed local statistics, for which ``HPGCGTrainer`` finds the best A.
            Otherwise the features come from a network of this many channels, which
            ``tv_param.training.refine`` trains. Multiples of 16 are fastest.
        rounds: The depth of that network.
        rich: With width 0, take seventeen statistics and not eleven.
        calibration: For real noise, its RMS over what ``estimate_sigma`` finds. The model then
            measures σ itself, and ``uses_sigma`` is False. A run on pairs sets it.
        spatial_dims: 1 for signals or 3 for volumes, with the eleven fixed statistics.

    Example:
        >>> AdaptiveAlphaPredictor()(torch.rand(2, 1, 20, 30), sigma=0.1).shape
        torch.Size([2, 1, 20, 30])
    """

    grey_only = is_scale_free = True
    spatial_dims: int = 2
    rich = False  # For layers that were pickled without it.
    # Its features need room around a pixel, and every pixel is an example, so few patches do.
    recipe = Recipe(
        patch_size=48, max_patches=1000, objective="error", has_network=True, calibrates=True
    )

    def __init__(
        self,
        width: int = 0,
        rounds: int = 2,
        *,
        rich: bool = False,
        calibration: float | None = None,
        spatial_dims: int = 2,
    ) -> None:
        check_spatial_dims(spatial_dims)
        if spatial_dims != 2 and (rich or width):
            raise ValueError("rich and width choose features of images, and need spatial_dims=2")
        if rich and width:
            raise ValueError("rich chooses fixed features, and width learned ones; give only one")
        if width != 0:
            check_count("width", width)
        check_count("rounds", rounds)
        if rounds > _MOST_ROUNDS:
            raise ValueError(f"rounds must be at most {_MOST_ROUNDS}, not {rounds}")
        fixed = RichStatistics if rich else LocalStatistics
        features = LearnedFeatures(width, rounds) if width else fixed()
        super().__init__(_Standardised(features), features.count, uses_sigma=True)
        self.width, self.rounds, self.rich = width, rounds, rich
        self.spatial_dims = spatial_dims
        self.fitted_to = self._unfitted
        self.calibrate(calibration)

    @classmethod
    def untrained(cls, patch_size: int, objective: str, spatial_dims: int = 2) -> Self:
        return cls(rich=objective == "error" and spatial_dims == 2, spatial_dims=spatial_dims)

    def calibrate(self, calibration: float | None) -> None:
        """Set ``calibration``. None returns to white noise, whose σ the caller supplies."""
        if calibration is not None and not 0 < calibration < math.inf:
            raise ValueError(f"calibration must be positive and finite, not {calibration}")
        self.calibration, self.uses_sigma = calibration, calibration is None

    def settings(self) -> dict[str, Any]:
        options = {"rich": self.rich, "calibration": self.calibration}
        options["spatial_dims"] = None if self.spatial_dims == 2 else self.spatial_dims
        return {"width": self.width, "rounds": self.rounds} | {
            name: value for name, value in options.items() if value
        }

    def features(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        if noisy.ndim != 2 + self.spatial_dims or noisy.shape[1] != 1:
            axes = ("L", "H, W", "D, H, W")[self.spatial_dims - 1]
            raise ValueError(
                f"this model takes grey images of shape (B, 1, {axes}), not {tuple(noisy.shape)}; "
                "TVDenoiseLayer applies it to colour"
            )
        blind = sigma is None and (self.calibration is not None or self.spatial_dims == 1)
        return super().features(noisy, self._measure(noisy) if blind else sigma)

    def unrolled(self, iterations: int) -> Self:
        if self.width:
            return self
        model = view_of(self)
        model.feature_map.features.iterations = iterations  # type: ignore[attr-defined]
        return model

    def _measure(self, grey: Tensor) -> Tensor:
        found = signal_sigma(grey[:, 0], None) if grey.ndim == 3 else estimate_sigma(grey)
        return (self.calibration or 1) * found

    def _weigh_grey(self, grey: Tensor, sigma: Tensor | None) -> Tensor:
        levels = per_sample(self._measure(grey) if sigma is None else sigma, grey)
        # Standardise before the model's dtype can round the data, and before it is cut up.
        standard = _standardise(grey, levels)
        # A graph for any size cannot hold a loop over windows.
        if self.spatial_dims != 2 or has_free_size(grey.shape[2:]):
            return levels * self(standard, 1.0)
        margin = 16 + 4 * math.ceil(self.rounds / 2)
        side = _WINDOW * math.isqrt(work_factor(grey.device))
        (alpha,) = in_windows(
            lambda box: [self(standard[..., box[0], box[1]], 1.0)], grey.shape[2:], side, margin
        )
        return levels * alpha
