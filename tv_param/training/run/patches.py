"""Cut a run's images into training and validation patches."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tv_param.data import ImageSet, PatchDataset, Source, load_images
from tv_param.data.datasets import gather_images
from tv_param.data.images import SourceLike
from tv_param.data.patches import Indices
from tv_param.models import AlphaPredictor
from tv_param.models.fitted import FittedTo
from tv_param.models.recipe import PAPER_NOISE, Scale
from tv_param.training.pairs import Batch, Captures
from tv_param.training.run.checks import own_sigma
from tv_param.training.run.settings import RunSettings

Images = SourceLike | ImageSet | Dataset[Any] | Tensor

VALIDATION_SHARE = 0.2
# Every candidate and every trial constant solves all held-out patches, so they are bounded.
MAX_VALIDATION_IMAGES = 100
MAX_VALIDATION_PIXELS = 2_500_000
# These are solved after every round, and only draw a curve.
WATCHED_PIXELS = 1 << 17
# A model that measures the noise is scored on squares up to this side, nearly as it is used.
MEASURED_SIDE = 512
# Bounds the memory that cutting takes beside the store.
BATCH_PIXELS = 1 << 19
# The noise and the peak only scale λ and tol, so this many patches tell them well enough.
NOISE_SAMPLE = 2000
# Values that span more than this are not on a scale where white is 1.
WIDEST_UNIT_SPAN = 2
# Noise below this share of the span is under half a level of an 8-bit picture.
FAINT_SHARE = 1 / 512


@dataclass(frozen=True)
class RunPatches:
    """``validation`` and ``watched`` come from other images than ``training`` and ``crops``."""

    training: PatchDataset
    validation: PatchDataset
    watched: PatchDataset  # A few, of the training patches' size.
    crops: PatchDataset  # Every patch of the training images, at each offset and mirrored.
    scale: Scale
    span: float  # Of the clean values.
    problem: FittedTo
    # For a model that reads σ and learns from pairs: ``estimate_sigma`` of each noisy image.
    estimates: dict[str, float] | None = None

    @property
    def pixels(self) -> int:
        """Of a training patch."""
        return int(self.training.patch_size**self.problem.spatial_dims)

    def draw(self, dataset: PatchDataset, indices: Indices | None = None) -> Batch:
        indices = range(len(dataset)) if indices is None else indices
        if self.estimates is None:
            return dataset.batch(indices)
        found = [self.estimates[dataset.images.names[i]] for i in dataset.owners(indices)]
        return Captures(*dataset.batch(indices), torch.tensor(found))

    def batches(self, rank: int, ranks: int) -> Iterator[Batch]:
        """One rank's share of the training patches, which touches only its own images."""
        count = len(self.training)
        share = range(count * rank // ranks, count * (rank + 1) // ranks)
        size = max(1, BATCH_PIXELS // self.pixels)
        for start in range(0, len(share), size):
            yield self.draw(self.training, share[start : start + size])

    def calibrate(self, predictor: AlphaPredictor) -> None:
        """Tell a model that calibrates how to find the σ of these images when it is used."""
        if predictor.recipe.calibrates:
            predictor.calibrate(self._calibration())  # type: ignore[operator]

    def _calibration(self) -> float | None:
        """The real noise's RMS over that of its estimates."""
        if self.estimates is None:
            return None
        found = np.array([self.estimates[name] for name in self.training.images.names])
        typical = np.mean(found[self.training.owners(_sample(self.training))] ** 2) ** 0.5
        if typical == 0:
            raise ValueError(
                "the noisy images show no fine noise to measure σ by, which this model needs; "
                "start from the auto model (--init auto), which measures coarse noise too"
            )
        return self.scale.noise / float(typical)


def cut_patches(images: ImageSet, noisy: ImageSet | None, settings: RunSettings) -> RunPatches:
    if noisy is not None and settings.sigma is not None:
        raise ValueError("sigma adds noise, and noisy brings its own; give only one")
    if noisy is not None and settings.from_scenes:
        raise ValueError(
            "a new auto model learns from noise that it makes up, not from pairs; "
            "to adapt the shipped one, use init (--init auto)"
        )
    if noisy is None and settings.both_noisy:
        raise ValueError("both_noisy (--both-noisy) needs noisy (--noisy), the other captures")
    seed, axes = settings.seed, images.spatial_dims
    size = settings.side_for(int(np.median(images.shapes.min(1))))
    cut = partial(PatchDataset, patch_size=size, noisy=noisy, noise=settings.noise)

    # Split only images that give patches, so that neither side comes out empty.
    everything = cut(images, sigma=0)
    paired = everything.images
    usable = paired.subset(i for i, shape in enumerate(paired.shapes) if min(shape) >= size)
    if len(usable) < 2:
        raise ValueError(
            "training needs at least two usable images or volumes, since one is held out"
        )
    low, high = everything.batch(_sample(everything))[1].aminmax()
    span = (high - low).item()
    if noisy is None and not settings.from_scenes:
        cut = partial(cut, sigma=_added_sigma(settings, span))
    share = min(VALIDATION_SHARE, MAX_VALIDATION_IMAGES / len(usable))
    kept, held_out = usable.split(
        share if settings.validation is None else settings.validation, seed
    )
    most = settings.most_patches(images.channels, size**axes)
    training = cut(kept, seed=seed, stride=settings.stride, flips=settings.flips, max_patches=most)
    training.skipped = everything.skipped
    scored = min(MEASURED_SIDE, int(held_out.shapes.min())) if settings.recipe.measures else size
    held = partial(cut, held_out, seed=seed + 1)
    patches = RunPatches(
        training=training,
        validation=held(patch_size=scored, max_patches=MAX_VALIDATION_PIXELS // scored**axes + 1),
        watched=held(max_patches=WATCHED_PIXELS // size**axes + 1),
        crops=cut(kept, seed=seed + 2, stride=1, flips=True),
        scale=_measure(training, settings.both_noisy),
        span=span,
        problem=FittedTo(
            spatial_dims=axes,
            isotropic=settings.isotropic,
            spacing=images.spacing if settings.spacing is None else tuple(settings.spacing),
        ),
    )
    if everything.partners is None or not settings.recipe.calibrates:
        return patches
    found = (own_sigma(image) for image in everything.partners)
    return replace(patches, estimates=dict(zip(paired.names, found, strict=True)))


def read_images(images: Images, settings: RunSettings) -> ImageSet:
    """From any of the forms that ``train_model`` takes."""
    if isinstance(images, Source | str | os.PathLike):
        volumes = settings.spatial_dims == 3
        images = load_images(images, split="train", colour=settings.reads_colour, volumes=volumes)
    elif not isinstance(images, ImageSet):
        channels = 3 if settings.from_scenes else None if settings.recipe.takes_colour else 1
        images = gather_images(images, settings.spatial_dims, channels)
    if settings.spatial_dims not in (None, images.spatial_dims):
        raise ValueError(
            f"spatial_dims is {settings.spatial_dims}, but the images have {images.spatial_dims} "
            "axes of space; signals must come as a tensor or a dataset"
        )
    if images.channels > 1 and not settings.recipe.takes_colour:
        raise ValueError(
            f"the {settings.model} model learns from grey images and then serves colour too; "
            "leave out colour (--colour)"
        )
    return images


def _added_sigma(settings: RunSettings, span: float) -> float | tuple[float, float]:
    """Floating-point files may hold counts, beside which the paper's σ is nothing."""
    cause = f"the images' values span {span:.4g}, and not about 1"
    if settings.sigma is not None:
        if span > WIDEST_UNIT_SPAN and 0 < np.max(settings.sigma) < FAINT_SHARE * span:
            warnings.warn(
                f"{cause}; sigma is in their units, and adds next to nothing", stacklevel=4
            )
        return settings.sigma
    if span == 0 or PAPER_NOISE <= span <= WIDEST_UNIT_SPAN:
        return PAPER_NOISE
    sigma = PAPER_NOISE * span
    warnings.warn(
        f"{cause}, so the noise to add is scaled to σ = {sigma:.4g}; sigma (--sigma) sets another",
        stacklevel=4,
    )
    return sigma


def _sample(dataset: PatchDataset) -> range:
    return range(0, len(dataset), len(dataset) // NOISE_SAMPLE + 1)


def _measure(training: PatchDataset, both_noisy: bool) -> Scale:
    noisy, clean = training.batch(_sample(training))
    if training.partners is None:
        low, high = np.broadcast_to(training.sigma, 2).tolist()
        variance = (low**2 + low * high + high**2) / 3  # The mean σ² of a uniform draw.
    else:
        variance = float(((noisy - clean).double().numpy() ** 2).mean()) / (2 if both_noisy else 1)
    if variance == 0:
        raise ValueError("the noisy patches equal the clean ones, so there is nothing to learn")
    return Scale(
        side=training.patch_size,
        noise=variance**0.5,
        peak=max(1, clean.abs().max().item()),
        spatial_dims=training.images.spatial_dims,
    )
