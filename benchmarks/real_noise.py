"""Blind quality and speed of `denoise` at its defaults, beside TV with the best constant.

    python benchmarks/real_noise.py --camera DIR --microscope DIR --wide-field DIR \
        --cbsd68 DIR --bsd68 DIR --harm --speed

Each flag adds its rows. The camera and microscope folders hold `noisy` and `clean` subfolders with
matching names. A figure is the mean of the images' PSNR. Added noise is not clipped, and results
are. The best constant is chosen for each image with the reference in hand, which favours it.
"""

import argparse
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from measure import print_table, seconds, timed
from PIL import Image
from scipy.optimize import minimize_scalar
from skimage import data

from tv_param import denoise
from tv_param.data import cartoons, load_images
from tv_param.models.auto.network import FusedLayers

Pair = tuple[np.ndarray, np.ndarray]
#: The cameras whose crops were looked at while the made-up noise was designed.
SEEN_CAMERAS = "Canon600D", "Sony"


def read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def real_pairs(folder: Path) -> dict[str, Pair]:
    paths = sorted((folder / "noisy").iterdir())
    return {path.name: (read(path), read(folder / "clean" / path.name) / 255) for path in paths}


def with_noise(images: list[np.ndarray], level: float) -> list[Pair]:
    random = np.random.default_rng(0)
    return [((u + random.normal(0, level / 255, u.shape)).astype(np.float32), u) for u in images]


def psnr(image: np.ndarray, clean: np.ndarray, clip: bool = True) -> float:
    image = image / 255 if image.dtype == np.uint8 else image
    error = np.mean(((image.clip(0, 1) if clip else image) - clean) ** 2)
    return -10 * np.log10(max(error, 1e-12))


def result(noisy: np.ndarray, **options: float) -> np.ndarray:
    return denoise(noisy, channel_axis=-1 if noisy.ndim == 3 else None, **options)


def best_constant(noisy: np.ndarray, clean: np.ndarray, octaves: float = 3) -> float:
    """The search goes up to so many octaves above the noise's size."""
    size = 10 ** (-psnr(noisy, clean, clip=False) / 20)
    values = noisy / np.float32(255) if noisy.dtype == np.uint8 else noisy
    best = minimize_scalar(
        lambda power: -psnr(result(values, alpha=size * 2**power, tol=4e-3), clean),
        bounds=(-2, octaves),
        options={"xatol": 0.2},
    )
    return -best.fun


def scores(pairs: list[Pair], constant: bool) -> np.ndarray:
    """For each pair: the PSNR of the input, of the best constant, and of the blind call."""
    return np.array(
        [
            [
                psnr(noisy, clean, clip=False),
                best_constant(noisy, clean) if constant else np.nan,
                psnr(result(noisy), clean),
            ]
            for noisy, clean in pairs
        ]
    )


def row(name: str, table: np.ndarray) -> list[str]:
    least = ", ".join(f"{x:+.2f}" for x in np.sort(table[:, 2] - table[:, 0])[:2])
    return [name, str(len(table)), *(f"{x:.2f}" for x in table.mean(0)), least]


def quality_rows(args: argparse.Namespace) -> Iterator[list[str]]:
    score = partial(scores, constant=not args.skip_constant)
    if args.camera:
        pairs = real_pairs(args.camera)
        table = score(list(pairs.values()))
        yield row("Camera", table)
        yield row("The other cameras", table[[not x.startswith(SEEN_CAMERAS) for x in pairs]])
    if args.microscope:
        pairs = real_pairs(args.microscope)
        table, scenes = score(list(pairs.values())), np.array([x.split("_")[0] for x in pairs])
        yield row("Microscope", table)
        yield from (row(scene, table[scenes == scene]) for scene in np.unique(scenes))
    if args.wide_field:
        yield row("Another wide-field scene", score(list(real_pairs(args.wide_field).values())))
    for name, folder, levels in ("CBSD68", args.cbsd68, [25]), ("BSD68", args.bsd68, [25, 5]):
        images = [read(path) / 255 for path in sorted(folder.iterdir())] if folder else []
        for level in levels if images else []:
            yield row(f"{name}, σ = {level}/255", score(with_noise(images, level)))


def harm_rows() -> Iterator[list[str]]:
    drawings = [image[0].numpy() for image in load_images(cartoons("test"))]
    lowest = sorted(psnr(denoise(u), u) for u in drawings)[:4]
    yield ["Clean test cartoons, the four worst", "", ", ".join(f"{x:.1f}" for x in lowest)]
    for name in "grass", "gravel", "brick":
        clean = getattr(data, name)() / 255
        for level in 0, 5, 15:
            [(noisy, _)] = with_noise([clean], level)
            before = f"{psnr(noisy, clean, clip=False):.1f}" if level else ""
            yield [f"{name}, σ = {level}/255", before, f"{psnr(denoise(noisy), clean):.1f}"]


def kernel_rows() -> Iterator[list[str]]:
    """The whole call with the network's kernel, and with torch's convolutions in its place."""
    for times in 1, 2, 4:
        ((image, _),) = with_noise([np.tile(data.camera() / 255, (times, times))], 25)
        call, rounds = partial(result, image), []
        for _ in range(1 + 32 // times):
            with mock.patch.object(FusedLayers, "suit", return_value=False):
                plain = timed(call)
            rounds.append((timed(call), plain))
        ours, plain = np.median(rounds[1:], 0)
        yield [f"{len(image)}×{len(image)}", f"{ours:.2f}", f"{plain:.2f}", f"{plain / ours:.2f}"]


def speed_rows() -> Iterator[list[str]]:
    import bm3d

    (grey, _), (colour, _) = with_noise([data.camera() / 255, data.astronaut() / 255], 25)
    # Taken in turns, so that a change in the machine's speed touches all alike.
    rounds = [
        [seconds(partial(result, image), 15) for image in (grey, colour)]
        + [timed(partial(bm3d.bm3d, grey, 25 / 255))]
        for _ in range(5)
    ]
    times = list(map(statistics.mean, zip(*rounds, strict=True)))
    names = "Grey", "Colour", "`bm3d`, grey, σ known"
    for name, time in zip(names, times, strict=True):
        yield [name, f"{1e3 * time:.0f}", f"{time / times[0]:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "camera", "microscope", "wide-field", "cbsd68", "bsd68":
        parser.add_argument(f"--{name}", type=Path, metavar="DIR")
    parser.add_argument("--skip-constant", action="store_true", help="it takes most of the time")
    parser.add_argument("--harm", action="store_true", help="clean drawings and fine textures")
    parser.add_argument("--speed", action="store_true", help="time 512×512 beside bm3d")
    args = parser.parse_args()
    header = "Images", "Count", "Noisy", "Best constant", "`denoise`", "Least gains"
    print_table(header, quality_rows(args))
    if args.harm:
        print_table(("Image", "Noisy", "`denoise`"), harm_rows())
    if args.speed:
        capability = torch.backends.cpu.get_cpu_capability()
        print_table((f"512×512, {capability}", "ms", "× grey"), speed_rows())
        print_table(("Grey", "Seconds", "With torch's convolutions", "Ratio"), kernel_rows())


if __name__ == "__main__":
    main()
