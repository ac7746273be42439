"""A weight for each voxel, which HPGCG fits to 3-D patches, against the best 3-D constant.

    python benchmarks/per_voxel.py [--ct head.tif]

The model learns from made-up volumes of blobs, with white noise of σ = 0.08. It is then judged on
volumes that it has not seen. The constant is the best for each of those, with its truth in hand.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from measure import print_table
from scipy import ndimage, optimize
from skimage import data
from torch import Tensor

from tv_param import TVDenoiseLayer, tv_denoise
from tv_param.training import RunSettings, train_model

SIGMA, SIDE, TRAINING_VOLUMES = 0.08, 48, 6


def blobs(seed: int) -> Tensor:
    """Two sizes of blob, of two contrasts."""
    fine, coarse = (data.binary_blobs(SIDE, size, n_dim=3, rng=seed) for size in (0.1, 0.3))
    volume = ndimage.gaussian_filter(0.1 + 0.3 * fine * coarse + 0.5 * coarse, 0.5)
    return torch.tensor(volume, dtype=torch.float32)[None, None]


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * (image - clean).square().mean().log10().item()


def row(name: str, clean: Tensor, layer: TVDenoiseLayer) -> list[str]:
    noisy = clean + SIGMA * torch.randn_like(clean)
    best = optimize.minimize_scalar(
        lambda alpha: -psnr(tv_denoise(noisy, alpha, spatial_dims=3), clean),
        bounds=(0, 2 * SIGMA),
        options={"xatol": SIGMA / 200},
    )
    figures = psnr(noisy, clean), -best.fun, psnr(layer(noisy), clean)
    return [name, *(f"{x:.2f}" for x in figures)]


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    torch.manual_seed(0)
    volumes = torch.cat([blobs(seed) for seed in range(TRAINING_VOLUMES)])
    predictor, _ = train_model(volumes, RunSettings("adaptive", sigma=SIGMA))
    layer = TVDenoiseLayer(predictor.requires_grad_(False))
    yield row("Other blobs", blobs(TRAINING_VOLUMES), layer)
    if args.ct:
        head = tifffile.imread(args.ct).astype(np.float32)
        yield row("CT of a head", torch.from_numpy(head / head.max())[None, None], layer)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ct", type=Path, help="VTK's sample head, as a TIFF stack")
    print_table(("Volume", "Noisy", "Best constant", "Per voxel"), rows(parser.parse_args()))
