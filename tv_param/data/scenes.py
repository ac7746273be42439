"""Noisy scenes of many kinds, made from a set of photographs, for training a general model."""

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from tv_param.data import patterns
from tv_param.data.distractions import add_distractions, any_region
from tv_param.data.images import ImageSet
from tv_param.noise.synthetic import add_noise
from tv_param.noise.synthetic.filters import blur, convolve, log_uniform, rms
from tv_param.noise.synthetic.uneven import merged_exposures, tailed_noise
from tv_param.padding import mirror_to


class _Recipe(NamedTuple):
    share: float  # of the scenes
    hard_share: float  # of those from which noise is to be told from content
    levels: tuple[float, float]  # the range of the noise's RMS, in 8-bit levels
    colour: float = 0  # its chance
    contents: tuple[float, ...] = ()  # a sharp photograph, a soft one, a specimen and a drawing


#: By the kind of noise. For the meter, white noise on a photograph is the easy case.
_RECIPES = {
    "white": _Recipe(
        share=0.41,
        hard_share=0.17,
        levels=(3.0, 55.0),
        colour=0.30,
        contents=(0.78, 0.07, 0.05, 0.10),
    ),
    "camera": _Recipe(
        share=0.155,
        hard_share=0.125,
        levels=(1.8, 14.0),
        colour=0.85,
        contents=(0.22, 0.70, 0.00, 0.08),
    ),
    "photon": _Recipe(
        share=0.085,
        hard_share=0.09,
        levels=(4.0, 35.0),
        colour=0.10,
        contents=(0.15, 0.15, 0.62, 0.08),
    ),
    "filtered": _Recipe(
        share=0.035,
        hard_share=0.045,
        levels=(3.0, 30.0),
        colour=0.20,
        contents=(0.30, 0.35, 0.20, 0.15),
    ),
    "streaks": _Recipe(
        share=0.09,
        hard_share=0.045,
        levels=(4.0, 40.0),
        colour=0.10,
        contents=(0.35, 0.30, 0.15, 0.20),
    ),
    "speckle": _Recipe(
        share=0.04,
        hard_share=0.05,
        levels=(20.0, 160.0),
        colour=0.00,
        contents=(0.25, 0.25, 0.25, 0.25),
    ),
    # Whole counts. Its range is that of the photons in a mean pixel.
    "counts": _Recipe(
        share=0.02,
        hard_share=0.02,
        levels=(0.01, 3.0),
        colour=0.00,
        contents=(0.15, 0.25, 0.40, 0.20),
    ),
    # No photograph is without noise. Calling one so would teach that real grain is content.
    "none": _Recipe(
        share=0.005,
        hard_share=0.05,
        levels=(0.0, 0.0),
        colour=0.20,
        contents=(0.00, 0.00, 0.00, 1.00),
    ),
    # Stars of a few σ, whose light users measure.
    "sky": _Recipe(share=0.04, hard_share=0.005, levels=(2.0, 20.0)),
    "pattern": _Recipe(share=0.03, hard_share=0.16, levels=(0.7, 35.0)),
    "tails": _Recipe(
        share=0.05,
        hard_share=0.08,
        levels=(3.0, 30.0),
        colour=0.05,
        contents=(0.08, 0.27, 0.45, 0.20),
    ),
    "enlarged": _Recipe(
        share=0.01,
        hard_share=0.03,
        levels=(3.0, 30.0),
        colour=0.15,
        contents=(0.50, 0.20, 0.15, 0.15),
    ),
    "patches": _Recipe(
        share=0.01,
        hard_share=0.035,
        levels=(3.0, 20.0),
        colour=0.00,
        contents=(0.25, 0.35, 0.15, 0.25),
    ),
    # Its range is that of the photons in the darkest pixel.
    "decades": _Recipe(
        share=0.005,
        hard_share=0.025,
        levels=(2.0, 200.0),
        colour=0.00,
        contents=(0.45, 0.30, 0.20, 0.05),
    ),
    # Next to nothing but noise, of any kind.
    "plain": _Recipe(share=0.015, hard_share=0.07, levels=(2.0, 30.0), colour=0.15),
}
#: The noise of patterns and of plain scenes, and the chance of each.
_ON_PATTERNS = {"none": 0.22, "white": 0.5, "photon": 0.14, "camera": 0.07, "filtered": 0.07}
_ON_PLAIN = {"tails": 0.6, "white": 0.05, "camera": 0.1, "filtered": 0.15, "streaks": 0.1}
#: In hard scenes: the shares of woven scenes and plain bodies, and of all-over texture.
_HARD_EXTRAS, _HARD_TEXTURES = 0.2, 0.5
#: Faint noise is what lets texture pass for noise, and a bright body's noise for texture.
_HARD_FAINTEST = {"white": 1.0, "photon": 1.5}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)[:, None, None]
_Pair = tuple[np.ndarray, np.ndarray]


