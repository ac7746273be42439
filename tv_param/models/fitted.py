"""The kind of TV problem that a predictor's weights were fitted to."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tv_param.pipeline import Options
from tv_param.pipeline.geometry import ratios
from tv_param.rof import tv_denoise
from tv_param.rof.operators import Spacing

_KINDS = {1: "signals", 2: "images", 3: "volumes"}
#: Spacings count as the same if their ratios agree to this share.
_SAME_SPACING = 0.02


@dataclass(frozen=True)
class FittedTo:
    """A weight is right only for the problem that it was fitted to, so the layer poses that one.

    Attributes:
        channels: How many the patches had.
        spatial_dims: 1 for signals, 2 for images and 3 for volumes.
        coupled: Whether the channels shared their edges and one weight.
        isotropic, spacing: As in ``solve_rof``.
    """

    channels: int = 1
    spatial_dims: int = 2
    coupled: bool = True
    isotropic: bool = True
    spacing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        steps = self.spacing or (1.0,) * self.spatial_dims
        fits = len(steps) == self.spatial_dims and all(0 < x < math.inf for x in steps)
        if self.channels < 1 or self.spatial_dims not in _KINDS or not fits:
            raise ValueError(f"no problem has the form {self}")

    @property
    def finest_step(self) -> float:
        """A weight on this spacing is this many times the weight on its ratios."""
        return min(self.spacing or (1.0,))

    @property
    def ratios(self) -> tuple[float, ...] | None:
        """The spacing as multiples of its finest step, or None if all are equal."""
        steps = tuple([step / self.finest_step for step in self.spacing or ()])
        return steps if any(step != 1 for step in steps) else None

    def check_isotropy(self, isotropic: bool) -> None:
        if self.isotropic and not isotropic:
            raise ValueError(
                "this AlphaPredictor is for isotropic TV, and needs isotropic=True; "
                "HPGCGTrainer(..., isotropic=False) fits one for anisotropic TV"
            )

    def options_for(self, options: Options, space: Sequence[int], spacing: Spacing) -> Options:
        """The options that pose this problem on arrays of that size, or an error that says why not.

        A model of images also serves signals, and volumes slice by slice.
        """
        if self.spatial_dims not in (2, len(space)):
            axes = "(B, C, L)" if self.spatial_dims == 1 else "(B, C, D, H, W)"
            raise ValueError(
                f"this model is for {_KINDS[self.spatial_dims]}, and was given "
                f"{_KINDS[len(space)]}; pass {axes}, or name the axes of space"
            )
        self.check_isotropy(options.isotropic)
        has_own_spacing = self.spacing is not None or self.spatial_dims == 3
        if has_own_spacing and spacing is not None and len(space) == self.spatial_dims:
            own = ratios(self.spacing or (1.0,) * len(space), space) or ()
            given = ratios(spacing, space) or ()
            if any(abs(x / y - 1) > _SAME_SPACING for x, y in zip(given, own, strict=True)):
                warnings.warn(
                    f"this model was fitted to a spacing in the ratios {own}, so its weights may "
                    f"not suit {given}; fit it again with that spacing",
                    stacklevel=3,
                )
        return options._replace(isotropic=self.isotropic, coupled=options.coupled and self.coupled)

    def denoise(self, noisy: Tensor, alpha: Tensor | float, tol: float) -> Tensor:
        """Solve this kind of problem for a ``(B, C, *space)`` batch, with coupled channels."""
        return tv_denoise(
            noisy,
            alpha,
            tol,
            spacing=self.spacing,
            spatial_dims=noisy.ndim - 2,
            isotropic=self.isotropic,
        )

    def to_tensor(self) -> Tensor:
        """The form in which a ``state_dict`` holds it."""
        fields = [self.channels, self.spatial_dims, self.coupled, self.isotropic]
        return torch.tensor([*fields, *(self.spacing or ())], dtype=torch.float64, device="cpu")

    @classmethod
    def from_tensor(cls, values: Tensor) -> Self:
        channels, spatial_dims, coupled, isotropic, *spacing = values.tolist()
        return cls(
            channels=int(channels),
            spatial_dims=int(spatial_dims),
            coupled=bool(coupled),
            isotropic=bool(isotropic),
            spacing=tuple(spacing) or None,
        )
