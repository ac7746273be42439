"""Blind quality and speed of `denoise` on volumes, beside page by page, a constant and BM4D.

    python benchmarks/volumes.py --mri FILE.nii.gz --ct head.tif

The model was trained on made-up volumes alone. White noise of σ = 0.08 is added to a volume that
spans 0 to 1. "8:1:1" keeps the mean of every eight slices. BM4D is told σ, and the constant is the
best for each volume.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from measure import print_table, seconds, timed
from scipy import ndimage
from skimage import data

from tv_param import denoise

SIGMA = 0.08
Spacing = tuple[float, float, float]


def volumes(args: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, Spacing]]:
    if args.mri:
        brain = np.asarray(nibabel.load(args.mri).dataobj, np.float32).T
        z, y, x = (size // 2 for size in brain.shape)
        yield "Brain MRI", brain[z - 24 : z + 24, y - 60 : y + 20, x - 76 : x + 4], (1, 1, 1)
        thick = brain[z - 72 : z + 72].reshape(18, 8, *brain.shape[1:]).mean(1)
        yield "Brain MRI, 8:1:1", thick[:, y - 64 : y + 64, x - 64 : x + 64], (8, 1, 1)
    if args.ct:
        head = tifffile.imread(args.ct)
        yield "CT of a head", head, (1.5, 3.2, 3.2)
    blobs = data.binary_blobs(128, 0.06, n_dim=3, rng=0)[:, :64, :64].astype(np.float32)
    blobs = ndimage.gaussian_filter(blobs, 0.7)
    yield "Blobs", blobs[:48], (1, 1, 1)
    yield "Blobs, 8:1:1", blobs.reshape(16, 8, 64, 64).mean(1), (8, 1, 1)


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    for name, volume, spacing in volumes(args):
        clean = (volume / volume.max()).astype(np.float32)
        noisy = clean + SIGMA * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
        ours = partial(denoise, noisy, spacing=spacing)
        constants = [ours(alpha=SIGMA * x, tol=4e-3) for x in (0.4, 0.5, 0.6, 0.75, 0.9, 1.1, 1.4)]
        results = [constants, [denoise(noisy, axes="TYX")], [ours()]]
        time, peer = seconds(ours, 3), []
        if not args.skip_bm4d and max(spacing) < 4 * min(spacing):
            import bm4d

            slower = timed(lambda: peer.append(bm4d.bm4d(noisy, SIGMA))) / time  # noqa: B023
        figures = [f"{max(psnr(u, clean) for u in group):.2f}" for group in results]
        beside = [f"{psnr(peer[0], clean):.2f}", f"{slower:.0f}×"] if peer else ["", ""]
        yield [name, "×".join(map(str, clean.shape)), *figures, f"{time:.2f} s", *beside]


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return -10 * np.log10(np.mean((image.clip(0, 1) - clean) ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mri", type=Path, help="a brain with voxels of 1 mm, as NIfTI")
    parser.add_argument("--ct", type=Path, help="VTK's sample head, as a TIFF stack")
    parser.add_argument("--skip-bm4d", action="store_true", help="it takes minutes")
    header = "Volume", "Size", "3-D constant", "Page by page", "`denoise`", "Time", "BM4D", "Slower"
    print_table(header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
