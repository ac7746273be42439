"""The simplest models: a weight that is given, or that a module of the caller's computes."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from tv_param.interop import is_readable
from tv_param.pipeline import Denoised, Footprint, Model, Options, Run, Solve, Tile
from tv_param.pipeline.joint import JointRun
from tv_param.rof.arguments import as_weights
from tv_param.rof.forward import require_finite_images
from tv_param.rof.operators import Spacing

WeightSource = float | Tensor | nn.Module
#: The parameters that have drawn their one warning.
_reached_zero = WeakTensorKeyDictionary()


class GivenWeight(Model):
    """A number, a tensor, or a module that takes the values in ``dtype``.

    Training may take a parameter or a module below zero, which then counts as zero.
    """

    def __init__(self, source: WeightSource, dtype: torch.dtype | None = None) -> None:
        self.source, self.dtype = source, dtype

    def denoise_batch(
        self, batch: Tensor, sigma: Tensor | None, options: Options, spacing: Spacing
    ) -> Denoised:
        if options.patchwise:
            require_finite_images(batch)
        return self.make_run(options, batch.shape[2:], spacing)(batch)

    def make_run(self, options: Options, space: Sequence[int], spacing: Spacing) -> Run:
        return (JointRun if options.joint else Run)(self, options, space, spacing)

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        signals = tile.survey is not None and len(tile.survey.space) == 1
        values = tile.values[:, :, 0] if signals else tile.values
        alpha = _evaluate(self.source, values, self.dtype)
        if signals:  # The caller's weight knows nothing of the row that a signal has become.
            alpha = as_weights(alpha, values, options.coupled, options.isotropic)
            alpha = alpha.unsqueeze(2) if options.isotropic else alpha
        return solve(tile._replace(alpha=alpha))

    def unrolled(self, iterations: int) -> WeightSource:
        return self.source


class OneWeight(GivenWeight):
    """A number, which has no axes. So a volume may be turned to where its rows are long."""

    @property
    def footprint(self) -> Footprint:
        return Footprint(volumes="upright")


class LearnableWeight(nn.Module):
    """``α = start · (t + √(1 + t²))``, for a parameter t that begins at zero.

    α grows in proportion to a large t, and falls only as ``1 / |t|`` on the other side, so it
    always has a gradient. Steps in t are relative ones, whatever the data's units, and weight decay
    pulls α back to its start. ``t`` is ``(C,)``, where C may be one.
    """

    start: Tensor

    def __init__(self, start: float, channels: int) -> None:
        super().__init__()
        self.initial = float(start)
        self.register_buffer("start", torch.empty(()))
        self.t = nn.Parameter(torch.empty(channels))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start anew, as a network that was built on the meta device must."""
        nn.init.constant_(self.start, self.initial)
        nn.init.zeros_(self.t)

    @property
    def alpha(self) -> Tensor:
        """``(C,)``."""
        # The sum would cancel for a very negative t, and the older ONNX exporter lacks asinh.
        t, rising = self.t, self.t >= 0
        factor = torch.where(rising, t, -t) + (1 + t * t).sqrt()
        return self.start * torch.where(rising, factor, 1 / factor)

    def forward(self, batch: Tensor) -> Tensor:
        return self.alpha.view([1, -1] + [1 for _ in range(batch.dim() - 2)])


class ByAxis(nn.Module):
    """A source of α for each axis of space, under the names "0", "1" and "2"."""

    def __init__(self, sources: Sequence[WeightSource]) -> None:
        super().__init__()
        self.count = len(sources)
        for axis, source in enumerate(sources):
            hold(self, str(axis), source)

    def __getitem__(self, axis: int) -> Any:
        return getattr(self, str(range(self.count)[axis]))

    def __iter__(self) -> Iterator[Any]:
        return iter([self[axis] for axis in range(self.count)])

    def forward(self, batch: Tensor) -> list[Any]:
        return [_evaluate(source, batch, None) for source in self]


def hold(module: nn.Module, name: str, source: Any) -> None:
    """Make a source of α part of a module, so that it is moved, saved and trained with it."""
    if isinstance(source, tuple | list):
        setattr(module, name, ByAxis(source))
    elif isinstance(source, nn.Module | nn.Parameter):
        setattr(module, name, source)
    elif isinstance(source, Tensor):
        module.register_buffer(name, source)
    elif isinstance(source, str) or not hasattr(source, "__float__"):
        raise TypeError(
            f"predictor must be a number, a tensor or a module, not {source!r}; "
            "see TVDenoiseLayer.pretrained and load_predictor"
        )
    elif 0 <= source < math.inf:
        setattr(module, name, float(source))
    else:
        raise ValueError(f"alpha must be finite and not negative, not {source}")


def _evaluate(source: WeightSource, values: Tensor, dtype: torch.dtype | None) -> Any:
    if isinstance(source, nn.Module):
        alpha = source(values.to(dtype))
        several = isinstance(alpha, tuple | list)
        return [_not_negative(x) for x in alpha] if several else _not_negative(alpha)
    if not isinstance(source, nn.Parameter):
        return source
    training = source.requires_grad and torch.is_grad_enabled() and is_readable(source)
    if training and source not in _reached_zero and (source <= 0).any():
        _reached_zero[source] = True
        warnings.warn(
            "the parameter α has reached zero, below which it gets no gradient and never comes "
            "back; TVDenoiseLayer.learnable has one that stays positive",
            stacklevel=2,
        )
    return source.clamp_min(0)


def _not_negative(alpha: Any) -> Any:
    return alpha.clamp_min(0) if isinstance(alpha, Tensor) else alpha
