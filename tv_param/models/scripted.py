"""The unrolled layer in the subset of Python that ``torch.jit.script`` reads."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tv_param.models.given import ByAxis, WeightSource
from tv_param.pipeline import Options
from tv_param.rof.unrolled import unroll


class Scripted(nn.Module):
    """For a weight that is given, or that a scriptable module computes.

    ``torch.jit.script`` also leaves it in the network that it was given, so it must run as Python.
    """

    spacing: list[float] | None
    spatial_dims: int | None

    def __init__(
        self,
        source: WeightSource,
        options: Options,
        iterations: int,
        spacing: Sequence[float] | None,
        spatial_dims: int | None,
    ) -> None:
        super().__init__()
        sources = source if isinstance(source, ByAxis) else [source]
        self.sources = nn.ModuleList(x if isinstance(x, nn.Module) else _Held(x) for x in sources)
        self.iterations, self.spatial_dims = iterations, spatial_dims
        self.coupled, self.isotropic = bool(options.coupled), bool(options.isotropic)
        self.spacing = None if spacing is None else [float(step) for step in spacing]

    def forward(self, images: Tensor) -> Tensor:
        axes = self.spatial_dims
        if axes is None:
            axes = 3 if images.dim() == 5 else 2
        given = _with_axes(images, axes + 2)
        batch = given.to(torch.promote_types(images.dtype, torch.float32))
        parts = []
        for source in self.sources:
            alpha = source(given).to(batch).clamp_min(0)
            if alpha.dim() == 1:
                alpha = alpha.view([-1] + [1 for _ in range(axes + 1)])
            parts.append(_with_axes(alpha, axes + 2))
        weights = parts[0]
        if not self.isotropic and weights.dim() == batch.dim():
            for part in parts:  # broadcast_tensors has another signature in TorchScript.
                weights = torch.zeros_like(weights + part)
            weights = torch.stack([weights + part for part in parts], 2)
        if self.coupled and weights.shape[1] > 1:
            raise ValueError("a weight for each channel needs coupled=False")
        spacing = self.spacing
        if axes == 1:  # As in the layer, a signal takes the steps of an image of one row.
            batch, weights = batch.unsqueeze(-2), weights.unsqueeze(-2)
            spacing = None if spacing is None else spacing * 2
        result = unroll(batch, weights, self.iterations, self.coupled, spacing)
        return result.view(images.shape).to(images.dtype)


class _Held(nn.Module):
    def __init__(self, value: float | Tensor) -> None:
        super().__init__()
        self.value = (
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        )

    def forward(self, batch: Tensor) -> Tensor:
        return self.value


def _with_axes(tensor: Tensor, count: int) -> Tensor:
    for _ in range(count - tensor.dim()):
        tensor = tensor.unsqueeze(0)
    return tensor
