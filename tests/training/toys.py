"""Small learning problems."""

import warnings

import numpy as np
import torch
from PIL import Image

from tv_param import (
    AlphaPredictor,
    ConstantAlphaPredictor,
    ConvergenceWarning,
    HPGCGTrainer,
    QuadraticAlphaPredictor,
)

KINDS = ("constant", "quadratic", "pixel")
METHODS = ("paper", "corrective")


def patches(count=20, side=3, sigma=0.1, seed=0, dtype=torch.float64, channels=1):
    """(noisy, clean): a bright rectangle in a corner of a darker ground."""
    generator = torch.Generator().manual_seed(seed)
    ground, height = torch.rand(2, count, channels, 1, 1, generator=generator, dtype=dtype) / 2
    rows, columns = torch.randint(side, (2, count, 1, 1, 1), generator=generator)
    places = torch.arange(side)
    clean = ground + height * ((places[:, None] <= rows) & (places <= columns))
    return clean + sigma * torch.randn(clean.shape, generator=generator, dtype=dtype), clean


def draw(folder, sigma=0.0, count=10):
    """Blocks on a white ground, in 8 bits."""
    folder.mkdir()
    shapes, noise = np.random.default_rng(0), np.random.default_rng(1)
    for number in range(count):
        image = np.full((48, 48), 0.8)
        for top, left, height, width in shapes.integers(4, 30, (5, 4)):
            image[top : top + height, left : left + width] = shapes.uniform(0.2, 0.7)
        image += sigma * noise.standard_normal(image.shape)
        Image.fromarray((255 * image.clip(0, 1)).astype(np.uint8)).save(folder / f"{number}.png")
    return str(folder)


def pixel_features(noisy, sigma):
    grey = noisy.mean(1, keepdim=True)
    contrast = (grey - grey.mean((2, 3), keepdim=True)).abs()
    return torch.cat([torch.ones_like(grey), grey, contrast], 1) * (3 * sigma.view(-1, 1, 1, 1))


def predictor(kind, side=3, dtype=torch.float64):
    if kind == "pixel":
        return AlphaPredictor(pixel_features, 3, uses_sigma=True).to(dtype)
    model = ConstantAlphaPredictor() if kind == "constant" else QuadraticAlphaPredictor(side)
    return model.to(dtype)


def fit(kind, data, resume=False, **options):
    """(A, result) of a run that may stop at max_iter. ``data`` is one batch or a loader."""
    batches = [data] if isinstance(data, tuple) else data
    model = predictor(kind) if isinstance(kind, str) else kind
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = HPGCGTrainer(model, **{"lam": 1.0} | options).fit(batches, resume=resume)
    return model.A.detach(), result
