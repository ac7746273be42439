"""Teach the meter the noise that a made-up scene is known to have."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from tv_param.data.scenes import Scenes
from tv_param.noise.cells import Cells, cell_places, cut_cells, describe_cells, octave_powers
from tv_param.noise.frame import choose_frame
from tv_param.noise.meter import TAUGHT_GRID, NoiseMeter
from tv_param.training.refinement.descent import Evaluation, Optimiser

#: Cells of a scene then hardly overlap.
SCENE_CELLS = 300
#: Each example is a square of this many cells a side, or as many from all over its scene. Small
#: squares are often all texture, which is the hard case.
_GRID = TAUGHT_GRID
_BATCH = 24
#: Making a scene costs half as much as a step, so each step adds one to those it draws from.
#: The oldest are dropped, or they would be learned by heart.
_FIRST_SCENES, _WINDOW = 1000, 2000
#: Noise below this, where white is 1, counts as none.
_NEGLIGIBLE = 0.15 / 255
#: The last pass gives the result. The earlier ones only have to prepare it.
_PASS_WEIGHTS = 0.15, 0.3, 1.0
#: Little noise can be told from content at the coarse scales, or removed there.
_SCALE_WEIGHTS = 0.35, 0.35, 0.2, 0.1
#: Errors in log σ below these count quadratically: for the level, and for one cell.
_LEVEL_KNEE, _CELL_KNEE = 0.05, 0.1
#: A level that is too high by more than this destroys detail, and is charged its square too.
_HARMLESS = 0.2


class MeterStage:
    def __init__(self, meter: NoiseMeter, scenes: Scenes, seed: int) -> None:
        self.meter, self.scenes, self.seed = meter, scenes, seed
        self.device = meter.first.weight.device
        # A matrix with few outputs is a head, where Adam does better.
        self.optimiser = Optimiser(
            dict(meter.named_parameters()), lambda p: p.ndim == 2 and len(p) > 8
        )
        self._scene = lru_cache(2 * _WINDOW)(self._describe)

    def _describe(self, index: int) -> tuple[Cells, Tensor]:
        """Its cells in the scene's own units, and the true power of the noise in each."""
        noisy, clean = self.scenes[index]
        cells, noise = cut_cells(torch.stack([noisy, noisy - clean]), SCENE_CELLS).split(1)
        frame = choose_frame(cells, rotate=True)._replace(unit=torch.ones(1))
        # The two colour differences are much alike.
        planes = frame.to_planes(cells)[:, :2]
        powers = octave_powers((frame.basis[0, :2] @ noise[0].flatten(1)).view_as(planes[0]))
        places = cell_places(noisy.shape[1:], SCENE_CELLS)
        return describe_cells(planes[0], frame.brightness(planes)[0], places), powers

    def _example(self, random: np.random.Generator, scenes: int) -> list[Tensor]:
        cells, powers = self._scene(int(random.integers(max(0, scenes - _WINDOW), scenes)))
        plane, side = int(random.integers(len(powers))), round(powers.shape[1] ** 0.5)
        places = cells.places
        if random.random() < 0.5:
            chosen = random.permutation(side**2)[: _GRID**2]
        else:
            top, left = random.integers(side - _GRID + 1, size=2)
            chosen = np.arange(side**2).reshape(side, side)[top:, left:][:_GRID, :_GRID].ravel()
            places = (places - places[0, chosen[0]] + places[0, 0]) * (side / _GRID)
        index = torch.from_numpy(chosen)
        return [part[plane][index] for part in (*cells._replace(places=places), powers)]

    def __call__(self, step: int) -> Evaluation:
        random = np.random.default_rng([self.seed, step, 1])
        examples = [self._example(random, _FIRST_SCENES + step) for _ in range(_BATCH)]
        *fields, powers = (torch.stack(x).to(self.device) for x in zip(*examples, strict=True))
        cells = Cells(*fields)
        fits = self.meter.fit(cells)[2]
        losses = [_misfit(logs, powers, cells.usable) for logs in fits]
        objective = torch.stack(losses) @ powers.new_tensor(_PASS_WEIGHTS)
        return Evaluation(objective, losses[-1], fits[-1][..., 0].exp().view(-1, 1, _GRID, _GRID))


def _misfit(logs: Tensor, powers: Tensor, usable: Tensor) -> Tensor:
    """The error in log σ: of each scale's level, and of each cell relative to those levels."""
    # A strip without noise is not judged, unless the whole scene has none.
    noisy = usable * (powers[..., 0] > 0)
    weights = torch.where(noisy.any(1, keepdim=True), noisy, usable) + 1e-12
    weights = weights / weights.sum(1, keepdim=True)
    ratios = (powers + _NEGLIGIBLE**2) / ((2 * logs.clamp(-20, 10)).exp() + _NEGLIGIBLE**2)
    levels = (weights[..., None] * ratios).sum(1).log() / 2
    relative = (ratios.log() / 2 - levels[:, None])[..., :2].mean(2)
    harm = (-levels - _HARMLESS).relu().square()
    by_level = ((levels.square() + _LEVEL_KNEE**2).sqrt() + harm) @ harm.new_tensor(_SCALE_WEIGHTS)
    by_cell = (weights * (relative.square() + _CELL_KNEE**2).sqrt()).sum(1)
    return ((by_level + by_cell) * usable.any(1)).mean()
