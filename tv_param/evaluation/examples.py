"""The paper's Experiment 1: whole images before and after, with their maps of α."""

import random
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.arithmetic import host_by_default
from tv_param.data import ImageSet, cartoons, load_images
from tv_param.data.images import SourceLike
from tv_param.evaluation.predictions import PAPER_PATCH_SIZE, PAPER_SIGMA
from tv_param.models import AlphaPredictor, TVDenoiseLayer

# A larger image would not show its noise in a figure.
_LARGEST_SIDE = 256


class Example(NamedTuple):
    """Four ``(1, H, W)`` tensors on the host."""

    clean: Tensor
    noisy: Tensor
    denoised: Tensor
    alpha: Tensor


@host_by_default()
def denoise_examples(
    model: AlphaPredictor,
    images: SourceLike | ImageSet | None = None,
    *,
    sigma: float = PAPER_SIGMA,
    count: int = 6,
    seed: int = 0,
) -> list[Example]:
    """Add noise to ``count`` random images, by default test cartoons, and remove it.

    A model of patches solves each patch alone, as in the paper. A model that reads σ is given the
    true one. Of a large image only the central 256×256 pixels are used.

    Example:
        >>> from tv_param.models import load_pretrained
        >>> (example,) = denoise_examples(load_pretrained("quadratic"), count=1)
        >>> example.alpha.shape == example.clean.shape
        True
    """
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    if not isinstance(images, ImageSet):
        images = load_images(cartoons("test") if images is None else images)
    side = model.patch_size or PAPER_PATCH_SIZE
    large = [index for index, shape in enumerate(images.shapes) if min(shape) >= side]
    candidates = large or list(range(len(images)))
    layer = TVDenoiseLayer(model, patchwise=model.patch_size is not None)
    generator = torch.Generator().manual_seed(seed)
    examples = []
    for index in random.Random(seed).sample(candidates, min(count, len(candidates))):
        clean = _centre(images[index])
        noisy = clean + sigma * torch.randn(clean.shape, generator=generator)
        result = layer.solve(noisy.to(model.A.device), sigma)
        alpha = result.alpha[0].expand_as(clean)
        examples.append(
            Example(clean=clean, noisy=noisy, denoised=result.image.cpu(), alpha=alpha.cpu())
        )
    return examples


def _centre(image: Tensor) -> Tensor:
    top, left = (max(0, size - _LARGEST_SIDE) // 2 for size in image.shape[1:])
    return image[:, top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE]
