"""Check the solver's arguments and bring them to one form. Nothing here reads a tensor's values."""

import math
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import torch
from torch import Tensor

from tv_param.interop import plain
from tv_param.rof.problem import is_map

#: A weight or, for anisotropic TV, one for each axis.
Alpha = float | Tensor | Sequence[float | Tensor]

_CHANNEL_COUNTS = (3, 4)
#: The built-in types come first, as they are quick to test for.
_NUMBER, _INTEGER = (float, int, Real), (int, Integral)
#: Beyond this ratio of spacings, a weight that matters on the coarse axis overflows on the fine.
_WIDEST_RATIO = 1e12


def as_batch(images: Tensor, name: str = "noisy", spatial_dims: int | None = None) -> Tensor:
    """View an input as ``(B, C, *space)``, in float32 or float64.

    The last ``spatial_dims`` axes are space. By default that is two, or three out of five.
    """
    if not isinstance(images, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(images).__name__}; "
            "convert an array with torch.from_numpy"
        )
    if images.is_complex():
        raise TypeError(
            f"{name} must be real, not {images.dtype}; stack its .real and .imag as two coupled "
            "channels, or use denoise, which takes complex values"
        )
    if not images.is_floating_point():
        raise TypeError(
            f"{name} must be real floating point, not {images.dtype}; convert it with .float(), "
            "and divide by its full scale (255 for 8 bits) if alpha is meant for 0 to 1"
        )
    check_spatial_dims(spatial_dims)
    shape, batch = images.shape, plain(images)
    axes = spatial_dims or (3 if len(shape) == 5 else 2)
    if not 0 <= (missing := axes + 2 - len(shape)) <= 2:
        space = ("L", "H, W", "D, H, W")[axes - 1]
        forms = f"({space}), (C, {space}) or (B, C, {space}) with spatial_dims={axes}"
        usual = "(H, W), (C, H, W), (B, C, H, W) or (B, C, D, H, W) unless spatial_dims is given"
        raise ValueError(
            f"{name} must be {forms if spatial_dims else usual}, not {tuple(images.shape)}"
        )
    if missing:
        batch = batch[(None,) * missing]
    if 0 in (shape if missing else shape[1:]):
        raise ValueError(f"{name} has no pixels: its shape is {tuple(images.shape)}")
    if not (spatial_dims or torch.compiler.is_compiling()) and _looks_channels_last(shape):
        warnings.warn(
            f"{name} of shape {tuple(images.shape)} is read as {batch.shape[1]} channels of width "
            f"{batch.shape[-1]}; if its channels come last, pass {name}.movedim(-1, "
            f"{0 if images.ndim == 3 else 1})",
            stacklevel=3,
        )
    return batch if batch.dtype in (torch.float32, torch.float64) else batch.float()


def check_spatial_dims(spatial_dims: int | None) -> None:
    if spatial_dims is not None and (
        not isinstance(spatial_dims, _INTEGER)
        or isinstance(spatial_dims, bool)
        or not 1 <= spatial_dims <= 3
    ):
        raise ValueError(f"spatial_dims must be 1, 2, 3 or None, not {spatial_dims!r}")


def _looks_channels_last(shape: torch.Size) -> bool:
    if len(shape) == 2 or shape[-1] not in (1, *_CHANNEL_COUNTS):
        return False
    return min(shape[0 if len(shape) == 3 else 1], shape[-2]) > max(_CHANNEL_COUNTS)


def as_weights(alpha: Alpha, batch: Tensor, coupled: bool = True, isotropic: bool = True) -> Tensor:
    """Expand α to ``(B, C, *space)`` or, if not isotropic, to ``(B, C, d, *space)``.

    C is one unless α varies by channel, and so is all of space unless α is a map.
    """
    if isotropic:
        return _as_weight(alpha, batch, coupled)
    axes = batch.ndim - 2
    if isinstance(alpha, Tensor) and alpha.ndim == batch.ndim + 1:
        alpha = plain(alpha).unbind(2)
    parts = alpha if isinstance(alpha, tuple | list) else [alpha] * axes
    if len(parts) != axes:
        raise ValueError(
            f"alpha needs one weight for each of the {axes} spatial axes "
            f"{tuple(batch.shape[2:])}, not {len(parts)}; spatial_dims says which axes are space"
        )
    return torch.stack(torch.broadcast_tensors(*(_as_weight(x, batch, coupled) for x in parts)), 2)