class Scenes:
    """An endless sequence of ``(noisy, clean)`` pairs, each ``(1 or 3, side, side)`` float32.

    Scene i depends only on ``seed`` and i. Photographs in a training set are far sharper than what
    a sensor sees, so most are enlarged before they get a camera's or a microscope's noise.

    Args:
        photos: Grey or colour images from 0 to 1.
        drawings: The same, for flat art.
        hard: Draw more of the scenes whose noise is hard to measure.
    """

    def __init__(
        self, photos: ImageSet, drawings: ImageSet, side: int, seed: int = 0, hard: bool = False
    ) -> None:
        self.photos, self.drawings, self.side, self.seed = photos, drawings, side, seed
        self.shares = [x.hard_share if hard else x.share for x in _RECIPES.values()]
        self.hard = hard

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng([self.seed, index])
        kind = str(random.choice(list(_RECIPES)[: len(self.shares)], p=self.shares))
        recipe = _RECIPES[kind]
        special = {"pattern": self._pattern, "enlarged": self._enlarged, "plain": self._plain}
        special["sky"] = lambda _, sigma, random: _sky(self.side, sigma, random)
        if kind in special:
            pair = special[kind](recipe, log_uniform(random, *recipe.levels) / 255, random)
        else:
            pair = self._with_noise(self._content(recipe, random), kind, random)
        noisy, clean = (torch.from_numpy(np.array(x, np.float32, order="C")) for x in pair)
        return noisy, clean

    def _content(self, recipe: _Recipe, random: np.random.Generator) -> np.ndarray:
        makers = self._sharp, self._soft, self._specimen, self._drawing
        make = makers[random.choice(4, p=recipe.contents)]
        return make(random, random.random() < recipe.colour).clip(0, 1).astype(np.float32)

    def _with_noise(self, clean: np.ndarray, kind: str, random: np.random.Generator) -> _Pair:
        low, high = _RECIPES[kind].levels
        if kind == "none":
            noisy = clean = (np.rint(clean * 255) / 255).astype(np.float32)
        elif kind == "counts":
            photon = (float(clean.mean()) + 1e-3) / log_uniform(random, low, high)
            noisy = (photon * random.poisson(clean / photon)).astype(np.float32)
        elif kind == "decades":
            exponents = random.uniform(1.5, 6) * (clean - clean.min()) / (np.ptp(clean) + 1e-3)
            light = log_uniform(random, low, high) * 10**exponents
            noisy, clean = merged_exposures(light, random) / 255, light / 255
        else:
            if kind == "speckle":  # A radar's scene spans orders of magnitude.
                clean = np.power(0.97 * clean + 0.03, random.uniform(1, 2.5), dtype=np.float32)
            low = _HARD_FAINTEST.get(kind, low) if self.hard else low
            noisy = _add_noise(clean, log_uniform(random, low, high) / 255, kind, random)
            if kind == "white" and random.random() < 0.2:
                noisy = np.rint(noisy.clip(0, 1) * 255) / 255
            add_distractions(noisy, clean, random)
        return noisy, clean

    def _pattern(self, _: _Recipe, sigma: float, random: np.random.Generator) -> _Pair:
        """It fills the scene, or else a part of a photograph or of a blank page."""
        make = random.choice(np.array(list(patterns.MAKERS)), p=list(patterns.MAKERS.values()))
        if random.random() < 0.07:
            photo = self._crop(self.photos, random, log_uniform(random, 1, 4), False)
            pattern = patterns.printed(photo[0], random)
        else:
            pattern = make(self.side, random)
        pattern = np.rot90(pattern, int(random.integers(4)))[None].astype(np.float32)
        if random.random() < 0.3:
            pattern = _soften(pattern, random.uniform(0.3, 0.9))
        if random.random() < (0.15 if make is patterns.crowded_points else 0.5):
            pattern = 1 - pattern
        contrast = min(1, log_uniform(random, 0.12, 1.6))
        clean = random.uniform(0, 1 - contrast) + contrast * pattern
        if random.random() < 0.25:  # Uneven light, or a cluster.
            clean = clean * np.exp(random.uniform(0.05, 0.3) * _clouds(self.side, random, 1.5))
        if random.random() < 0.2:
            rest = self._soft(random, False) if random.random() < 0.6 else clean.max()
            clean = np.where(any_region(self.side, random), rest, clean)
        if random.random() < 0.1:
            clean = clean * random.uniform(0.4, 1, (3, 1, 1))
        kind = str(random.choice(list(_ON_PATTERNS), p=list(_ON_PATTERNS.values())))
        if kind == "none":
            return (np.rint(clean * 255) / 255 if random.random() < 0.5 else clean,) * 2
        return add_noise(clean, sigma * contrast**0.5, kind, random), clean

    def _enlarged(self, recipe: _Recipe, sigma: float, random: np.random.Generator) -> _Pair:
        """A small noisy image whose pixels are repeated or interpolated."""
        mode = str(random.choice(["nearest", "nearest", "bilinear", "bicubic"]))
        zoom = int(random.integers(2, 5)) if random.random() < 0.75 else random.uniform(1.3, 4.5)
        side = int(self.side / zoom) + 4
        clean = self._content(recipe, random)[:, :side, :side]
        noisy = add_noise(clean, sigma, "white" if random.random() < 0.7 else "photon", random)
        pair = torch.from_numpy(np.stack([noisy, clean]))
        large = functional.interpolate(pair, scale_factor=zoom, mode=mode).numpy()
        top, left = random.integers(large.shape[2] - self.side + 1, size=2)
        noisy, clean = large[..., top : top + self.side, left : left + self.side]
        return noisy, clean

    def _plain(self, recipe: _Recipe, sigma: float, random: np.random.Generator) -> _Pair:
        """Even or smooth light, with a few bodies at most."""
        glow = random.random() ** 2 * _clouds(self.side, random, 2.5)[None]
        clean = random.uniform(0.15, 0.6) * np.exp(0.25 * glow)
        if random.random() < 0.6:
            bodies = _discs(self.side, random, log_uniform(random, 10, 50))
            bodies = _soften(bodies * (bodies != np.median(bodies)), log_uniform(random, 0.7, 5))
            clean = clean / 2 + random.uniform(0.1, 0.7) * bodies
        clean = clean.repeat(3 if random.random() < recipe.colour else 1, 0).astype(np.float32)
        kind = str(random.choice(list(_ON_PLAIN), p=list(_ON_PLAIN.values())))
        return _add_noise(clean, sigma, kind, random), clean

    def _crop(
        self,
        images: ImageSet,
        random: np.random.Generator,
        zoom: float,
        colour: bool,
        side: int | None = None,
    ) -> np.ndarray:
        side = side or self.side
        size = round(side / zoom)
        image = _mirror_out(images[int(random.integers(len(images)))].numpy(), size)
        top, left = (random.integers(length - size + 1) for length in image.shape[1:])
        image = np.rot90(
            image[:, top : top + size, left : left + size], int(random.integers(4)), (1, 2)
        )
        if len(image) == 3 and not colour:
            image = (image * _LUMA).sum(0, keepdims=True)
        batch = torch.from_numpy(image.copy())[None]
        if size != side:
            batch = functional.interpolate(batch, side, mode="bicubic", antialias=True)
        return batch[0].numpy()

    def _sharp(self, random: np.random.Generator, colour: bool) -> np.ndarray:
        zoom = 1 if random.random() < 0.75 else random.uniform(0.6, 1.3)
        # Texture without a calm spot is rare and hard, so it is sought out and spread.
        if random.random() < (_HARD_TEXTURES if self.hard else 0.06):
            side = min(self.side, int(random.integers(56, 160)))
            zoom = zoom if random.random() < 0.6 else random.uniform(0.45, 0.9)
            crops = [self._crop(self.photos, random, zoom, colour, side) for _ in range(5)]
            image = _mirror_out(max(crops, key=_roughness), self.side)
            if random.random() < 0.4:  # Sharpened, its spectrum is nearly as flat as noise's.
                image = image + random.uniform(0, 1.5) * (image - _soften(image, 0.8))
        else:
            image = self._crop(self.photos, random, zoom, colour)
        image = _saturate(image, random)
        woven = random.random() < (_HARD_EXTRAS if self.hard else 0.04)
        if woven and self.hard:
            image = 0.5 + random.random() * (image - 0.5)
        return image * _weave(self.side, random) if woven else image

    def _soft(self, random: np.random.Generator, colour: bool) -> np.ndarray:
        image = self._crop(self.photos, random, log_uniform(random, 1.3, 5), colour)
        if random.random() < 0.4:  # Made things: plain surfaces, and edges as sharp as the lens.
            shapes = self._drawing(random, colour)
            share = random.uniform(0.1, 0.6)
            image = share * image + (1 - share) * _soften(shapes, random.uniform(0.4, 1.5))
        return _saturate(image, random).clip(0, 1) ** log_uniform(random, 0.7, 1.6)

    def _specimen(self, random: np.random.Generator, colour: bool) -> np.ndarray:
        """Fibres, bodies and beads that glow on a dark ground."""
        if colour:
            return np.concatenate([self._specimen(random, False) for _ in range(3)])
        if self.hard and random.random() < 1.5 * _HARD_EXTRAS:
            bodies = _discs(self.side, random, log_uniform(random, 10, 40))
            bodies = (bodies != np.median(bodies)) * bodies ** random.random()
            return log_uniform(random, 0.002, 0.1) + 0.7 * _soften(bodies, random.uniform(0, 1))
        image = self._crop(self.photos, random, log_uniform(random, 0.9, 3), False).clip(0, 1)
        image = 1 - image if random.random() < 0.5 else image
        ridges = (image - _soften(image, random.uniform(2, 8))).clip(0)
        glow = _soften(image, log_uniform(random, 0.5, 6)).clip(0) ** random.uniform(1, 4)
        light = random.random() * _unit(ridges) + random.random() * _unit(glow)
        if random.random() < 0.65:
            light += random.random() * _unit(_fibres(self.side, random)) * (0.3 + _unit(glow))
        if random.random() < 0.5:  # A cell is hardly smooth anywhere.
            light *= np.exp(random.uniform(0.05, 0.35) * _clouds(self.side, random))
        if random.random() < 0.3:
            beads = random.random(light.shape) < log_uniform(random, 1e-4, 3e-3)
            light += blur(beads * random.exponential(8, light.shape), random.uniform(0.6, 2))
        light = _unit(_soften(light.astype(np.float32), log_uniform(random, 0.5, 2)).clip(0))
        return random.uniform(0, 0.08) + random.uniform(0.25, 0.9) * light

    def _drawing(self, random: np.random.Generator, colour: bool) -> np.ndarray:
        if random.random() < (0.15 if self.hard else 0.3):
            image = _discs(self.side, random)
        elif self.hard and random.random() < _HARD_EXTRAS:
            image = self._traced(random)
        else:
            zoom = 1 if random.random() < 0.6 else random.uniform(1, 3)
            # Dense hairlines are what lets a drawing pass for noise.
            tries = 8 if self.hard and random.random() < 0.5 else 1
            crops = [self._crop(self.drawings, random, zoom, False) for _ in range(tries)]
            image = max(crops, key=lambda crop: np.count_nonzero(np.diff(np.diff(crop), axis=1)))
        if self.hard and random.random() < 1.5 * _HARD_EXTRAS:
            image = _letter(image, random)
        if not colour and random.random() < 0.5:
            return image
        shades = random.random((3 if colour else 1, 3))
        return np.stack([np.interp(image[0], [0, 0.5, 1], row) for row in shades], dtype=np.float32)

    def _traced(self, random: np.random.Generator) -> np.ndarray:
        """A photograph as flat shapes of a few shades, drawn large and reduced."""
        large = self._crop(self.photos, random, log_uniform(random, 1.5, 4), False, 3 * self.side)
        steps = round(log_uniform(random, 1, 12))
        flat = np.rint(large * steps / (large.max() + 1e-3)) / steps
        return flat.reshape(1, self.side, 3, self.side, 3).mean((2, 4))


