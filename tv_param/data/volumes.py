"""Made-up noisy volumes of many kinds and voxel shapes, for training a general model."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.data.images import ImageSet
from tv_param.noise.synthetic import add_noise
from tv_param.noise.synthetic.filters import log_uniform

#: The distance between slices, in pixels. The volumes take these in turn.
THICKNESSES = 1.0, 1.0, 2.0, 1.0, 1.0, 4.0, 1.0, 1.5, 0.6, 3.0, 1.0, 1.25
_NOISES = {"white": 0.6, "photon": 0.22, "filtered": 0.18}


class Volumes:
    """An endless sequence of ``(noisy, clean)`` pairs, each ``(1, depth, side, side)`` float32.

    They look like tissue, solid bodies or a fluorescent specimen, or are photographs that warp and
    fade from slice to slice. Volume i depends only on ``seed`` and i.
    """

    def __init__(self, photos: ImageSet, depth: int, side: int, seed: int = 0) -> None:
        self.photos, self.depth, self.side, self.seed = photos, depth, side, seed

    def spacing(self, index: int) -> tuple[float, float, float]:
        return THICKNESSES[index % len(THICKNESSES)], 1.0, 1.0

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng([self.seed, index, 3])
        # Content is rarely as even as the voxels say.
        step = self.spacing(index)[0] * log_uniform(random, 0.7, 1.4)
        layers = 1 if step < 1.7 else 2  # A thick slice is a mean over its depth.
        grid = _Grid((self.depth * layers, self.side, self.side), step / layers, random)
        makers = _tissue, _bodies, _specimen, self._swept
        clean = makers[random.choice(4, p=(0.35, 0.17, 0.2, 0.28))](grid).clip(0, 1)
        clean = clean.reshape(self.depth, layers, -1).mean(1).astype(np.float32)
        clean = clean.reshape(1, -1, self.side)
        kind = str(random.choice(list(_NOISES), p=list(_NOISES.values())))
        noise = add_noise(clean, log_uniform(random, 4, 45) / 255, kind, random) - clean
        noise = noise.reshape(self.depth, -1)
        if random.random() < (0.5 if kind == "filtered" else 0.08):  # Resampled along the depth.
            share = random.uniform(0.1, 0.5)
            noise = (1 - share) * noise + share * np.roll(noise, 1, 0)
        truth = torch.from_numpy(clean).view(1, self.depth, self.side, self.side)
        return truth + torch.from_numpy(noise).view_as(truth).float(), truth

    def _swept(self, grid: "_Grid") -> np.ndarray:
        random, (z, y, x), layers = grid.random, grid.places, []
        for _ in range(2):
            photo = self.photos[int(random.integers(len(self.photos)))].mean(0)[None, None]
            zoom, bend = log_uniform(random, 0.9, 3), random.uniform(0.5, 4)
            where = [
                (axis + random.normal(0, 0.6) * z + bend * grid.field(10) + random.uniform(0, 900))
                / (zoom * size / 2)
                for axis, size in ((x, photo.shape[3]), (y, photo.shape[2]))
            ]
            points = torch.from_numpy(np.stack(where, 3)).float().view(1, -1, self.side, 2)
            layer = functional.grid_sample(photo, points, "bicubic", "reflection", False)
            layers.append(layer.view(grid.shape).numpy())
        share = 0.5 + np.tanh(log_uniform(random, 1, 20) * grid.field(random.uniform(4, 14))) / 2
        return share * layers[0] + (1 - share) * layers[1]


class _Grid:
    """Voxels whose slices are ``step`` pixels apart. All lengths are in pixels."""

    def __init__(self, shape: tuple[int, int, int], step: float, random: np.random.Generator):
        self.shape, self.step, self.random = shape, step, random
        z, y, x = np.indices(shape, np.float32, sparse=True)
        self.places = step * z, y, x

    def blur(self, values: np.ndarray, width: float, stretch: float = 1.0) -> np.ndarray:
        """A Gaussian, which is ``stretch`` times as wide along the depth."""
        widths = stretch * width, width, width
        bells = [_bells(x.ravel(), x.ravel(), w) for x, w in zip(self.places, widths, strict=True)]
        return _apply([rows / rows.sum(1, keepdims=True) for rows in bells], values)

    def field(self, width: float) -> np.ndarray:
        """Random hills of that width, with a variance of 1."""
        bells = []
        for axis, step in zip(self.places, (self.step, 1, 1), strict=True):
            margin = 2 * width // step * step
            centres = np.arange(-margin, axis.max() + margin + step, step * max(1, width // step))
            rows = _bells(axis.ravel(), centres, width)
            bells.append(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        return _apply(bells, self.random.standard_normal([x.shape[1] for x in bells], np.float32))

    def mottle(self) -> np.ndarray:
        """A factor near 1, with fine and coarse detail."""
        fine, coarse = (self.field(log_uniform(self.random, *x)) for x in ((0.6, 2), (2.5, 9)))
        return 1 + 0.12 * self.random.random() ** 2 * fine + 0.15 * self.random.random() * coarse


def _bells(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    squares = ((places[:, None] - centres) / width) ** 2
    return (np.exp(-squares / 2) * (squares < 30)).astype(np.float32)


def _apply(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """One matrix along each axis."""
    slices = matrices[1] @ values.astype(np.float32) @ matrices[2].T
    return np.tensordot(matrices[0], slices, 1)


def _tissue(grid: _Grid) -> np.ndarray:
    """Folded layers, as in a brain or a foam."""
    random, organs = grid.random, []
    for _ in range(2):
        width = log_uniform(random, 1.8, 9)
        height = grid.field(width) + random.uniform(0, 0.4) * grid.field(width / 2.5)
        edges = np.sort(random.normal(0, 1, random.integers(1, 5)))
        soft = log_uniform(random, 0.2, 3) / width
        knots = np.sort(np.concatenate([edges - soft / 2, edges + soft / 2]))
        organs.append(np.interp(height, knots, random.random(len(edges) + 1).repeat(2)[1:-1]))
    volume = np.where(grid.field(14) > random.normal(), *organs) * grid.mottle()
    if random.random() < 0.3:  # Air around the body.
        volume *= grid.field(16) > -0.5
    return grid.blur(volume, log_uniform(random, 0.3, 1.2))


def _bodies(grid: _Grid) -> np.ndarray:
    """Overlapping ellipsoids, some of them hollow."""
    random, (z, y, x) = grid.random, grid.places
    volume = np.full(grid.shape, random.random(), np.float32)
    largest = log_uniform(random, 8, 40)
    for radius in sorted(largest * 0.12 ** random.random(random.integers(8, 90)), reverse=True):
        centre = random.random(3) * grid.shape
        reach = 2 * radius / np.array([grid.step, 1, 1])
        box = [slice(int(max(0, a)), int(b) + 1) for a, b in np.c_[centre - reach, centre + reach]]
        offsets = (
            z[box[0]] - centre[0] * grid.step,
            y[:, box[1]] - centre[1],
            x[..., box[2]] - centre[2],
        )
        axes = np.linalg.qr(random.normal(size=(3, 3))).Q / radius * 2 ** random.uniform(-1, 1, 3)
        squares = sum((a * offsets[0] + b * offsets[1] + c * offsets[2]) ** 2 for a, b, c in axes.T)
        for bound in (1, random.uniform(0.4, 0.85))[: random.integers(1, 3)]:
            np.copyto(volume[tuple(box)], np.float32(random.random()), where=squares < bound)
    volume = volume * grid.mottle() if random.random() < 0.6 else volume
    return grid.blur(volume, log_uniform(random, 0.15, 1.2))


def _specimen(grid: _Grid) -> np.ndarray:
    """Fibres, beads and bodies that glow, seen through a lens that resolves depth less well."""
    random = grid.random
    count, steps = int(log_uniform(random, 10, 300)), int(log_uniform(random, 2, 200))
    bends = random.normal(0, log_uniform(random, 0.01, 0.1), (count, steps, 3)).cumsum(1)
    directions = random.normal(0, (random.random(), 1, 1), (count, 1, 3)) + bends
    paths = (directions / np.linalg.norm(directions, axis=2, keepdims=True)).cumsum(1) / 2
    voxels = (paths / (grid.step, 1, 1) + random.random((count, 1, 3)) * grid.shape).astype(int)
    fibres = np.zeros(grid.shape, np.float32)
    np.add.at(fibres, tuple((voxels % grid.shape).T), random.exponential(1, count))
    lens = log_uniform(random, 0.6, 2), random.uniform(1, 3)
    bodies = (grid.field(random.uniform(3, 12)) > random.uniform(0, 1.3)) * grid.mottle() ** 3
    parts = [grid.blur(part, *lens) for part in (fibres, bodies)]
    glows = [random.random() * x / (np.quantile(x[:, ::3, ::3], 0.998) + 1e-3) for x in parts]
    return random.uniform(0, 0.08) + random.uniform(0.3, 0.8) * (glows[0] + glows[1])
