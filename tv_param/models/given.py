"""The simplest models: a weight that is given, or that a module of the caller's computes."""

import torch
from torch import Tensor, nn

from tv_param.pipeline import Denoised, Footprint, Model, Options, Run, Solve, Tile
from tv_param.rof.forward import require_finite_images
from tv_param.rof.operators import Spacing


class GivenWeight(Model):
    """A number, a tensor, or a module that takes the values in ``dtype``.

    Training may take a parameter or a module below zero, which then counts as zero.
    """

    #: A module of the user's own stays where it is, and only the solve moves to the CPU.
    portable = False

    def __init__(
        self, source: float | Tensor | nn.Module, dtype: torch.dtype | None = None
    ) -> None:
        self.source, self.dtype = source, dtype

    def denoise_batch(
        self, batch: Tensor, sigma: Tensor | None, options: Options, spacing: Spacing
    ) -> Denoised:
        if options.patchwise:
            require_finite_images(batch)
        return Run(self, options, batch.shape[2:], spacing)(batch)

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        source = self.source
        alpha = source(tile.values.to(self.dtype)) if isinstance(source, nn.Module) else source
        trained = isinstance(source, nn.Module | nn.Parameter)
        return solve(tile._replace(alpha=alpha.clamp_min(0) if trained else alpha))  # type: ignore[union-attr]


class OneWeight(GivenWeight):
    """A number, which has no axes. So a volume may be turned to where its rows are long."""

    @property
    def footprint(self) -> Footprint:
        return Footprint(volumes="upright")
