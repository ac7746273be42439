"""The training and validation patches that the train command's flags describe."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from tv_param.cli.options import limits_from
from tv_param.data import PatchDataset, cartoons, load_images

VALIDATION_SHARE = 0.2
MAX_VALIDATION_IMAGES = 100
MAX_VALIDATION_PIXELS = 2_500_000
BATCH_PIXELS = 1 << 19
NOISE_SAMPLE = 2000


@dataclass(frozen=True)
class TrainingData:
    training: PatchDataset
    validation: PatchDataset
    noise: float  # The root mean square of noisy − clean.
    peak: float  # 1, unless the images are floating point with larger values.
    flags: dict[str, object]  # A resumed run would notice a change, but needs these to name it.
    #: Every patch of the training images, at each offset and mirrored.
    crops: PatchDataset

    def batches(self, rank: int = 0, ranks: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
        """One rank's share of the training patches, which touches only its own images."""
        count = len(self.training)
        share = range(count * rank // ranks, count * (rank + 1) // ranks)
        size = max(1, BATCH_PIXELS // self.training.patch_size**2)
        for start in range(0, len(share), size):
            yield self.training.batch(share[start : start + size])


def load_data(args: argparse.Namespace) -> TrainingData:
    adaptive = args.model == "adaptive"
    size = (48 if adaptive else 16) if args.patch_size is None else args.patch_size
    most = 1000 if adaptive and args.max_patches is None else args.max_patches
    sigma = _sigma(args)
    load = partial(
        load_images,
        split="train",
        reduce=args.reduce,
        invert=args.invert,
        bits=args.bits,
        limits=limits_from(args),
    )
    images = load(args.data or cartoons("train"))
    cut = partial(PatchDataset, patch_size=size, sigma=sigma, noisy=args.noisy and load(args.noisy))

    # Split only images that give patches, so that neither side comes out empty.
    everything = cut(images)
    paired = everything.images
    usable = paired.subset(i for i, shape in enumerate(paired.shapes) if min(shape) >= size)
    if len(usable) < 2:
        raise ValueError("training needs at least two usable images, since one is held out")
    share = min(VALIDATION_SHARE, MAX_VALIDATION_IMAGES / len(usable))
    kept, held_out = usable.split(share if args.validation is None else args.validation, args.seed)
    training = cut(kept, seed=args.seed, stride=args.stride, flips=args.flips, max_patches=most)
    training.skipped = everything.skipped
    validation = cut(held_out, seed=args.seed + 1, max_patches=MAX_VALIDATION_PIXELS // size**2 + 1)
    crops = cut(kept, seed=args.seed + 2, stride=1, flips=True)
    flags = {
        "--sigma": None if args.noisy else sorted(set(sigma)),
        "--stride": training.stride,
        **{f"--{name}": vars(args)[name] for name in ("flips", "seed", "reduce", "invert", "bits")},
    }
    noisy, clean = training.batch(range(0, len(training), len(training) // NOISE_SAMPLE + 1))
    low, high = sigma
    variance = (low**2 + low * high + high**2) / 3
    if args.noisy:
        variance = float(((noisy - clean).double().numpy() ** 2).mean())
    if variance == 0:
        raise ValueError("the noisy patches equal the clean ones, so there is nothing to learn")
    peak = max(1, clean.abs().max().item())
    return TrainingData(training, validation, variance**0.5, peak, flags, crops)


def _sigma(args: argparse.Namespace) -> tuple[float, float]:
    if args.noisy and not args.data:
        raise ValueError("--noisy needs --data, the folder of the matching clean images")
    if args.noisy and args.sigma:
        raise ValueError("--sigma adds noise, and --noisy brings its own; give only one")
    values = args.sigma or [0.05]
    if len(values) > 2:
        raise ValueError("--sigma takes one value, or LOW HIGH")
    return values[0], values[-1]
