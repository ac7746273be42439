"""Time and peak memory of `tv-param denoise` on large files, and what its tiles change.

    python benchmarks/large_files.py --photo 2.4 24
    python benchmarks/large_files.py --stack 2 --volume 0.2 --ending .nii.gz --alpha 0.001
    python benchmarks/large_files.py --seams

The files are made here, of one noisy photograph that is repeated. Each run is a new process, with
its imports. Other flags go to the command.
"""

import argparse
import gzip
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import tifffile
from matplotlib import cbook
from measure import of_process, print_table
from PIL import Image

SIDE = 1024  # of a stack's pages


def photograph(height: int, width: int, sigma: float = 0) -> np.ndarray:
    clean = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape)
    margins = (0, max(0, height - len(clean))), (0, max(0, width - clean.shape[1])), (0, 0)
    pixels = noisy.round().clip(0, 255).astype(np.uint8)
    return np.pad(pixels, margins, "symmetric")[:height, :width]


def save_photograph(folder: Path, megapixels: float) -> Path:
    height, path = round(math.sqrt(megapixels * 1e6 / 1.5)), folder / "noisy.jpg"
    Image.fromarray(photograph(height, round(1.5 * height), 15)).save(
        path, quality=95, subsampling=0
    )
    return path


def save_stack(folder: Path, gigabytes: float, ending: str, dtype: str = "<u2") -> Path:
    """Pages, in which the picture moves down by a row at a time."""
    shape, path = (
        (max(2, round(gigabytes * 1e9 / np.dtype(dtype).itemsize / SIDE**2)), SIDE, SIDE),
        folder / f"noisy{ending}",
    )
    clean = 8000 + 160 * photograph(SIDE, SIDE)[..., 1].astype(np.float32)
    random = np.random.default_rng(0)
    noise = random.normal(0, 1500, 2 * clean.size).astype(np.float32)
    pages = (
        (np.roll(clean, k, 0) + noise[start:][: clean.size].reshape(clean.shape)).astype(dtype)
        for k, start in enumerate(random.integers(0, clean.size, shape[0]))
    )
    if ending == ".tif":
        tifffile.imwrite(
            path, pages, shape=shape, dtype=dtype, imagej=True, metadata={"axes": "ZYX"}
        )
        return path
    with gzip.open(path, "wb", 0) if ending == ".nii.gz" else path.open("wb") as file:
        if ending == ".npy":
            fields = {"descr": dtype, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, fields)
        else:
            header = nibabel.Nifti1Header(endianness="<")
            header.set_data_shape(shape[::-1])
            header.set_data_dtype(dtype)
            header.write_to(file)
        file.writelines(page.tobytes() for page in pages)
    return path


def measure(path: Path, flags: list[str]) -> list[str]:
    """The seconds, the CPU seconds and the peak resident gigabytes of one run."""
    result = path.with_name(path.name.replace("noisy", "clean"))
    command = [sys.executable, "-m", "tv_param", "denoise", str(path), "-o", str(result)]
    figures = of_process([*command, "--device", "cpu", *flags])
    path.unlink()
    result.unlink()
    return figures


def runs(folder: Path, args: argparse.Namespace, flags: list[str]) -> Iterator[list[str]]:
    for size in args.photo:
        yield [f"Colour JPEG, {size:g} megapixels", *measure(save_photograph(folder, size), flags)]
    for sizes, more in (args.stack, []), (args.volume, ["--volume"]):
        for size in sizes:
            name = " ".join([f"16-bit {args.ending}, {size:g} GB", *more])
            yield [name, *measure(save_stack(folder, size, args.ending), flags + more)]


def seams(picture: Path | None) -> Iterator[list[str]]:
    """Tiles are made as small as they can be, so there are far more seams than in use."""
    from tv_param import denoise
    from tv_param.denoising import denoiser

    grey = photograph(600, 512)[..., 1] / np.float32(255)
    volume = np.stack([grey[k:, k // 2 :][100:292:2, 150:342:2] for k in range(64)])
    weights = [{}, {"strength": 3}, {"model": "photo"}, {"alpha": 0.1}, {"alpha": 0.5}]
    for name, clean in ("Image", grey), ("Volume", volume):
        noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape).astype(np.float32)
        for options in weights:
            whole = denoise(noisy, **options)
            with mock.patch.object(denoiser, "TILE_VALUES", 1):
                tiled = denoise(noisy, **options)
            difference = np.abs(tiled - whole)
            if picture and clean is grey and not options:
                panels = np.hstack([tiled, 0.5 + 100 * (tiled - whole)])
                Image.fromarray((255 * panels).clip(0, 255).astype(np.uint8)).save(picture)
            weight = ", ".join(f"{key} {value}" for key, value in options.items()) or "auto"
            decibels = -10 * np.log10(np.square(difference).mean())
            yield [name, weight, f"{decibels:.0f}", f"{255 * difference.max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, allow_abbrev=False, formatter_class=argparse.RawTextHelpFormatter
    )
    sizes = {"type": float, "nargs": "+", "default": []}
    parser.add_argument("--photo", metavar="MEGAPIXELS", help="default: 2.4 and 24", **sizes)
    parser.add_argument("--stack", metavar="GB", help="denoised page by page", **sizes)
    parser.add_argument("--volume", metavar="GB", help="denoised with --volume", **sizes)
    parser.add_argument("--ending", choices=[".tif", ".nii.gz", ".npy"], default=".tif")
    parser.add_argument("--seams", action="store_true", help="compare tiles with one solve")
    parser.add_argument("--picture", type=Path, help="save a result and 100 times its difference")
    args, flags = parser.parse_known_args()
    if not (args.photo or args.stack or args.volume or args.seams):
        args.photo = [2.4, 24]
    if args.photo or args.stack or args.volume:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            measure(save_photograph(folder, 0.01), flags)  # compiles the kernels
            print_table(
                ("File", "Seconds", "CPU seconds", "Peak memory, GB"), runs(folder, args, flags)
            )
    if args.seams:
        header = "Input", "Weight", "Agreement, dB", "Largest difference, 8-bit levels"
        print_table(header, seams(args.picture))


if __name__ == "__main__":
    main()
