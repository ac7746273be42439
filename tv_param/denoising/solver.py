"""Which TV problems are solved for a signal, an image or a volume, under which weights."""

import copy
import math
import os
from functools import cache
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.missing import blank_holes, solve_around
from tv_param.denoising.report import NoiseReport
from tv_param.denoising.signals import signal_alpha, signal_sigma
from tv_param.denoising.volume import average_slices, typical, weigh_volume
from tv_param.models import AlphaPredictor, AutoAlphaPredictor, Denoised
from tv_param.models.auto.solve import solve_planes
from tv_param.models.auto.survey import survey_batch
from tv_param.models.files import PRETRAINED, load_model
from tv_param.models.rotation import solve_rotated
from tv_param.noise.white import as_levels, estimate_sigma
from tv_param.rof.arguments import check_stopping
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL

Model = str | os.PathLike[str] | AlphaPredictor


class Solver:
    """The settings of ``denoise``, checked, with the model loaded. It works on tensors."""

    def __init__(
        self,
        model: Model = "auto",
        sigma: float | None = None,
        alpha: float | None = None,
        strength: float = 1.0,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        *,
        decorrelate: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        check_stopping(tol, max_iter)
        if alpha is not None and model != "auto":
            raise ValueError("alpha is a weight in place of a model; give only one")
        self.alpha = None if alpha is None else _amount("alpha", alpha)
        self.sigma = None if sigma is None else _amount("sigma", sigma)
        self.strength = _amount("strength", strength)
        self.tol, self.max_iter, self.decorrelate, self.device = tol, max_iter, decorrelate, device
        self.predictor = None if alpha is not None else _load(model, torch.device(device))
        self.uses_sigma = self.predictor is not None and self.predictor.uses_sigma
        self.idle_sigma = None
        if sigma is not None and not self.uses_sigma:
            self.sigma = None
            self.idle_sigma = "has no effect, as this weight does not depend on the noise level"

    def solve(
        self, batch: Tensor, valid: Tensor | None, paired: bool
    ) -> tuple[Denoised, NoiseReport | None]:
        """``paired`` says that the channels are the two parts of complex values in turn."""
        if batch.ndim == 3 and self.uses_sigma:
            return self._solve_signals(batch[0], valid if valid is None else valid[0], paired), None
        if batch.ndim == 3:
            batch, valid = batch[:, :, None], valid if valid is None else valid[:, :, None]
        if not isinstance(self.predictor, AutoAlphaPredictor):
            return self._solve_single(batch, valid), None
        if batch.ndim == 5:
            return average_slices(
                lambda x, y: self._solve_auto(x, y, paired)[0], batch, valid
            ), None
        return self._solve_auto(batch, valid, paired)

    def _solve_auto(
        self, batch: Tensor, valid: Tensor | None, paired: bool
    ) -> tuple[Denoised, NoiseReport | None]:
        assert isinstance(self.predictor, AutoAlphaPredictor)
        rotate = False if paired else self.decorrelate or None
        survey = survey_batch(self.predictor.feature_map.meter, batch, self.sigma, valid, rotate)
        settings = self.tol, self.max_iter, self.strength, paired
        result = solve_planes(self.predictor, batch, survey, *settings)
        measured = self.sigma is None and len(batch) == 1
        return result, NoiseReport.of(batch, survey, sampled=True) if measured else None

    def _solve_single(self, batch: Tensor, valid: Tensor | None) -> Denoised:
        """One TV problem, under a fixed weight or one from a model of a single scale."""
        if self.decorrelate and batch.shape[1] > 1:
            anywhere = valid if valid is None else valid.any(1, keepdim=True)
            return solve_rotated(batch, lambda plane: self._solve_single(plane, anywhere))
        alpha, level = batch.new_tensor(self.alpha or 0.0), None
        if self.uses_sigma and self.sigma is not None:
            level = as_levels(self.sigma, batch)
        elif self.uses_sigma:
            pages = blank_holes(batch, valid)
            level = typical(estimate_sigma(pages[0].transpose(0, 1) if batch.ndim == 5 else pages))
        if self.predictor is not None and batch.ndim == 5:
            alpha = weigh_volume(self.predictor, batch, level)
        elif self.predictor is not None:
            alpha = self.predictor.weigh_images(batch, level)
        result = solve_around(batch, self.strength * alpha, valid, self.tol, self.max_iter)
        return result._replace(sigma=level)

    def _solve_signals(self, signals: Tensor, valid: Tensor | None, paired: bool) -> Denoised:
        levels = signal_sigma(signals, valid)
        if self.sigma is not None:
            levels.fill_(self.sigma)
        alphas = signals.new_tensor(
            [signal_alpha(*x) for x in zip(signals, levels.tolist(), strict=True)]
        )
        shape = -1, 2 if paired else 1, 1, signals.shape[1]
        alphas = self.strength * torch.linalg.vector_norm(alphas.view(shape[:2]), dim=1)
        known = valid if valid is None else valid.view(shape)
        result = solve_around(signals.view(shape), alphas, known, self.tol, self.max_iter)
        return result._replace(sigma=levels.square().mean().sqrt())


def _amount(name: str, value: float) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def _load(model: Model, device: torch.device) -> AlphaPredictor:
    if isinstance(model, AlphaPredictor):
        return model if model.A.device == device else copy.deepcopy(model).to(device)
    if isinstance(model, str) and model in PRETRAINED:
        return _shipped(model, device)
    return load_model(model).to(device)


@cache
def _shipped(name: str, device: torch.device) -> AlphaPredictor:
    """Reading a model takes as long as denoising a small image."""
    return load_model(name).to(device)
