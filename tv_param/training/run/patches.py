"""Cut a run's images into training and validation patches."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from tv_param.data import ImageSet, PatchDataset, load_images
from tv_param.data.images import SourceLike
from tv_param.training.run.kinds import PAPER_NOISE, Scale
from tv_param.training.run.settings import RunSettings

Images = SourceLike | ImageSet

VALIDATION_SHARE = 0.2
# Every candidate and every trial constant solves all held-out patches, so they are bounded.
MAX_VALIDATION_IMAGES = 100
MAX_VALIDATION_PIXELS = 2_500_000
# Bounds the memory that cutting takes beside the store.
BATCH_PIXELS = 1 << 19
# The noise and the peak only scale λ and tol, so this many patches tell them well enough.
NOISE_SAMPLE = 2000


@dataclass(frozen=True)
class RunPatches:
    """``validation`` comes from other images than ``training`` and ``crops``."""

    training: PatchDataset
    validation: PatchDataset
    crops: PatchDataset  # Every patch of the training images, at each offset and mirrored.
    scale: Scale

    def batches(self, rank: int, ranks: int) -> Iterator[tuple[Tensor, Tensor]]:
        """One rank's share of the training patches, which touches only its own images."""
        count = len(self.training)
        share = range(count * rank // ranks, count * (rank + 1) // ranks)
        size = max(1, BATCH_PIXELS // self.training.patch_size**2)
        for start in range(0, len(share), size):
            yield self.training.batch(share[start : start + size])


def cut_patches(images: Images, noisy: Images | None, settings: RunSettings) -> RunPatches:
    if noisy is not None and settings.sigma is not None:
        raise ValueError("sigma adds noise, and noisy brings its own; give only one")
    if noisy is not None and settings.model == "auto":
        raise ValueError("a new auto model learns from noise that it makes up, not from pairs")
    size, seed = settings.side, settings.seed
    sigma = PAPER_NOISE if settings.sigma is None else settings.sigma
    partners = None if noisy is None else _loaded(noisy, settings)
    cut = partial(PatchDataset, patch_size=size, sigma=sigma, noisy=partners, noise=settings.noise)

    # Split only images that give patches, so that neither side comes out empty.
    everything = cut(_loaded(images, settings))
    paired = everything.images
    usable = paired.subset(i for i, shape in enumerate(paired.shapes) if min(shape) >= size)
    if len(usable) < 2:
        raise ValueError("training needs at least two usable images, since one is held out")
    share = min(VALIDATION_SHARE, MAX_VALIDATION_IMAGES / len(usable))
    kept, held_out = usable.split(
        share if settings.validation is None else settings.validation, seed
    )
    most = settings.kind.max_patches if settings.max_patches is None else settings.max_patches
    training = cut(kept, seed=seed, stride=settings.stride, flips=settings.flips, max_patches=most)
    training.skipped = everything.skipped
    return RunPatches(
        training,
        cut(held_out, seed=seed + 1, max_patches=MAX_VALIDATION_PIXELS // size**2 + 1),
        cut(kept, seed=seed + 2, stride=1, flips=True),
        _measure(training, added=noisy is None),
    )


def _loaded(images: Images, settings: RunSettings) -> ImageSet:
    if not isinstance(images, ImageSet):
        images = load_images(images, split="train", colour=settings.reads_colour)
    if images.channels > 1 and not settings.kind.takes_colour:
        raise ValueError(
            f"the {settings.model} model learns from grey images and then serves colour too; "
            "leave out colour (--colour)"
        )
    return images


def _measure(training: PatchDataset, added: bool) -> Scale:
    noisy, clean = training.batch(range(0, len(training), len(training) // NOISE_SAMPLE + 1))
    if added:
        low, high = np.broadcast_to(training.sigma, 2).tolist()
        variance = (low**2 + low * high + high**2) / 3  # The mean σ² of a uniform draw.
    else:
        variance = float(((noisy - clean).double().numpy() ** 2).mean())
    if variance == 0:
        raise ValueError("the noisy patches equal the clean ones, so there is nothing to learn")
    return Scale(training.patch_size, variance**0.5, max(1, clean.abs().max().item()))
