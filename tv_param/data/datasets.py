"""Images that are in memory: a tensor, or a torch ``Dataset``."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset

from tv_param.data.images import ImageSet
from tv_param.data.pool import PixelPool
from tv_param.files.colour import LUMA


def gather_images(data: Any, spatial_dims: int | None, channels: int | None) -> ImageSet:
    """Read each item once. It is ``(C, *space)`` or ``space``, by itself or first in a tuple.

    Args:
        data: A tensor whose first axis lists the items, or a dataset.
        spatial_dims: By default 2, or 3 for items of four axes.
        channels: 1 takes the brightness of RGB, and 3 repeats grey. None keeps what is there.
    """
    images = (
        _as_channels(_as_floats(_image_of(item, number), number), spatial_dims, channels, number)
        for number, item in enumerate(_items(data))
    )
    if (first := next(images, None)) is None:
        raise ValueError("the dataset is empty: there are no images to train on")
    names: list[str] = []

    def planes() -> Iterator[np.ndarray]:
        for number, image in enumerate(chain([first], images)):
            if (image.ndim, len(image)) != (first.ndim, len(first)):
                raise ValueError(
                    f"item {number} has shape {image.shape} and the first has {first.shape}; all "
                    "need the same channels and number of axes"
                )
            names.append(f"item {number}")
            yield from image

    pool = PixelPool(planes())
    slots = len(first) * np.arange(len(names))
    return ImageSet(names=names, skipped=[], _pool=pool, _slots=slots, channels=len(first))


def _items(data: Any) -> Iterable[Any]:
    if isinstance(data, IterableDataset):
        return data
    if not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
        raise TypeError(
            "images must be a folder, an archive, a tensor or a torch Dataset, not "
            f"{type(data).__name__}; of a DataLoader, pass its .dataset"
        )
    return (data[index] for index in range(len(data)))


def _image_of(item: Any, number: int) -> Any:
    if isinstance(item, Mapping) and "image" in item:
        return item["image"]
    if not isinstance(item, tuple | list):
        return item
    image, *labels = item
    floats = [x for x in labels if isinstance(x, Tensor) and x.is_floating_point()]
    if number == 0 and any(x.shape == getattr(image, "shape", None) for x in floats):
        warnings.warn(
            "the dataset's items look like pairs of images, and only the first of each is used, as "
            "the clean one; give the noisy images as noisy=, or give the pairs to HPGCGTrainer",
            stacklevel=2,
        )
    return image


def _as_floats(image: Any, number: int) -> np.ndarray:
    """With its channels first, and white as 1."""
    if isinstance(image, Image.Image):
        is_plain = image.mode in ("L", "RGB", "F") or image.mode.startswith("I")
        values = np.asarray(image if is_plain else image.convert("RGB"))
        image = values if values.ndim == 2 else np.moveaxis(values, 2, 0)
    elif isinstance(image, Tensor):
        image = (image.float() if image.is_floating_point() else image).numpy(force=True)
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "fiub":
        kind = getattr(image, "dtype", type(image).__name__)
        raise TypeError(f"item {number} is no real tensor, array or PIL image, but {kind}")
    white = np.iinfo(image.dtype).max if image.dtype in (np.uint8, np.uint16) else 1
    values = (image / white).astype(np.float32)
    if not np.isfinite(values).all():
        raise ValueError(f"item {number} holds NaN or infinite values")
    return values


def _as_channels(
    image: np.ndarray, spatial_dims: int | None, channels: int | None, number: int
) -> np.ndarray:
    axes = spatial_dims or (3 if image.ndim == 4 else 2)
    if image.ndim not in (axes, axes + 1):
        raise ValueError(
            f"item {number} has shape {image.shape}, and not {axes} axes of space after its "
            "channels; signals need spatial_dims=1"
        )
    if axes > 1 and image.ndim > axes and image.shape[-1] in (1, 3, 4) and len(image) > 4:
        raise ValueError(f"item {number} has shape {image.shape}; its channels must come first")
    image = image[None] if image.ndim == axes else image
    if channels in (None, len(image)):
        return image
    if len(image) == 1:
        return image.repeat(channels or 1, 0)
    if len(image) != 3:
        raise ValueError(
            f"item {number} has {len(image)} channels, and this model takes grey or RGB; give each "
            "channel as an image, or for volumes of one channel set spatial_dims=3"
        )
    return np.tensordot(LUMA, image, 1)[None].astype(np.float32)
