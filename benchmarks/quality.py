"""PSNR and time of the shipped models, beside constant TV and other denoisers.

    python benchmarks/quality.py --bsd68 DIR [--photo-stages FILE...] [--cartoon-stages FILE...]

Noise is Gaussian and not clipped, and a figure is the mean of the images' PSNR. The best constant
is chosen on the test images themselves, which favours it. The peers take minutes on all of BSD68,
so their table uses every ``--every``-th image.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from measure import print_table, seconds, timed
from scipy.optimize import minimize_scalar
from skimage import data, restoration
from torch import Tensor

from tv_param import TVDenoiseLayer, tv_denoise
from tv_param.data import cartoons, load_images
from tv_param.models.files import load_model

Denoiser = Callable[[Tensor], Tensor]
Pairs = Sequence[tuple[Tensor, Tensor]]


def add_noise(images: Sequence[Tensor], sigma: float) -> Pairs:
    generator = torch.Generator().manual_seed(0)
    return [(u + sigma * torch.randn(u.shape, generator=generator), u) for u in images]


def psnr(denoise: Denoiser, pairs: Pairs) -> float:
    errors = ((denoise(noisy) - clean).square().mean() for noisy, clean in pairs)
    return statistics.mean(-10 * error.log10().item() for error in errors)


def best_constant(pairs: Pairs, sigma: float) -> tuple[float, float]:
    """The best α and its PSNR."""
    best = minimize_scalar(
        lambda ratio: -psnr(partial(tv_denoise, alpha=ratio * sigma), pairs),
        bounds=(0.2, 1.6),
        options={"xatol": 0.02},
    )
    return best.x * sigma, -best.fun


def model_rows(
    name: str,
    images: Sequence[Tensor],
    levels: dict[str, float],
    models: Sequence[str],
    decorrelate: bool = False,
) -> Iterator[list[str]]:
    for label, sigma in levels.items():
        pairs = add_noise(images, sigma)
        constant = best_constant(pairs, sigma)[1]
        for model in models:
            layer = TVDenoiseLayer(load_model(model), decorrelate=decorrelate)
            figures = constant, psnr(partial(layer, sigma=sigma), pairs), psnr(layer, pairs)
            yield [name, label, model, *(f"{figure:.2f}" for figure in figures)]


def peers(sigma: float) -> dict[str, Denoiser]:
    def calibrated(image: np.ndarray) -> np.ndarray:
        # Calibrate the blind-spot version, then run the plain one with the weight it found.
        _, (tried, losses) = restoration.calibrate_denoiser(
            image,
            restoration.denoise_tv_chambolle,
            {"weight": np.linspace(0.02, 0.2, 10)},
            extra_output=True,
        )
        return restoration.denoise_tv_chambolle(image, **tried[np.argmin(losses)])

    denoisers = {
        "scikit-image TV by `calibrate_denoiser`, blind": calibrated,
        "scikit-image non-local means, σ known": partial(
            restoration.denoise_nl_means, patch_size=5, patch_distance=6, h=0.6 * sigma, sigma=sigma
        ),
    }
    if find_spec("bm3d"):
        import bm3d

        denoisers["`bm3d`, σ known"] = partial(bm3d.bm3d, sigma_psd=sigma)
    return {name: partial(through_numpy, denoiser) for name, denoiser in denoisers.items()}


def through_numpy(denoise: Callable[[np.ndarray], np.ndarray], image: Tensor) -> Tensor:
    return torch.from_numpy(denoise(image[0].numpy()))


def peer_rows(images: Sequence[Tensor], sigma: float) -> Iterator[list[str]]:
    pairs = add_noise(images, sigma)
    [(camera, _)] = add_noise([torch.from_numpy(data.camera())[None] / 255], sigma)
    fixed = partial(tv_denoise, alpha=best_constant(pairs, sigma)[0])
    blind = TVDenoiseLayer.pretrained("photo")
    # Taken in turns, so that a change in the machine's speed touches both alike.
    rounds = [[seconds(partial(ours, camera), 5) for ours in (fixed, blind)] for _ in range(9)]
    unit, blind_time = map(statistics.median, zip(*rounds, strict=True))

    def row(name: str, denoise: Denoiser, time: float) -> list[str]:
        return [name, f"{psnr(denoise, pairs):.2f}", f"{1e3 * time:.0f}", f"{time / unit:.1f}"]

    yield row("`tv_denoise`, best constant", fixed, unit)
    yield row('`pretrained("photo")`, blind', blind, blind_time)
    for name, denoise in peers(sigma).items():
        denoise(camera[:, :64, :64])
        yield row(name, denoise, timed(partial(denoise, camera)))


def colour_rows() -> Iterator[list[str]]:
    images = [torch.from_numpy(u).movedim(2, 0) / 255 for u in (data.astronaut(), data.rocket())]
    for label, decorrelate in ("coupled", False), ("decorrelated", True):
        name = f"2 colour photographs, {label}"
        yield from model_rows(name, images, {"25/255": 25 / 255}, ["photo"], decorrelate)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bsd68", type=Path, required=True, help="folder of the 68 grey images")
    parser.add_argument("--every", type=int, default=4, help="subset for the peers (default: 4)")
    parser.add_argument("--photo-stages", nargs="*", default=[], help="more model files for BSD68")
    parser.add_argument("--cartoon-stages", nargs="*", default=[], help="and for the cartoons")
    args = parser.parse_args()
    photos, drawings = list(load_images(args.bsd68)), list(load_images(cartoons("test")))
    levels = {f"{level}/255": level / 255 for level in (5, 15, 25, 50)}
    with torch.no_grad():
        print_table(
            ["Images", "σ", "Model", "Best constant", "σ known", "σ estimated"],
            [
                *model_rows("BSD68", photos, levels, [*args.photo_stages, "photo"]),
                *model_rows(
                    "cartoons", drawings, {"0.05": 0.05}, [*args.cartoon_stages, "cartoon"]
                ),
                *colour_rows(),
            ],
        )
        subset = photos[:: args.every]
        header = f"PSNR, {len(subset)} of BSD68 at σ = 25/255", "ms, 512×512", "× fixed α"
        print_table(["Denoiser", *header], peer_rows(subset, 25 / 255))


if __name__ == "__main__":
    main()