def _add_noise(
    clean: np.ndarray, sigma: float, kind: str, random: np.random.Generator
) -> np.ndarray:
    if kind == "tails":
        noisy = clean + sigma * tailed_noise(clean, random)
        return np.rint(noisy.clip(0, 1) * 255) / 255 if random.random() < 0.3 else noisy
    if kind != "patches":
        return add_noise(clean, sigma, kind, random)
    noise = (
        add_noise(clean, sigma, "white" if random.random() < 0.7 else "filtered", random) - clean
    )
    places = np.arange(side := clean.shape[1])
    for _ in range(random.integers(1, 3)):
        starts, sizes = random.uniform(-0.2, 0.8, (2, 1)), random.uniform(0.2, 0.8, (2, 1))
        rows, columns = (places > side * starts) & (places < side * (starts + sizes))
        region = rows[:, None] & columns if random.random() < 0.6 else any_region(side, random)
        noise *= np.where(region, log_uniform(random, 1.5, 4) ** random.choice([1, 1, -1]), 1)
    return clean + noise


def _sky(side: int, sigma: float, random: np.random.Generator) -> _Pair:
    count, width = int(log_uniform(random, 20, 300)), log_uniform(random, 0.7, 2.5)
    places = random.uniform(0, side, (2, count, 1))
    down, across = np.exp(-(((np.arange(side) - places) / width) ** 2) / 2)
    peaks = np.exp(random.uniform(np.log(2), np.log(30), count))
    glow = random.random() ** 2 * _soften(_clouds(side, random)[None], 6)
    clean = (0.1 + sigma * ((down.T * peaks) @ across + glow)).astype(np.float32)
    return add_noise(clean, sigma, "white", random), clean


