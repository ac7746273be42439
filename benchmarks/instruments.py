"""What `denoise` does on counts, speckle and raw frames, what it keeps, and when it warns.

    python benchmarks/instruments.py [--kept] [--bsd68 DIR] [--alarms DIR [DIR ...]]

It makes the frames of the first table itself, and each flag adds tables.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import print_table
from real_noise import best_constant, psnr, read, result, with_noise
from scipy import ndimage

from tv_param import NoiseProfile, denoise

SIDE = 192


def frames() -> Iterator[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]]:
    """Each made-up frame's name, its values, their truth and the setting that it needs."""
    random, (rows, columns) = np.random.default_rng(0), np.indices((SIDE, SIDE))
    scene = 0.2 + 0.1 * columns / SIDE
    for y, x, radius, shade in random.uniform([0, 0, 10, 0.3], [SIDE, SIDE, 30, 1], (8, 4)):
        scene = np.where(np.hypot(rows - y, columns - x) < radius, shade, scene)
    white, floats = random.standard_normal((3, SIDE, SIDE)), {"dtype": np.float32}
    yield "Noise smeared along rows", scene + 0.08 * streaks(random, 0)[:SIDE, :SIDE], scene, {}
    echo = np.abs(ndimage.gaussian_filter(white[1] + 1j * white[2], (0.7, 1.2)))
    yield "Ultrasound speckle", scene * echo / echo.mean(), scene, {}
    yield "Single-look radar", scene * random.exponential(1, scene.shape), scene, {}
    for name, peak in ("Under one photon a pixel", 1), ("Mostly no photon", 0.2):
        yield name, random.poisson(peak * scene).astype(np.uint16), peak * scene, floats
    raw = scene * np.tile([[0.5, 1], [1, 0.7]], (SIDE // 2, SIDE // 2))
    yield "A Bayer mosaic", raw + 0.03 * white[0], raw, {"mosaic": "RGGB"}
    noisy, chance = scene + 0.02 * white[0], random.random(scene.shape)
    holes = np.where(chance < 0.03, 0, noisy), np.where(chance < 0.03, np.nan, scene)
    yield "A depth map with zeros", *holes, {"nodata": 0}
    yield "Outliers in 1 % of the pixels", noisy + 3 * (chance < 0.01), scene, {"despike": True}


def remarks(image: np.ndarray) -> list[str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result(image)
    return [str(warning.message) for warning in caught]


def frame_rows() -> Iterator[list[str]]:
    for name, noisy, clean, options in frames():
        after, before = (np.nanmean((x - clean) ** 2) for x in (denoise(noisy, **options), noisy))
        said = "Yes" if remarks(noisy) else ""
        yield [name, " ".join(f"`{x}`" for x in options), f"{(after / before) ** 0.5:.2f}", said]


def star_rows() -> Iterator[list[str]]:
    """Sixty-four Gaussian stars with a width of 1.5 pixels, in white noise of σ = 1."""
    distances = np.hypot(*(np.indices((256, 256)) % 32 - 16))
    noise, near = np.random.default_rng(0).standard_normal(distances.shape), distances < 6
    for peak in 3, 6, 12:
        stars = peak * np.exp(-((distances / 1.5) ** 2) / 2)
        found = denoise(noise + stars)
        yield [f"{peak}σ", f"{(found - np.median(found))[near].sum() / stars[near].sum():.2f}"]


def kept_rows() -> Iterator[list[str]]:
    """Sixteen discs on a flat ground, in white noise of σ = 1."""
    distances = np.hypot(*(np.indices((256, 256)) % 64 - 32))
    noise = np.random.default_rng(0).standard_normal(distances.shape, np.float32)
    for radius in 1, 2, 4, 8:
        disc = distances <= radius
        kept = [(denoise(noise + x * disc) - denoise(noise)) / x for x in (1, 2, 3, 6, 12)]
        around = distances <= radius + 3
        yield [
            str(radius),
            *(f"{x[disc].mean():.2f} ({x[around].sum() / disc.sum():.2f})" for x in kept),
        ]


def harm_rows(folder: Path) -> Iterator[list[str]]:
    images = [read(path) / 255 for path in sorted(folder.iterdir())]
    crops = [x[k : k + 16, k : k + 16] for x in images for k in range(0, 300, 60)]
    flat = NoiseProfile.from_flat(np.random.default_rng(1).normal(0.5, 5 / 255, (128, 128)))
    runs = [("Blind", images, denoise), ("With a profile", images, partial(denoise, noise=flat))]
    for name, clean, run in [*runs, ("16×16 crops, blind", crops, denoise)]:
        pairs = with_noise(clean, 5)
        gains = np.array([psnr(run(x), u) - psnr(x, u, clip=False) for x, u in pairs])
        yield [
            name,
            f"{gains.mean():+.2f}",
            f"{gains.min():+.2f}",
            f"{(gains < 0).sum()} of {len(gains)}",
        ]


def photo_rows(folder: Path) -> Iterator[list[str]]:
    """The middle 256×256 pixels of every fourth photograph, under noise that no camera has."""
    images = [read(path)[32:288, 32:288] / 255 for path in sorted(folder.iterdir())[::4]]
    random = np.random.default_rng(0)
    kinds: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        f"Streaks at {angle}°": lambda u, angle=angle: u + 0.08 * streaks(random, angle)
        for angle in (0, 30, 45, 90, 135)
    }
    kinds["Speckle of four looks"] = lambda u: u * random.gamma(4, 1 / 4, u.shape)
    kinds["Speckle of one look"] = lambda u: u * random.exponential(1, u.shape)
    kinds["White is 2 photons"] = lambda u: random.poisson(2 * u) / 2
    kinds["White is 0.1 photons"] = lambda u: random.poisson(0.1 * u) / 0.1
    for name, spoil in kinds.items():
        pairs = [(spoil(u).astype(np.float32), u) for u in images]
        table = np.array([[best_constant(x, u, 5), psnr(denoise(x), u)] for x, u in pairs])
        wins = f"{(table[:, 1] > table[:, 0]).sum()} of {len(table)}"
        yield [name, *(f"{x:.2f}" for x in table.mean(0)), wins]


def streaks(random: np.random.Generator, degrees: float) -> np.ndarray:
    """Noise of σ = 1, smeared in one direction by a Gaussian of two pixels."""
    down, across = np.meshgrid(*[np.fft.fftfreq(256)] * 2, indexing="ij")
    along = across * np.cos(np.radians(degrees)) + down * np.sin(np.radians(degrees))
    spectrum = np.fft.fft2(random.standard_normal(along.shape)) * np.exp(-8 * (np.pi * along) ** 2)
    noise = np.fft.ifft2(spectrum).real
    return noise / noise.std()


def alarm_rows(folders: list[Path]) -> Iterator[list[str]]:
    for folder in folders:
        said = {path.name: remarks(read(path)) for path in sorted(folder.iterdir())}
        found = [f"{name}: {lines[0][:40]}" for name, lines in said.items() if lines]
        yield ["/".join(folder.parts[-2:]), f"{len(found)} of {len(said)}", "; ".join(found[:4])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bsd68", type=Path, metavar="DIR", help="faint and unusual noise")
    parser.add_argument("--kept", action="store_true", help="small objects' contrast and light")
    parser.add_argument("--alarms", type=Path, nargs="+", metavar="DIR", help="ordinary images")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_table(("Frame", "Setting", "Error left", "Warns without it"), frame_rows())
    if args.kept:
        print_table(("A star's peak", "Light kept"), star_rows())
        print_table(("Radius", "1σ", "2σ", "3σ", "6σ", "12σ"), kept_rows())
    if args.bsd68:
        print_table(("σ = 5/255", "Mean gain", "Least", "Made worse"), harm_rows(args.bsd68))
        print_table(("Noise", "Best constant", "`denoise`", "Wins"), photo_rows(args.bsd68))
    if args.alarms:
        print_table(("Folder", "Warnings", "The first"), alarm_rows(args.alarms))


if __name__ == "__main__":
    main()
