"""Small seeded images and models."""

import torch

from tv_param import AdaptiveAlphaPredictor, ConstantAlphaPredictor, QuadraticAlphaPredictor


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def shapes(height=40, width=52):
    """A disc and a bar on a ramp, as (1, 1, H, W)."""
    y, x = torch.meshgrid(torch.linspace(0, 1, height), torch.linspace(0, 1, width), indexing="ij")
    disc = (x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.08
    return (0.2 + 0.2 * x + 0.4 * disc + 0.3 * (x > 0.85))[None, None]


def rms(difference):
    return difference.double().square().mean().sqrt().item()


def random_predictor(kind):
    """A model whose α is near 0.05 for images in [0, 1] with σ = 0.1."""
    if kind == "constant":
        return ConstantAlphaPredictor(0.05)
    torch.manual_seed(0)
    predictor, size = {
        "quadratic": lambda: (QuadraticAlphaPredictor(4), 0.01),
        "statistics": lambda: (AdaptiveAlphaPredictor(), 0.15),
        "rich": lambda: (AdaptiveAlphaPredictor(rich=True), 0.1),
        "learned": lambda: (AdaptiveAlphaPredictor(width=4, rounds=2), 0.5),
    }[kind]()
    factor = noise(*predictor.A.shape)
    predictor.A.data = size * factor @ factor.T / len(factor)
    if kind == "learned":
        torch.nn.init.normal_(predictor.feature_map.features.head.weight, std=0.1)
    return predictor


KINDS = ["constant", "quadratic", "statistics", "learned"]