def _mirror_out(image: np.ndarray, side: int) -> np.ndarray:
    return mirror_to(torch.from_numpy(image), (side, side)).numpy()


def _unit(image: np.ndarray) -> np.ndarray:
    return image / (float(np.quantile(image[..., ::3, ::3], 0.995)) + 1e-3)


def _soften(image: np.ndarray, width: float) -> np.ndarray:
    """A blur that does not wrap around."""
    padded = np.pad(image, [(0, 0), (16, 16), (16, 16)], "symmetric")
    return blur(padded, width)[:, 16:-16, 16:-16]


def _saturate(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if len(image) == 1 or random.random() < 0.6:
        return image
    grey = image.mean(0)
    return grey + random.uniform(0.7, 2) * (image - grey)[random.permutation(3)]


def _weave(side: int, random: np.random.Generator) -> np.ndarray:
    """A factor near 1 with the look of fabric: two sets of slightly wavering threads."""
    rows, columns = np.ogrid[:side, :side]
    factor, angle = np.ones((1, side, side)), random.uniform(0, np.pi)
    for turn in angle, angle + np.pi / 2 + random.normal(0, 0.3):
        waver = blur(random.standard_normal((side, side), np.float32), 6)
        waver *= 40 * random.random() ** 2
        phase = (rows * np.cos(turn) + columns * np.sin(turn)) * log_uniform(random, 0.6, 2.6)
        factor += random.uniform(0, 0.25) * np.sin(phase + waver)
    return factor


def _discs(side: int, random: np.random.Generator, largest: float = 40) -> np.ndarray:
    rows, columns = np.ogrid[:side, :side]
    image = np.full((1, side, side), random.random(), np.float32)
    for _ in range(random.integers(3, 40)):
        y, x = random.uniform(0, side, 2)
        inside = (rows - y) ** 2 + (columns - x) ** 2 < log_uniform(random, 3, largest) ** 2
        image[:, inside] = random.random()
    return image


def _letter(drawing: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A page: a piece of the drawing, lines of text and hairlines, drawn large and reduced."""
    side = drawing.shape[1]
    piece = drawing[0, : random.integers(12, side), : random.integers(12, side)]
    page = Image.new("L", (2 * side, 2 * side), 255)
    pen, size = ImageDraw.Draw(page), round(log_uniform(random, 8, 40))
    letters = random.choice(list("abcdefghiklmnoprstuwy0123456789ABMS     "), (60, 60))
    text = "\n".join(map("".join, letters[: random.integers(1, 600 // size).clip(1, 60)]))
    pen.text(
        random.integers(side, size=2).tolist(), text, 0, ImageFont.load_default(size), spacing=1
    )
    ink = random.integers(200)
    for _ in range(int(log_uniform(random, 0.2, 600))):
        pen.line(random.integers(2 * side, size=4).tolist(), int(random.integers(ink, 240)))
    image = np.asarray(page.reduce(2), np.float32) / 255
    image[: len(piece), : piece.shape[1]] *= piece
    return np.roll(image, random.integers(side, size=2), (0, 1))[None]


def _fibres(side: int, random: np.random.Generator) -> np.ndarray:
    count, steps = int(log_uniform(random, 10, 600)), int(random.integers(60, 500))
    angles = random.normal(random.uniform(0, np.pi), log_uniform(random, 0.1, 2), (count, 1))
    angles = angles + random.normal(0, log_uniform(random, 0.003, 0.04), (count, steps)).cumsum(1)
    paths = np.exp(1j * angles).cumsum(1) / 2 + random.uniform(0, side, (count, 2)) @ [[1], [1j]]
    places = (
        np.floor(paths.real).astype(int) % side * side + np.floor(paths.imag).astype(int) % side
    )
    light = np.bincount(places.ravel(), random.exponential(1, count).repeat(steps), side * side)
    return blur(light.reshape(1, side, side).astype(np.float32), 0.7)


def _clouds(side: int, random: np.random.Generator, smoothness: float = 0) -> np.ndarray:
    """Detail at every scale, with an RMS of 1."""
    power = smoothness + random.uniform(0.5, 0.9)
    white = random.standard_normal((side, side), np.float32)
    clouds = convolve(white, lambda y, x: (y**2 + x**2 + 0.005) ** -power)
    return clouds / rms(clouds)


def _roughness(image: np.ndarray) -> float:
    """Of its smoothest parts."""
    side = image.shape[1] // 8 * 8
    steps = np.abs(np.diff(image[0], axis=0, prepend=image[0, :1]))[:side, :side]
    return float(np.quantile(steps.reshape(side // 8, 8, -1, 8).mean((1, 3)), 0.1))