def _as_weight(alpha: Alpha, batch: Tensor, coupled: bool) -> Tensor:
    if isinstance(alpha, Tensor):
        if alpha.is_complex() or alpha.dtype == torch.bool:
            raise TypeError(f"alpha must be real, not {alpha.dtype}")
        weights = plain(alpha).to(batch.device, batch.dtype)
    elif isinstance(alpha, _NUMBER) and not isinstance(alpha, bool):
        largest = torch.finfo(batch.dtype).max
        # Beyond the dtype's range a finite α flattens the image just as well.
        value = largest if largest < alpha < math.inf else alpha
        each = batch.shape[0], *[1] * (batch.ndim - 1)
        if torch.compiler.is_compiling() or value < 0:  # A product takes symbols, and overflows.
            return batch.new_ones(each) * value
        return batch.new_full(each, float(value))
    else:
        advice = "; one for each axis needs isotropic=False" * isinstance(alpha, tuple | list)
        raise TypeError(
            f"alpha must be a number or a torch.Tensor, not {type(alpha).__name__}{advice}"
        )

    shape = weights.shape
    if weights.ndim == 1:
        weights = weights[(slice(None),) + (None,) * (batch.ndim - 1)]
    weights = weights[(None,) * max(0, batch.ndim - weights.ndim)]
    full = (batch.shape[0], 1 if coupled else batch.shape[1], *batch.shape[2:])
    if weights.ndim > batch.ndim or any(
        size != 1 and size != wanted for size, wanted in zip(weights.shape, full, strict=True)
    ):
        by_channel = (1, batch.shape[1], *[1] * (batch.ndim - 2))
        advice = f"; a weight for each channel has shape {by_channel} and needs coupled=False"
        raise ValueError(
            f"alpha of shape {tuple(shape)} fits neither one value a sample, ({full[0]},), "
            f"nor a map that broadcasts to {full}{advice if batch.shape[1] > 1 else ''}"
        )
    space = full[2:] if is_map(weights, batch) else weights.shape[2:]
    return weights.expand(full[0], weights.shape[1], *space)


def as_dual(dual: Tensor, batch: Tensor) -> Tensor:
    wanted = (*batch.shape[:2], batch.ndim - 2, *batch.shape[2:])
    if not isinstance(dual, Tensor) or dual.shape != wanted:
        found = tuple(dual.shape) if isinstance(dual, Tensor) else type(dual).__name__
        raise ValueError(f"dual must be a tensor of shape {wanted}, as in a result, not {found}")
    return plain(dual).detach().to(batch.device, batch.dtype)


def as_spacing(spacing: Iterable[float] | None, batch: Tensor) -> list[float] | None:
    """One positive, finite number for each spatial axis of ``batch``."""
    if spacing is None:
        return None
    axes = batch.ndim - 2
    if not isinstance(spacing, Iterable) or getattr(spacing, "ndim", 1) != 1:
        raise TypeError(f"spacing must be a sequence of {axes} numbers, not {spacing!r}")
    if isinstance(spacing, Tensor) and spacing.requires_grad:
        raise TypeError("spacing has no gradient; pass plain numbers")
    steps = spacing.tolist() if isinstance(spacing, Tensor) else list(spacing)
    if not all(isinstance(x, _NUMBER) and not isinstance(x, bool) for x in steps):
        raise TypeError(f"spacing must be a sequence of {axes} numbers, not {spacing!r}")
    if len(steps) != axes:
        raise ValueError(
            f"spacing needs one number for each of the {axes} spatial axes "
            f"{tuple(batch.shape[2:])}, not {len(steps)}; spatial_dims says which axes are space"
        )
    steps = [float(x) for x in steps]
    if not all(0 < x < math.inf for x in steps):
        raise ValueError(f"spacing must be positive and finite, not {tuple(steps)}")
    if max(steps) > _WIDEST_RATIO * min(steps):
        raise ValueError(f"spacing {tuple(steps)} spans more than a factor of {_WIDEST_RATIO:g}")
    return steps


def check_stopping(tol: float, max_iter: int) -> None:
    if not isinstance(tol, _NUMBER):
        raise TypeError(f"tol must be a number, not {type(tol).__name__}")
    if not 0 < tol < math.inf:
        raise ValueError(f"tol must be positive and finite, not {tol}")
    if not isinstance(max_iter, _INTEGER) or max_iter < 1:
        raise ValueError(f"max_iter must be a positive integer, not {max_iter!r}")
