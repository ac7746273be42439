"""Crops of measured scenes, and the true error of their joined solution."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tv_param.models.auto import AutoAlphaPredictor
from tv_param.models.auto.geometry import couplings, level_spacing
from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.pyramid import double, halve, join
from tv_param.models.auto.survey import survey_batch
from tv_param.rof import solve_rof
from tv_param.training.auto.meter_stage import SCENE_CELLS
from tv_param.training.refinement.descent import Evaluation

#: Most of a colour image's error is in its brightness.
_BRIGHTNESS_SHARE = 0.65
#: The solution must be close, or the features would learn the solver's error. Its gradient may
#: be rough, which saves most of the backward pass.
_SOLUTION_TOL, _GRADIENT_TOL = 6e-3, 2.5e-2
#: An error is never expected below this share of the noise's, nor below one 8-bit level.
_LEAST_SHARE, _LEAST_ERROR = 0.03, 1 / 255


class Measured(NamedTuple):
    """P planes of D slices."""

    inputs: Inputs
    noise: Tensor  # (P, D, H, W)
    weight: Tensor  # One over the squared error to expect.


@torch.no_grad()
def measure_scene(predictor: AutoAlphaPredictor, noisy: Tensor, clean: Tensor) -> Measured:
    """For a ``(C, H, W)`` or ``(C, D, H, W)`` pair."""
    noisy, clean = noisy.to(predictor.A), clean.to(predictor.A)
    meter, revised = predictor.feature_map.meter, predictor.feature_map.revision > 1
    survey = survey_batch(meter, noisy[None], rotate=True, most=SCENE_CELLS, revised=revised)
    inputs, frame = Inputs.of(noisy[None], survey), survey.frame
    noise = (frame.basis[0] @ (noisy - clean).flatten(1) / frame.unit).view_as(inputs.image)
    expected = _wiener_error(inputs.image[:1] - noise[:1], noise[:1])
    expected += _LEAST_SHARE * len(noise) * noise.square().mean()
    return Measured(
        inputs=inputs, noise=noise, weight=1 / (expected + (_LEAST_ERROR / frame.unit) ** 2)
    )


def cut_crop(scene: Measured, random: np.random.Generator, depth: int, side: int) -> list[Tensor]:
    """The image, gain, guide and noise of a part of one plane, and then its other figures."""
    inputs, noise, weight = scene
    plane = 0
    if len(noise) > 1 and random.random() > _BRIGHTNESS_SHARE:
        plane = int(random.integers(1, len(noise)))
    first = int(random.integers(noise.shape[1] - depth + 1))
    corner = 2 * random.integers((noise.shape[2] - side) // 2 + 1, size=2)
    planes, (rows, columns) = slice(plane, plane + 1), (slice(k, k + side) for k in corner)
    image, gain, levels, guide, direction, _ = inputs.window(planes, rows, columns)
    guide = torch.zeros_like(gain) if guide is None else guide
    pictures = [image, gain, guide, noise[planes, :, rows, columns]]
    pictures = [picture[:, first : first + depth] for picture in pictures]
    if random.random() < 0.5:
        pictures = [picture.mT for picture in pictures]
        direction = direction * direction.new_tensor([-1, 1])
    return [*pictures, levels, direction, weight]


def evaluate_crops(
    predictor: AutoAlphaPredictor,
    crops: list[list[Tensor]],
    factor: Tensor | None = None,
    spacing: tuple[float, float, float] | None = None,
) -> Evaluation:
    """Crops of images, or of volumes if a ``spacing`` is given."""
    image, gain, guide, noise, levels, direction, weight = map(torch.cat, zip(*crops, strict=True))
    inputs = Inputs(
        image=image,
        gain=gain,
        levels=levels,
        guide=guide if guide.any() else None,
        direction=direction,
    )
    images, alphas, shares = predictor.weigh(inputs, factor, couplings(spacing))
    changes = [
        _change(*problem, level_spacing(spacing, level, spacing is not None))
        for level, problem in enumerate(zip(images, alphas, strict=False))
    ]
    for alpha in alphas[len(images) :]:
        steps = level_spacing(spacing, 0, spacing is not None)
        other = _change(images[0].flip(1, 2, 3), alpha.flip(1, 2, 3), steps)
        changes[0] = (changes[0] + other.flip(1, 2, 3)) / 2
    errors = (join(changes, shares) + noise).square().mean((1, 2, 3))
    # Close to the mean PSNR, yet a blank crop cannot dominate it.
    loss = (weight * errors).log1p().mean()
    return Evaluation(objective=loss, loss=loss, picture=alphas[0][:, :1])


def _change(image: Tensor, alpha: Tensor, spacing: tuple[float, ...] | None) -> Tensor:
    # A blank crop with an offset would be below float32's precision.
    data = image - image.mean((1, 2, 3), keepdim=True)
    if spacing is not None:
        data, alpha = data[:, None], alpha[:, None]
    dual = solve_rof(data, alpha.detach(), _SOLUTION_TOL, spacing=spacing).dual
    solved = solve_rof(data, alpha, _GRADIENT_TOL, dual=dual, spacing=spacing).image
    return (solved - data).view_as(image)


def _wiener_error(clean: Tensor, noise: Tensor) -> Tensor:
    """The squared error of a filter that knows the local power of both in each octave."""
    pair, error = torch.cat([clean, noise]), clean.new_zeros(())
    for _ in range(4):
        coarse = halve(pair)
        signal, unwanted = functional.avg_pool2d((pair - double(coarse)).square(), 4)
        error += (signal * unwanted / (signal + unwanted + 1e-20)).mean()
        pair = coarse
    return error
