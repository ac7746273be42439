"""Draw what `reconstruct` makes of two real scans, which have no reference.

    python benchmarks/real_scans.py DATA OUT

DATA holds `mri-kspace.npy` (SigPy's MRI tutorial) and `tooth.h5` (TomoPy).
"""

import argparse
from pathlib import Path

import deepinv as dinv
import h5py
import numpy as np
import torch
from inverse_problems import projection
from PIL import Image
from skimage.transform import iradon
from torch import Tensor

from tv_param import reconstruct


def coil_maps(kspace: Tensor, side: int = 24) -> Tensor:
    """Each coil's share of a smooth image, from the fully sampled centre of ``(N, H, W)``."""
    windows = [
        torch.nn.functional.pad(torch.hann_window(side), [(size - side) // 2] * 2)
        for size in kspace.shape[1:]
    ]
    smooth = dinv.physics.MRI.ifft(kspace * torch.outer(*windows))
    total = torch.linalg.vector_norm(smooth, dim=0)
    return smooth / total * (total > 0.05 * total.max())


def brain(folder: Path) -> dict[str, Tensor]:
    kspace = torch.from_numpy(np.load(folder / "mri-kspace.npy"))
    physics = dinv.physics.MultiCoilMRI((kspace != 0).any(0).float(), coil_maps(kspace)[None])
    y = physics.from_torch_complex(kspace[None])
    images = {
        "zero-filled": physics.A_adjoint(y),
        "a constant": reconstruct(y, physics, model=None).image,
        "the default": reconstruct(y, physics).image,
    }
    return {name: x[0].norm(dim=0) for name, x in images.items()}


def tooth(folder: Path, side: int = 400, every: int = 4) -> dict[str, Tensor]:
    """At the detector's own resolution."""
    with h5py.File(folder / "tooth.h5") as file:
        counts, dark, white = (file[f"exchange/data{x}"][:, 0] for x in ("", "_dark", "_white"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    # Each view's centre of mass swings about the axis of rotation.
    centres = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(1)
    turn = np.deg2rad(degrees)
    axis = np.linalg.lstsq(np.stack([turn**0, np.cos(turn), np.sin(turn)], 1), centres)[0][0]
    operator, adjoint = projection(-turn[::every], side)
    detectors = operator(torch.zeros(side, side)).shape[1]
    places = axis + np.arange(detectors) - (detectors - 1) / 2
    y = np.stack([np.interp(places, np.arange(len(x)), x) for x in sinogram]).astype(np.float32)
    images = {
        f"FBP of {len(y[::k])} views": torch.from_numpy(
            iradon(y[::k].T, degrees[::k], side, circle=False)
        )
        for k in (1, every)
    }
    found = reconstruct(torch.from_numpy(y[::every] / side), operator, adjoint, bounds=(0, None))
    return images | {"the default": found.image}


def draw(images: dict[str, Tensor], path: Path) -> None:
    white = list(images.values())[-1].quantile(0.999)
    strip = (torch.cat(list(images.values()), 1) / white).clamp(0, 1)
    Image.fromarray((255 * strip).round().byte().numpy()).save(path)
    print(f"{path}: {', '.join(images)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    draw(brain(args.data), args.out / "mri.png")
    draw(tooth(args.data), args.out / "tooth.png")


if __name__ == "__main__":
    main()
