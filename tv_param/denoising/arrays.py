"""A user's array as NumPy values, those as floats where white is 1, and the ways back."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.devices import upload
from tv_param.files.page import quantise

#: Rounding works in float64, so it takes this many values at a time.
_STRIP_VALUES = 1 << 20


def is_lazy(image: Any) -> bool:
    """Whether it is a Dask array. If so, its owner has imported Dask."""
    module = sys.modules.get("dask.array")
    lazy = module is not None and isinstance(image, module.Array)
    if lazy and any(math.isnan(size) for size in image.shape):
        raise ValueError("the image's size is unknown; call compute_chunk_sizes() on it")
    return lazy


def device_for(image: Any, device: torch.device | str | None) -> torch.device:
    """Where to solve: as asked, or else where a CUDA tensor is, or else on the CPU."""
    if device is None:
        return image.device if isinstance(image, Tensor) and image.is_cuda else torch.device("cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    if chosen.type == "cpu":
        return torch.device("cpu")
    if (chosen.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(f"device {chosen} was asked for, but torch finds {count} CUDA devices")
    return torch.device("cuda", torch.cuda.current_device()) if chosen.index is None else chosen


def outline_of(image: Tensor) -> np.ndarray:
    """An array of a tensor's shape and type, without its values."""
    return np.broadcast_to(np.zeros((), _numpy_type(image.dtype)), image.shape)


def _numpy_type(dtype: torch.dtype) -> np.dtype:
    return to_numpy(torch.zeros(1, dtype=dtype, device="cpu"))[0].dtype


def to_numpy(image: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where they are not masked, or None for everywhere."""
    valid = None
    if isinstance(image, Tensor):
        if image.dtype in (torch.bfloat16, torch.complex32):  # NumPy has neither.
            image = image.to(torch.promote_types(image.dtype, torch.float32))
        image = image.numpy(force=True)
    elif is_lazy(image):
        image = image.compute()
    if np.ma.is_masked(image):
        valid = ~np.ma.getmaskarray(image)
    values = np.asarray(image)
    if values.dtype.kind in "OUS" and not isinstance(image, np.ndarray):
        raise TypeError(f"image must be an array of numbers, not {type(image).__name__}")
    check_values(values)
    return values, valid


def check_values(values: Any) -> None:
    if values.dtype.kind not in "iufc":
        raise TypeError(f"image must hold integers, floats or complex numbers, not {values.dtype}")
    if values.size == 0 or values.ndim == 0:
        raise ValueError(f"image has no pixels: its shape is {values.shape}")


def from_numpy(result: np.ndarray, like: Any, dtype: Any = None) -> Any:
    if isinstance(like, Tensor):
        own = like.dtype if dtype is None else dtype
        return torch.from_numpy(result).to(
            like.device, own if isinstance(own, torch.dtype) else None
        )
    if isinstance(like, np.ma.MaskedArray):
        filling = like.fill_value if result.dtype == like.dtype else None
        return np.ma.MaskedArray(result, np.ma.getmask(like).copy(), fill_value=filling)
    return result


def white_of(dtype: np.dtype) -> int:
    """The stored value that counts as 1. Floats and 64-bit integers are taken at face value."""
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize < 8 else 1


def to_floats(values: np.ndarray, white: int) -> Tensor:
    """``(C, *space)`` as a new batch of one. Complex values become pairs of channels.

    It is float32, unless the stored type has more digits than that.
    """
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], 1).reshape(-1, *values.shape[1:])
    narrow = np.promote_types(values.dtype, np.float32).itemsize == 4
    floats = values.astype(np.float32 if narrow else np.float64, order="C")
    return torch.from_numpy(floats)[None].div_(white)


def to_batch(
    values: np.ndarray, valid: np.ndarray | None, white: int, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """``(C, ...)`` values as a batch of one, and where it has data unless that is everywhere."""
    batch = upload(to_floats(values, white), device)
    if valid is None or valid.all():
        return batch, None
    known = np.ascontiguousarray(valid.repeat(batch.shape[1] // len(valid), 0))
    return batch, upload(torch.from_numpy(known)[None], device)


def store(result: Tensor, out: np.ndarray, white: int, bits: int | None) -> None:
    """Write one channel, ``(1, *space)`` or for complex values ``(2, *space)``, into ``out``."""
    floats = result.cpu().numpy()
    if out.dtype.kind == "c":
        out.real, out.imag = floats
        return
    rows = max(1, _STRIP_VALUES * len(out) // out.size)
    for top in range(0, len(out), rows):
        out[top : top + rows] = quantise(floats[0, top : top + rows] * white, out.dtype, bits)


def result_type(dtype: Any, values: Any) -> np.dtype:
    """The type that the caller asked for, which may be torch's, or else that of the values."""
    if dtype is None:
        return np.dtype(values.dtype)
    if isinstance(dtype, torch.dtype):
        dtype = _numpy_type(dtype)
    wanted = np.dtype(dtype)
    if wanted.kind not in "iufc" or (wanted.kind == "c") != (values.dtype.kind == "c"):
        raise TypeError(f"dtype {wanted} cannot hold the result for an image of {values.dtype}")
    return wanted


def can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind not in "iu":
        return True
    return not value % 1 and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in another type. Integers are rounded and clipped."""
    if dtype.kind in "fc" or dtype == values.dtype:
        return values.astype(dtype)
    if not np.isfinite(values).all():
        raise ValueError(f"the image has NaN or infinity, which dtype {dtype} cannot hold")
    return quantise(values.astype(np.float64), dtype)
