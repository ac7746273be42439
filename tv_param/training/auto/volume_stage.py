"""Teach the layers that read across slices, by the true error of the 3-D solution."""

from functools import lru_cache

import numpy as np

from tv_param.data.volumes import THICKNESSES, Volumes
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.training.auto.crops import cut_crop, evaluate_crops, measure_scene
from tv_param.training.refinement.descent import Evaluation, Optimiser

_BATCH, _DEPTH, _CROP = 4, 8, 32
#: Crops come from a sliding window of volumes, with so many of each entry of ``THICKNESSES``.
_WINDOW, _STEPS_A_VOLUME = 10, 5


class VolumeStage:
    """Nothing else changes, so images come out as before. Freeze it to save its gradients."""

    def __init__(self, predictor: AutoAlphaPredictor, volumes: Volumes, seed: int) -> None:
        self.predictor, self.volumes, self.seed = predictor, volumes, seed
        across = predictor.feature_map.network.across.requires_grad_()
        self.optimiser = Optimiser(dict(across.named_parameters()), lambda p: p.ndim == 4)
        size = 2 * _WINDOW * len(THICKNESSES)
        self._volume = lru_cache(size)(lambda k: measure_scene(predictor, *volumes[k]))

    def __call__(self, step: int) -> Evaluation:
        random, kinds = np.random.default_rng([self.seed, step, 4]), len(THICKNESSES)
        # The samples of one solve share their spacing.
        turns = step // (_STEPS_A_VOLUME * kinds) + random.integers(_WINDOW, size=_BATCH)
        chosen = (turns * kinds + step % kinds).tolist()
        crops = [cut_crop(self._volume(k), random, _DEPTH, _CROP) for k in chosen]
        return evaluate_crops(self.predictor, crops, spacing=self.volumes.spacing(step))
