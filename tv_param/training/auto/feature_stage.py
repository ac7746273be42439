"""Teach the features and A by the true error of the joined solution."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.data.scenes import Scenes
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.pyramid import double, halve, join
from tv_param.models.auto.survey import survey_batch
from tv_param.rof import solve_rof
from tv_param.training.auto.meter_stage import SCENE_CELLS
from tv_param.training.refinement.descent import Evaluation, Optimiser

_BATCH, _CROP = 12, 64
#: Crops come from a sliding window of scenes, in which each pixel is used about twice.
_WINDOW, _STEPS_A_SCENE = 256, 3
#: Most of a colour image's error is in its brightness.
_BRIGHTNESS_SHARE = 0.65
#: The solution must be close, or the features would learn the solver's error. Its gradient may
#: be rough, which saves most of the backward pass.
_SOLUTION_TOL, _GRADIENT_TOL = 6e-3, 2.5e-2
#: An error is never expected below this share of the noise's, nor below one 8-bit level.
_LEAST_SHARE, _LEAST_ERROR = 0.03, 1 / 255


class _Scene(NamedTuple):
    inputs: Inputs
    noise: Tensor  # (P, 1, H, W)
    weight: Tensor  # One over the squared error to expect.


class FeatureStage:
    """``A = LLᵀ`` during the steps, so that it stays positive semidefinite."""

    def __init__(self, predictor: AutoAlphaPredictor, scenes: Scenes, seed: int) -> None:
        self.predictor, self.scenes, self.seed = predictor, scenes, seed
        start = torch.full((len(predictor.A),), 0.3).index_fill(0, torch.tensor(0), 0.7)  # α ≈ σ/2
        self.factor = nn.Parameter(start.diag().to(predictor.A))
        named = predictor.feature_map.named_parameters()
        parameters = {name: p for name, p in named if not name.startswith("meter.")}
        self.optimiser = Optimiser(parameters | {"factor": self.factor}, lambda p: p.ndim == 4)
        self._scene = lru_cache(2 * _WINDOW)(self._prepare)

    @property
    def matrix(self) -> Tensor:
        return self.factor @ self.factor.T

    @torch.no_grad()
    def _prepare(self, index: int) -> _Scene:
        noisy, clean = (image.to(self.factor) for image in self.scenes[index])
        meter = self.predictor.feature_map.meter
        survey = survey_batch(meter, noisy[None], rotate=True, most=SCENE_CELLS)
        inputs, frame = Inputs.of(noisy[None], survey), survey.frame
        if inputs.guide is None:
            inputs = inputs._replace(guide=torch.zeros_like(inputs.gain))
        noise = (frame.basis[0] @ (noisy - clean).flatten(1) / frame.unit).view_as(inputs.image)
        expected = _wiener_error(inputs.image[:1] - noise[:1], noise[:1])
        expected += _LEAST_SHARE * len(noise) * noise.square().mean()
        return _Scene(inputs, noise, 1 / (expected + (_LEAST_ERROR / frame.unit) ** 2))

    def _crop(self, random: np.random.Generator, first: int) -> list[Tensor]:
        inputs, noise, weight = self._scene(first + int(random.integers(_WINDOW)))
        plane = 0
        if len(noise) > 1 and random.random() > _BRIGHTNESS_SHARE:
            plane = int(random.integers(1, len(noise)))
        corner = 2 * random.integers((self.scenes.side - _CROP) // 2 + 1, size=2)
        planes, (rows, columns) = slice(plane, plane + 1), (slice(k, k + _CROP) for k in corner)
        image, gain, levels, guide = inputs.window(planes, rows, columns)
        assert guide is not None
        pictures = [image, gain, guide, noise[planes, :, rows, columns]]
        if random.random() < 0.5:
            pictures = [picture.mT for picture in pictures]
        return [*pictures, levels, weight]

    def __call__(self, step: int) -> Evaluation:
        random = np.random.default_rng([self.seed, step, 2])
        crops = [self._crop(random, step // _STEPS_A_SCENE) for _ in range(_BATCH)]
        image, gain, guide, noise, levels, weight = map(torch.cat, zip(*crops, strict=True))
        images, alphas, shares = self.predictor.weigh(
            Inputs(image, gain, levels, guide), self.factor
        )
        changes = list(map(_change, images, alphas))
        errors = (join(changes, shares) + noise).square().mean((1, 2, 3))
        # Close to the mean PSNR, yet a blank crop cannot dominate it.
        loss = (weight * errors).log1p().mean()
        return Evaluation(loss, loss, alphas[0])


def _change(image: Tensor, alpha: Tensor) -> Tensor:
    # A blank crop with an offset would be below float32's precision.
    image = image - image.mean((2, 3), keepdim=True)
    dual = solve_rof(image, alpha.detach(), _SOLUTION_TOL).dual
    return solve_rof(image, alpha, _GRADIENT_TOL, dual=dual).image - image


def _wiener_error(clean: Tensor, noise: Tensor) -> Tensor:
    """The squared error of a filter that knows the local power of both in each octave."""
    pair, error = torch.cat([clean, noise]), clean.new_zeros(())
    for _ in range(4):
        coarse = halve(pair)
        signal, unwanted = functional.avg_pool2d((pair - double(coarse)).square(), 4)
        error += (signal * unwanted / (signal + unwanted + 1e-20)).mean()
        pair = coarse
    return error
