"""What the shipped quadratic model has learned, and how flat patches shape the paper's table."""

from collections.abc import Iterator

import torch
from measure import print_table
from torch import Tensor

from tv_param import PatchDataset, optimal_alpha, tv_denoise
from tv_param.data import cartoons
from tv_param.models import load_pretrained

SIGMA, BEST_CONSTANT = 0.05, 0.0373


def rows() -> Iterator[tuple[str, str]]:
    dataset = PatchDataset(cartoons("test"), sigma=SIGMA)
    noisy, clean = dataset.batch(range(len(dataset)))
    model = load_pretrained("quadratic")
    alpha, flat = model(noisy), clean.amax((1, 2, 3)) == clean.amin((1, 2, 3))

    def errors(weight: Tensor | float) -> Tensor:
        return (tv_denoise(noisy, weight) - clean).square().sum((1, 2, 3))

    def by_flatness(values: Tensor) -> str:
        return f"{values[flat].mean():.3f}, {values[~flat].mean():.3f}"

    powers = torch.vander(noisy.mean((1, 2, 3)).double(), 3)
    parabola = (powers @ torch.linalg.lstsq(powers, alpha.double()).solution).float()
    explained = 1 - (alpha - parabola).var() / alpha.var()
    yield "Variance of α that a parabola in brightness explains", f"{explained:.1%}"
    yield "Its MSE_u over the model's", f"{errors(parabola).mean() / errors(alpha).mean():.4f}"
    noise = (noisy - clean)[:1000]
    for level in 0, 0.5, 1:
        yield f"α for a flat patch of {level}", f"{model(level + noise).mean():.3f}"
    yield "Flat patches", f"{flat.float().mean():.0%}"
    yield f"MSE_u at α = {BEST_CONSTANT}: flat, the rest", by_flatness(errors(BEST_CONSTANT))
    yield "α*: flat, the rest", by_flatness(optimal_alpha(noisy, clean))


if __name__ == "__main__":
    with torch.no_grad():
        print_table(["Test cartoons", "Measured"], rows())
