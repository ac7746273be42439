"""Pairs of noisy and clean patches, cut on demand."""

import math
import operator
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tv_param.data.images import ImageSet, Skipped, SourceLike, load_images
from tv_param.noise.synthetic import add_noise, check_kind, random

Indices = Sequence[int] | np.ndarray | Tensor

_CHUNK_VALUES = 1 << 16  # the temporaries of a chunk stay in the processor's cache


class PatchDataset(Dataset[tuple[Tensor, Tensor]]):
    """Square patches with noise: item i is (clean + σ_i n_i, clean), each (C, p, p) float32.

    By default n_i is standard normal, and the sum is not clipped. It depends only on ``seed`` and
    i, so shuffling, workers and the number of processes do not change it. An ``ImageSet`` of
    volumes gives cubes.

    Args:
        folder: A folder, a zip archive, ``cartoons(...)`` or an ``ImageSet``.
        patch_size: The side p, in pixels.
        sigma: The noise's standard deviation, or a (low, high) range drawn from for each patch.
        seed: Chooses the noise, and the patches that ``max_patches`` keeps.
        stride: Pixels between neighbouring patches; p by default, so that none overlap.
        flips: Add each patch mirrored across, down and both, for four times as many.
        max_patches: Keep a random subset of at most this many.
        noisy: Noisy versions of the images, under the same names. No noise is added then.
        noise: ``"white"``, or a kind of :func:`add_noise`: ``"photon"``, ``"camera"``,
            ``"filtered"`` or ``"mixed"``. Each patch then comes from an instrument of its own.
        colour: Read folders as RGB, so that C is 3. An ``ImageSet`` keeps its own channels.

    Attributes:
        images: The images that the patches come from.
        partners: Their noisy versions in the same order, or None if noise is added.
        skipped: The name and cause of each image that gives no patch.

    Example:
        >>> from tv_param.data import cartoons
        >>> dataset = PatchDataset(cartoons("test"), patch_size=16, sigma=0.05)
        >>> noisy, clean = dataset[0]
        >>> len(dataset), tuple(noisy.shape)
        (26238, (1, 16, 16))
    """

    def __init__(
        self,
        folder: SourceLike | ImageSet,
        patch_size: int = 16,
        sigma: float | tuple[float, float] = 0.05,
        seed: int = 0,
        *,
        stride: int | None = None,
        flips: bool = False,
        max_patches: int | None = None,
        noisy: SourceLike | ImageSet | None = None,
        noise: str = "white",
        colour: bool = False,
    ) -> None:
        check_kind(noise)
        if noisy is not None and noise != "white":
            raise ValueError("noise adds noise, and noisy brings its own; give only one")
        self.noise = noise
        self.patch_size = _whole("patch_size", patch_size)
        self.stride = self.patch_size if stride is None else _whole("stride", stride)
        self.seed = _whole("seed", seed, least=0)
        self.sigma = sigma
        self._sigma_range = _sigma_range(sigma)
        if max_patches is not None:
            _whole("max_patches", max_patches)

        self.images = _loaded(folder, colour)
        axes = self.images.spatial_dims
        if axes != 2 and noise != "white":
            raise ValueError(f"the noise {noise!r} is for images; signals and volumes get white")
        self.skipped = list(self.images.skipped)
        self.partners: ImageSet | None = None
        if noisy is not None:
            partners = _loaded(noisy, self.images.channels > 1)
            self.images, self.partners, unreadable = _pair(self.images, partners)
            self.skipped += unreadable

        grids = np.maximum((self.images.shapes - self.patch_size) // self.stride + 1, 0)
        counts = grids.prod(axis=1)
        too_small = f"smaller than a patch of {'×'.join([str(patch_size)] * axes)} pixels"
        self.skipped += [Skipped(self.images.names[i], too_small) for i in np.where(counts == 0)[0]]
        if not counts.any():
            raise ValueError(f"no patches: every image is unreadable or {too_small}")
        self._grids, self._shapes = grids, self.images.shapes
        self._firsts = np.concatenate([[0], counts.cumsum()])
        self._length = int(counts.sum()) * (2**axes if flips else 1)
        self._kept = None
        if max_patches is not None and max_patches < self._length:
            generator = np.random.default_rng(self.seed)
            self._kept = np.sort(generator.choice(self._length, max_patches, replace=False))
            self._length = max_patches

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        noisy, clean = self.batch([operator.index(index)])
        return noisy[0], clean[0]

    def __getitems__(self, indices: Indices) -> list[tuple[Tensor, Tensor]]:
        noisy, clean = self.batch(indices)
        return list(zip(noisy.unbind(), clean.unbind(), strict=True))

    def batch(self, indices: Indices) -> tuple[Tensor, Tensor]:
        """Return the (noisy, clean) patches at ``indices``, each stacked as (N, C, p, p)."""
        chosen = self._checked(indices)
        shape = self.images.channels, *[self.patch_size] * self.images.spatial_dims
        noisy = np.empty((len(chosen), *shape), np.float32)
        clean = np.empty_like(noisy)
        step = max(1, _CHUNK_VALUES // math.prod(shape))
        for start in range(0, len(chosen), step):
            part = slice(start, start + step)
            clean[part] = self._cut(self.images, chosen[part])
            if self.partners is None:
                self._add_noise(clean[part], chosen[part], noisy[part])
            else:
                noisy[part] = self._cut(self.partners, chosen[part])
        return torch.from_numpy(noisy), torch.from_numpy(clean)

    def owners(self, indices: Indices) -> np.ndarray:
        """Return the place in ``images`` of the image that each patch is cut from."""
        return self._locate(self._checked(indices))[0]

    def _locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each patch's image, its number within that image, and its mirroring."""
        places = indices if self._kept is None else self._kept[indices]
        flip, place = np.divmod(places, self._firsts[-1])
        owners = np.searchsorted(self._firsts, place, side="right") - 1
        return owners, place - self._firsts[owners], flip

    def _add_noise(self, clean: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
        sigmas = self._sigmas(indices)
        if self.noise == "white":
            draws = random.gaussian(self.seed, indices, clean[0].size)
            draws *= sigmas[:, None]
            np.add(clean, draws.reshape(clean.shape), out=out)
            return
        for row, index in enumerate(indices.tolist()):
            generator = np.random.default_rng([self.seed, index])
            out[row] = add_noise(clean[row], float(sigmas[row]), self.noise, generator)

    def _checked(self, indices: Indices) -> np.ndarray:
        chosen = np.asarray(indices.cpu().numpy() if isinstance(indices, Tensor) else indices)
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
            raise TypeError("indices must be a flat sequence of integers")
        chosen = chosen.astype(np.int64)
        if (outside := chosen[(chosen < -len(self)) | (chosen >= len(self))]).size:
            raise IndexError(f"index {outside[0]} is out of range for {len(self)} patches")
        return chosen % len(self)

    def _sigmas(self, indices: np.ndarray) -> np.ndarray:
        low, high = self._sigma_range
        share = random.uniform(self.seed, indices) if high > low else np.zeros(len(indices))
        return (low + (high - low) * share).astype(np.float32)

    def _cut(self, images: ImageSet, indices: np.ndarray) -> np.ndarray:
        """Return the (N, C, p, p) patches of a set. The mirrored ones follow all the plain ones."""
        owners, place, flip = self._locate(indices)
        size, axes = self.patch_size, images.spatial_dims
        place, across = np.divmod(place, self._grids[owners, -1])
        # Each axis before the last multiplies the patch's rows, and has one bit of ``flip``.
        rows = np.zeros((len(owners), 1), np.int64)
        for bit, axis in enumerate(reversed(range(axes - 1)), 1):
            place, step = np.divmod(place, self._grids[owners, axis])
            along = step[:, None] * self.stride + np.arange(size)
            along = np.where((flip >> bit & 1)[:, None], along[:, ::-1], along)
            along = along * self._shapes[owners, axis + 1 : -1].prod(1, keepdims=True)
            rows = (along[:, :, None] + rows[:, None]).reshape(len(owners), -1)
        patches = images._cut(owners, rows, across * self.stride, size)
        mirrored = flip % 2 == 1
        patches[mirrored] = patches[mirrored, ..., ::-1]
        return patches.reshape(*patches.shape[:2], *[size] * axes)


def _loaded(source: SourceLike | ImageSet, colour: bool) -> ImageSet:
    return source if isinstance(source, ImageSet) else load_images(source, colour=colour)


def _whole(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def _sigma_range(sigma: float | tuple[float, float]) -> tuple[float, float]:
    bounds = np.atleast_1d(np.asarray(sigma, dtype=float))
    if bounds.shape not in ((1,), (2,)) or not 0 <= bounds[0] <= bounds[-1] < math.inf:
        raise ValueError(
            f"sigma must be finite and not negative, or a (low, high) range of such, not {sigma}"
        )
    return float(bounds[0]), float(bounds[-1])


def _stem(name: str) -> str:
    """Drop the ending of a name, but not the page number after it."""
    return re.sub(r"\.\w+(?=(\[\d+\])?$)", "", name)


def _pair(clean: ImageSet, noisy: ImageSet) -> tuple[ImageSet, ImageSet, list[Skipped]]:
    """Line up two sets by name, or by name without its ending where that leaves no doubt."""
    if clean.channels != noisy.channels:
        raise ValueError("the clean and the noisy images must both be grey or both be colour")
    stems = Counter(map(_stem, noisy.names))
    by_stem = {_stem(name): i for i, name in enumerate(noisy.names) if stems[_stem(name)] == 1}
    by_name = {name: i for i, name in enumerate(noisy.names)}
    causes = {_stem(name): cause for name, cause in noisy.skipped}
    clean_shapes, noisy_shapes = clean.shapes.tolist(), noisy.shapes.tolist()
    partners, unreadable = {}, []
    for index, name in enumerate(clean.names):
        partner = by_name.get(name, by_stem.get(_stem(name)))
        if partner is None:
            if (cause := causes.get(re.sub(r"\[\d+\]$", "", _stem(name)))) is None:
                raise ValueError(f"{name} has no noisy image of the same name")
            unreadable.append(Skipped(name, f"its noisy image is unreadable: {cause}"))
        elif clean_shapes[index] != noisy_shapes[partner]:
            raise ValueError(
                f"the shapes of {name} differ: {tuple(clean_shapes[index])} clean "
                f"and {tuple(noisy_shapes[partner])} noisy"
            )
        else:
            partners[index] = partner
    return clean.subset(partners), noisy.subset(partners.values()), unreadable
