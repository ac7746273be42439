"""Teach the features and A by the true error of the joined solution."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from tv_param.data.scenes import Scenes
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.training.auto.crops import cut_crop, evaluate_crops, measure_scene
from tv_param.training.refinement.descent import Evaluation, Optimiser

_BATCH, _CROP = 24, 64
#: Crops come from a sliding window of scenes, in which each pixel is used about three times.
_WINDOW, _STEPS_A_SCENE = 256, 2


class FeatureStage:
    """``A = LLᵀ`` during the steps, so that it stays positive semidefinite."""

    def __init__(self, predictor: AutoAlphaPredictor, scenes: Scenes, seed: int) -> None:
        self.predictor, self.seed = predictor, seed
        start = torch.full((len(predictor.A),), 0.3).index_fill(0, torch.tensor(0), 0.7)  # α ≈ σ/2
        start = start.diag()
        if predictor.A.any():
            values, vectors = torch.linalg.eigh(predictor.A.detach())
            start = vectors * values.clamp_min(1e-4 * values.max()).sqrt()
        self.factor = nn.Parameter(start.to(predictor.A).contiguous())
        named, others = predictor.feature_map.named_parameters(), ("meter.", "network.across.")
        parameters = {name: p for name, p in named if not name.startswith(others)}
        self.optimiser = Optimiser(parameters | {"factor": self.factor}, lambda p: p.ndim == 4)
        self._scene = lru_cache(2 * _WINDOW)(lambda k: measure_scene(predictor, *scenes[k]))

    @property
    def matrix(self) -> Tensor:
        return self.factor @ self.factor.T

    def __call__(self, step: int) -> Evaluation:
        random = np.random.default_rng([self.seed, step, 2])
        chosen = step // _STEPS_A_SCENE + random.integers(_WINDOW, size=_BATCH)
        crops = [cut_crop(self._scene(k), random, 1, _CROP) for k in chosen.tolist()]
        return evaluate_crops(self.predictor, crops, self.factor)
