"""Blind quality, speed and memory of `denoise(joint=...)`, beside frames alone and BM4D.

    python benchmarks/series.py DIR --microscope DIR --bm4d --scaling --movie 2

DIR holds clean clips as TIFF: bunny, bunny-colour, bikes, bikes-with-cuts and the cube
indian-pines. It also holds the counts flashing-cells.tif, with their truth in an .npz. A figure is
the mean of the frames' PSNR. Added noise is not clipped, and results are. BM4D is told σ.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import large_files
import numpy as np
import tifffile
from measure import of_process, print_table, seconds, timed
from real_noise import psnr, real_pairs
from skimage import data

from tv_param import denoise

SIGMA = 25 / 255
DENOISE_CUBE = """import sys, numpy, tv_param
tv_param.denoise(numpy.load(sys.argv[1]), channel_axis=-1, joint="C")"""


def decibels(frames: np.ndarray, clean: np.ndarray) -> np.ndarray:
    return np.array([psnr(*pair) for pair in zip(frames, clean, strict=True)])


def with_noise(clean: np.ndarray, sigma: float = SIGMA) -> np.ndarray:
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype(np.float32)


def movies(args: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray, float | None]]:
    for name in "bunny", "bikes", "bikes-with-cuts", "bunny-colour":
        clean = tifffile.imread(args.folder / f"{name}.tif") / 255
        yield name, with_noise(clean), clean, SIGMA if clean.ndim == 3 else None
    cube = tifffile.imread(args.folder / "indian-pines.tif").astype(float)
    cube -= cube.min((1, 2), keepdims=True)
    cube /= cube.max((1, 2), keepdims=True)
    yield "indian-pines", with_noise(cube, 0.1), cube, 0.1
    pairs = real_pairs(args.microscope) if args.microscope else {}
    for scene in sorted({name.split("_")[0] for name in pairs}):
        noisy, clean = zip(*(x for name, x in pairs.items() if name.startswith(scene)), strict=True)
        yield scene, np.stack(noisy) / np.float32(255), np.stack(clean), None


def quality_rows(args: argparse.Namespace) -> Iterator[list[str]]:
    for name, noisy, clean, sigma in movies(args):
        alone = partial(denoise, noisy, axes="TYXC"[: noisy.ndim])
        before, after = decibels(alone(), clean), decibels(alone(joint="T"), clean)
        row = [name, "×".join(map(str, clean.shape)), f"{before.mean():.2f}", f"{after.mean():.2f}"]
        row += [f"{(after - before).min():+.2f}", "", "", ""]
        if args.bm4d and sigma:
            import bm4d

            ours, peer = np.median([timed(partial(alone, joint="T")) for _ in range(3)]), []
            theirs = timed(lambda: peer.append(bm4d.bm4d(noisy, sigma)))  # noqa: B023
            row[-3:] = (
                f"{ours:.1f} s",
                f"{decibels(peer[0], clean).mean():.2f}",
                f"{theirs / ours:.0f}×",
            )
        yield row


def cell_rows(folder: Path) -> Iterator[list[str]]:
    counts = tifffile.imread(folder / "flashing-cells.tif")
    truth = np.load(folder / "flashing-cells-clean.npz")
    for name, joint in ("Each alone", None), ("Together", "T"):
        result = denoise(counts, axes="TYX", joint=joint, dtype=np.float32)
        errors = [x.astype(float) - truth["clean"] for x in (result, counts)]
        traces = [[x[:, cell].mean(1) for cell in truth["cells"]] for x in errors]
        shares = (
            np.linalg.norm(after) / np.linalg.norm(before) for after, before in (errors, traces)
        )
        yield [name, *(f"{x:.3f}" for x in shares)]


def spot_rows(folder: Path) -> Iterator[list[str]]:
    """Six discs of radius 4 and contrast 3σ, each lit for one frame."""
    bunny = tifffile.imread(folder / "bunny.tif") / 255
    y, x = np.indices(bunny.shape[1:])
    discs = [np.hypot(y - row, x - column) <= 4 for row in (40, 100) for column in (30, 90, 150)]
    camera = data.camera() / 255
    pan = np.stack([camera[100 + y, 150 + x + frame // 2] for frame in range(len(bunny))])
    for name, ground in ("Flat", np.full_like(bunny, 0.4)), ("bunny", bunny), ("A pan", pan):
        lit, times = ground.copy(), range(2, 24, 4)
        lit[times] += 3 * SIGMA * np.array(discs)
        with_them, without = (denoise(with_noise(u), axes="TYX", joint="T") for u in (lit, ground))
        kept = np.stack([(with_them - without)[:, disc].mean(1) for disc in discs], 1) / (3 * SIGMA)
        own = kept[times, range(6)]
        kept[times, range(6)] = 0
        ghosts = np.abs(kept).max(0)
        yield [
            name,
            f"{own.min():.2f} to {own.max():.2f}",
            f"{ghosts.min():.2f} to {ghosts.max():.2f}",
        ]


def scaling_rows(args: argparse.Namespace, folder: Path) -> Iterator[list[str]]:
    bunny = tifffile.imread(args.folder / "bunny.tif") / 255
    seconds(partial(denoise, with_noise(bunny[:10]), axes="TYX", joint="T"), 1)  # compiles

    def through_command(frames: np.ndarray, axes: str) -> list[str]:
        tifffile.imwrite(folder / "noisy.tif", frames, ome=True, metadata={"axes": axes})
        return large_files.measure(folder / "noisy.tif", ["--joint", axes[0]])

    for count in (120, 1200) if args.scaling else ():
        frames = np.pad(bunny, [(0, count - len(bunny)), (0, 0), (0, 0)], "reflect")
        yield [f"bunny, {count} frames", *through_command(with_noise(frames), "TYX")]
    if args.scaling:
        spectra = np.cos(np.linspace(0, 3, 300)[:, None] * np.arange(6))
        cube = np.tensordot(spectra, bunny[::4, :128, :128], 1) / 3
        yield ["A cube of 128×128×300", *through_command(with_noise(cube), "CYX")]
        np.save(folder / "cube.npy", np.moveaxis(with_noise(cube), 0, -1).copy())
        call = [sys.executable, "-c", DENOISE_CUBE, str(folder / "cube.npy")]
        yield ["The same, through `denoise`", *of_process(call)]
    if args.movie:
        path = large_files.save_stack(folder, args.movie, ".npy", "<f4")
        name = f"1024×1024 in float32, {args.movie:g} GB"
        yield [name, *large_files.measure(path, ["--joint", "T"])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--microscope", type=Path, metavar="DIR", help="as in real_noise.py")
    parser.add_argument("--bm4d", action="store_true", help="compare with it; it takes minutes")
    parser.add_argument("--scaling", action="store_true", help="long movies and many bands")
    parser.add_argument(
        "--movie", type=float, metavar="GB", help="a large movie through the command"
    )
    parser.add_argument("--skip-quality", action="store_true")
    args = parser.parse_args()
    if not args.skip_quality:
        header = "Series", "Size", "Each alone", "Together", "Least gain", "Time", "BM4D", "Slower"
        print_table(header, quality_rows(args))
        print_table(("Flashing cells", "Noise left", "Traces' error"), cell_rows(args.folder))
        print_table(("A spot on", "Keeps", "Its worst ghost"), spot_rows(args.folder))
    if args.scaling or args.movie:
        with tempfile.TemporaryDirectory() as name:
            header = "File", "Seconds", "CPU seconds", "Peak memory, GB"
            print_table(header, scaling_rows(args, Path(name)))


if __name__ == "__main__":
    main()
