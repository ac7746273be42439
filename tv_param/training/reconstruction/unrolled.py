"""Gradient steps through ADMM, on the true error of made-up inverse problems."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.data import ImageSet, cartoons, load_images
from tv_param.data.operators import Measured, random_problem
from tv_param.data.scenes import Scenes
from tv_param.models import AlphaPredictor, load_pretrained
from tv_param.reconstruction.maps import SCHEDULE
from tv_param.rof import relax, solve_rof
from tv_param.training.refinement.checkpoints import Snapshots
from tv_param.training.refinement.descent import Evaluation, Optimiser, descend

_SIDE, _PLANES = 60, 8
_RATE = 2e-3
#: The mean loss is printed after so many steps.
_REPORTED = 200
#: The shares of the batches that are complex, and of the scenes that are plain photographs.
_COMPLEX, _PHOTOS = 0.15, 0.55
#: The constants that are tried, over σ² and in units of the scene's contrast, are a factor 3 apart.
_LADDER = 9.0, 3.0, 1.0, 1 / 3, 1 / 9
#: A crop's contrast, and its best constant, differ from those of its whole by about these factors.
_CONTRAST_JITTER, _CONSTANT_JITTER = 1.5, 1.25
_PROX_WEIGHT, _SETTLING_WEIGHT, _PROX_STEPS, _GRADIENT_TOL = 0.5, 1.2, 32, 3e-2
#: The loss is ``log(floor + error / the constant's)``, so that easy scenes cannot dominate it.
_FLOOR, _LEAST_ERROR = 0.4, 0.004**2


class _Admm:
    """The steps of ``reconstruction.admm`` with an exact fit, which autograd can follow."""

    def __init__(self, problem: Measured) -> None:
        self.problem, self.penalty = problem, torch.ones_like(problem.sigma)
        self.image = problem.y.mean((2, 3), True) / problem.known.float().mean((2, 3), True)
        self.image = self.image.expand_as(problem.y)
        self.multiplier = torch.zeros_like(problem.y)
        self.dual = torch.stack([self.multiplier] * 2, 2)

    def step(self, penalty: Tensor, weigh: Callable[[Tensor], Tensor], relaxation: float) -> Tensor:
        """It returns the weights, in the problem's units."""
        shift = self.multiplier / penalty
        fitted = self.problem.fit_near(self.image - shift, penalty)
        noisy = self.image.lerp(fitted, relaxation) + shift
        weight = weigh(noisy)
        with torch.no_grad():
            self.image = relax(noisy, weight, self.dual, _PROX_STEPS)
        if weight.requires_grad:
            self.image = solve_rof(noisy, weight, _GRADIENT_TOL, dual=self.dual.clone()).image
        self.multiplier = penalty * (noisy - self.image)
        return penalty * weight

    def solve(self, alpha: Tensor, penalty: Tensor, steps: int) -> Tensor:
        """It returns each sample's squared error."""
        for _ in range(steps):
            self.step(penalty, lambda _: alpha / penalty, relaxation=1.5)
        return (self.image - self.problem.clean).square().mean((1, 2, 3), True)


class _Start(NamedTuple):
    admm: _Admm  # near the solution under the best constant
    constant: Tensor
    error: Tensor  # of that solution


def _crop(photos: ImageSet, random: np.random.Generator) -> Tensor:
    photo = photos[int(random.integers(len(photos)))]
    top, left = (random.integers(size - _SIDE + 1) for size in photo.shape[1:])
    return photo[:, top : top + _SIDE, left : left + _SIDE].rot90(int(random.integers(4)), (1, 2))


@torch.no_grad()
def _draw(scenes: Scenes, step: int) -> _Start:
    random = np.random.default_rng([scenes.seed, step])
    channels = 2 if random.random() < _COMPLEX else 1
    drawn = [
        _crop(scenes.photos, random) if random.random() < _PHOTOS else scenes[_PLANES * step + k][1]
        for k in range(_PLANES // channels)
    ]
    made = [random_problem(scene, channels, random) for scene in drawn]
    problem = Measured._make(map(torch.stack, zip(*made, strict=True)))

    def jitter(factor: float) -> Tensor:
        return torch.from_numpy(factor ** random.normal(size=problem.sigma.shape)).float()

    contrast = problem.clean.std((1, 2, 3), keepdim=True).clamp_min(0.05)
    unit = contrast**0.7 * 0.18**0.3 * jitter(_CONTRAST_JITTER)
    problem = problem._replace(
        clean=problem.clean / unit, y=problem.y / unit, sigma=problem.sigma / unit
    )
    admm, rungs = _Admm(problem), [factor * problem.sigma**2 for factor in _LADDER]
    admm.solve(rungs[0], rungs[0] / _PROX_WEIGHT, steps=3)
    errors = torch.stack([admm.solve(x, x / _PROX_WEIGHT, steps=3) for x in rungs]).log()
    # The rungs' mean, by how near each comes to the best. Where many do, any of them may be chosen.
    constant = ((-errors / 0.02).softmax(0) * torch.stack(rungs).log()).sum(0).exp()
    constant *= jitter(_CONSTANT_JITTER)
    error = admm.solve(constant, constant / _PROX_WEIGHT, steps=6).minimum(errors.amin(0).exp())
    return _Start(admm=admm, constant=constant, error=error + _LEAST_ERROR / unit**2)


def _evaluate(model: AlphaPredictor, start: _Start) -> Evaluation:
    """``find_map``, and then the solution under its map, of which autograd sees the last steps."""
    admm, constant = start.admm, start.constant
    root = admm.image.shape[1] ** 0.5
    for level, reach, relaxation in SCHEDULE:
        weigh = partial(model.weigh_images, sigma=constant.new_full((len(constant),), level))
        alpha = admm.step(constant / (reach * root), weigh, relaxation)
    # What the operator cannot see settles slowly, and a map must not rely on stopping before that.
    penalty = constant / _SETTLING_WEIGHT
    with torch.no_grad():
        admm.solve(alpha.detach(), penalty, steps=32)
    ratios = admm.solve(alpha, penalty, steps=4) / start.error
    loss = (_FLOOR + ratios).log().mean() - math.log(1 + _FLOOR)
    return Evaluation(objective=loss, loss=loss, picture=alpha)


def train(photos: Path, folder: Path, steps: int, seed: int = 0) -> AlphaPredictor:
    model = load_pretrained("photo").requires_grad_()
    model.A.requires_grad_(False)
    scenes = Scenes(load_images(photos), load_images(cartoons("train")), _SIDE, seed)
    named = {name: p for name, p in model.named_parameters() if name != "A"}
    optimiser = Optimiser(named, is_kernel=lambda p: p.ndim == 4 and len(p) > 4)
    snapshots = Snapshots(folder / "checkpoints", 60, {"steps": steps, "seed": seed})

    def evaluate(step: int) -> Evaluation:
        return _evaluate(model, _draw(scenes, step))

    losses = []

    def report(step: int, loss: float, _: Tensor) -> None:
        losses.append(loss)
        if (step + 1) % _REPORTED == 0:
            print(
                f"step {step + 1} of {steps}: loss {np.mean(losses[-_REPORTED:]):.4f}", flush=True
            )

    descend(optimiser, evaluate, steps, _RATE, snapshots, resume=True, callback=report)
    return model
