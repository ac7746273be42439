"""A map of weights from a model that weighs noisy images.

ADMM's prox denoises an image f. Under a penalty ρ that is in proportion to the best constant, f
looks like the true image with noise of a level that hardly depends on the problem. So for a few
steps the model is shown f, and sets the prox's weights. Its last weights, times ρ, are the map.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.models import AlphaPredictor
from tv_param.pipeline.geometry import slicing_axes
from tv_param.reconstruction.admm import Solver, step
from tv_param.rof.operators import Spacing, per_sample

DEFAULT_MODEL = "reconstruction"

#: Takes ``(B, C, *space)`` and the level of its noise to ``(B, 1, *space)`` weights.
Weigher = Callable[[Tensor, float], Tensor]

#: The best constant for denoising is about this share of the noise's level.
_TYPICAL = 0.7
#: The map is drawn towards its mean. That costs little, and spares edges that were only guessed.
_SAY = 0.8
#: A network sees so many values of a volume at once.
_SLICED_VALUES = 1 << 19


class Stage(NamedTuple):
    """One step with the model, in standard units."""

    level: float  # the noise that the model is told of
    reach: float  # the best constant over ρ
    relaxation: float


#: These were learned along with a model's weights.
SCHEDULE = (
    Stage(level=0.78, reach=0.55, relaxation=1.35),
    Stage(level=0.64, reach=0.39, relaxation=1.4),
    Stage(level=0.55, reach=0.33, relaxation=1.5),
    Stage(level=0.5, reach=0.32, relaxation=1.5),
    Stage(level=0.45, reach=0.28, relaxation=1.0),
)


def find_map(solver: Solver, weigher: Weigher, constant: Tensor) -> Tensor:
    """The solver starts at the best constant's solution, and ends near that of the map."""
    root, weight = solver.term.blank.shape[1] ** 0.5, solver.prox.weight
    for level, reach, relaxation in SCHEDULE:

        def prox(noisy: Tensor, level: float = level) -> Tensor:
            nonlocal weight
            weight = weigher(noisy, level)
            solver.prox.weight = weight * solver.domain.emphasis
            return solver.prox(noisy)

        solver.penalty = constant / (reach * root)
        solver.state = step(solver.term, solver.state, solver.penalty, prox, relaxation)
    mean = per_sample(weight.flatten(1).mean(1), weight)
    return weight**_SAY * mean ** (1 - _SAY) * per_sample(solver.penalty, weight)


def weigher_for(
    model: AlphaPredictor | None, space: Sequence[int], spacing: Spacing
) -> Weigher | None:
    """A model of images weighs a volume's slices. It cannot weigh a signal, which gets None."""
    if model is None or (model.spatial_dims == 2 and len(space) == 1):
        return None
    axes = model.fitted_to.spatial_dims
    is_scale_free = model.is_scale_free and model.uses_sigma
    weigher: Weigher = partial(_as_it_is if is_scale_free else _rescaled, model)
    if (axes, len(space)) == (2, 3):
        return partial(_in_slices, weigher, slicing_axes(space, spacing))
    if axes != len(space):
        raise ValueError(f"the model weighs {axes} axes of space, and the image has {len(space)}")
    return weigher


def _as_it_is(model: AlphaPredictor, noisy: Tensor, level: float) -> Tensor:
    return model.weigh_images(noisy, noisy.new_full(noisy.shape[:1], level)).to(noisy)


def _rescaled(model: AlphaPredictor, noisy: Tensor, level: float) -> Tensor:
    """Other models know values from 0 to 1 and one level of noise. Their pattern is kept."""
    low, high = (per_sample(x, noisy) for x in noisy.flatten(1).aminmax(dim=1))
    span = (high - low).clamp_min(level)
    sigma = (level / span).flatten() if model.uses_sigma else None
    pattern = model.weigh_images((noisy - low) / span, sigma).to(noisy).expand_as(noisy[:, :1])
    pattern = pattern.sqrt()  # They were not trained for this, so they get half a say.
    mean = per_sample(pattern.flatten(1).mean(1), noisy)
    return _TYPICAL * level * noisy.shape[1] ** 0.5 * (pattern / mean).nan_to_num(1)


def _in_slices(weigher: Weigher, axes: list[int], noisy: Tensor, level: float) -> Tensor:
    maps = []
    for axis in axes:
        slices = noisy.movedim(2 + axis, 0)
        few = max(1, _SLICED_VALUES // slices[0].numel())
        parts = [weigher(part.flatten(0, 1), level) for part in slices.split(few)]
        maps.append(torch.cat(parts).unflatten(0, slices.shape[:2]).movedim(0, 2 + axis))
    return torch.stack(maps).mean(0)
