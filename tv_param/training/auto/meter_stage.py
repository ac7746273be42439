"""Teach the meter the noise that a made-up scene is known to have."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.data.scenes import Scenes
from tv_param.noise.cells import SIDE, Cells, cell_places, cut_cells, describe_cells, octave_powers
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
#: This share of the scenes is cropped, down to this side, so that their cells overlap.
_CROPPED, _SMALLEST = 0.25, 64
#: Noise counts as none below this, where white is 1, and below these shares of a cell's detail
#: and of the noise in its noisiest octave.
_NEGLIGIBLE, _OF_DETAIL, _OF_NOISIEST = 0.15 / 255, 0.01, 0.05
#: The last pass gives the result. The earlier ones only have to prepare it.
_PASS_WEIGHTS = 0.15, 0.3, 1.0
#: Little noise can be told from content at the coarse scales, or removed there.
_SCALE_WEIGHTS = 0.3, 0.3, 0.25, 0.15
#: Errors in log σ below these count quadratically: for the level, and for one cell.
_LEVEL_KNEE, _CELL_KNEE = 0.05, 0.1
#: A level that is too high by more than this destroys detail, and is charged its square too.
_HARMLESS, _HARMLESS_IN_A_CELL = 0.2, 0.5
#: Too low a level is charged this much more if there is nothing but noise.
_LEFT_IN = 3.0


class _Described(NamedTuple):
    cells: Cells  # in the scene's own units
    powers: Tensor  # (P, N, SCALES), the true ones of the noise
    side: int  # of the scene


class MeterStage:
    def __init__(self, meter: NoiseMeter, scenes: Scenes, seed: int) -> None:
        self.meter, self.scenes, self.seed = meter, scenes, seed
        self.device = meter.first.weight.device
        # A matrix with few outputs is a head, where Adam does better.
        self.optimiser = Optimiser(
            dict(meter.named_parameters()), lambda p: p.ndim == 2 and len(p) > 8
        )
        self._scene = lru_cache(2 * _WINDOW)(self._describe)

    def _describe(self, index: int) -> _Described:
        random, (noisy, clean) = np.random.default_rng([self.seed, index, 5]), self.scenes[index]
        side = noisy.shape[1]
        if random.random() < _CROPPED:
            side = int(random.integers(min(side, _SMALLEST), side + 1))
        pair = torch.stack([noisy, noisy - clean])[..., :side, :side]
        cells, noise = cut_cells(pair, SCENE_CELLS).split(1)
        frame = choose_frame(cells, rotate=True)._replace(unit=torch.ones(1))
        # The two colour differences are much alike.
        planes = frame.to_planes(cells)[:, :2]
        powers = octave_powers((frame.basis[0, :2] @ noise[0].flatten(1)).view_as(planes[0]))
        places, brightness = cell_places((side, side), SCENE_CELLS), frame.brightness(planes)[0]
        described = describe_cells(planes[0], brightness, places, extended=self.meter.extended)
        return _Described(cells=described, powers=powers, side=side)

    def _example(self, random: np.random.Generator, scenes: int) -> list[Tensor]:
        """The fields of some cells of one plane, their true powers, and their area in cells."""
        cells, powers, side = self._scene(int(random.integers(max(0, scenes - _WINDOW), scenes)))
        plane, count = int(random.integers(len(powers))), round(powers.shape[1] ** 0.5)
        places, share = cells.places, 1.0
        if random.random() < 0.5:
            chosen = random.permutation(count**2)[: _GRID**2]
        else:
            top, left = random.integers(count - _GRID + 1, size=2)
            chosen = np.arange(count**2).reshape(count, count)[top:, left:][:_GRID, :_GRID].ravel()
            places = places - places[0, chosen[0]] + places[0, 0]
            share = float(places[0, chosen[-1], 0] + places[0, 0, 0])
        index, fields = torch.from_numpy(chosen), cells._replace(places=places / share)
        area = torch.tensor((share * side / SIDE) ** 2)
        return [*(part[plane][index] for part in (*fields, powers)), area]

    def __call__(self, step: int) -> Evaluation:
        random = np.random.default_rng([self.seed, step, 1])
        examples = [self._example(random, _FIRST_SCENES + step) for _ in range(_BATCH)]
        stacked = (torch.stack(x).to(self.device) for x in zip(*examples, strict=True))
        *fields, powers, areas = stacked
        cells = Cells(*fields)
        fits = self.meter.fit(cells, areas).logs
        losses = [_misfit(logs, powers, cells).mean() for logs in fits]
        objective = torch.stack(losses) @ powers.new_tensor(_PASS_WEIGHTS)
        return Evaluation(
            objective=objective,
            loss=losses[-1],
            picture=fits[-1][..., 0].exp().view(-1, 1, _GRID, _GRID),
        )


def _misfit(logs: Tensor, powers: Tensor, cells: Cells) -> Tensor:
    """Each plane's error in log σ: of each scale's level, and of each cell relative to those."""
    # A strip without noise is not judged, unless the whole scene has none.
    noisy = cells.usable * (powers[..., 0] > 0)
    weights = torch.where(noisy.any(1, keepdim=True), noisy, cells.usable) + 1e-12
    weights = weights / weights.sum(1, keepdim=True)
    detail = (2 * cells.log_levels[..., :2]).exp().mean(2, keepdim=True)
    floor = _NEGLIGIBLE**2 + _OF_DETAIL**2 * detail + _OF_NOISIEST**2 * powers.amax(2, True)
    ratios = (powers + floor) / ((2 * logs.clamp(-20, 20)).exp() + floor)
    levels = (weights[..., None] * ratios).sum(1).log() / 2
    # Where an octave is all noise, too low a level leaves it in, and too high a one costs little.
    shares = (
        weights[..., None] * (powers / (2 * cells.log_levels).exp()).nan_to_num(0).clamp_max(1)
    ).sum(1)
    harm = (-levels - _HARMLESS).relu().square() * (1 - 0.8 * shares**2)
    harm = harm + _LEFT_IN * shares**3 * (levels - _LEVEL_KNEE).relu()
    by_level = ((levels.square() + _LEVEL_KNEE**2).sqrt() + harm) @ harm.new_tensor(_SCALE_WEIGHTS)
    own = ratios[..., :2].log().mean(2) / 2
    relative = own - levels[:, :2].mean(1, keepdim=True)
    harm = (-relative - _HARMLESS_IN_A_CELL).relu().square() / 2
    by_cell = (weights * ((relative.square() + _CELL_KNEE**2).sqrt() + harm)).sum(1)
    return (by_level + by_cell) * cells.usable.any(1)
