"""Predictors of α, the layer that applies them, and their files."""

from tv_param.models.adaptive import AdaptiveAlphaPredictor
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.models.files import PRETRAINED, load_predictor, load_pretrained, save_predictor
from tv_param.models.layer import TVDenoiseLayer
from tv_param.models.predictors import (
    AlphaPredictor,
    ConstantAlphaPredictor,
    QuadraticAlphaPredictor,
)
from tv_param.models.recipe import Recipe
from tv_param.noise.white import estimate_sigma
from tv_param.pipeline import Denoised

__all__ = [
    "PRETRAINED",
    "AdaptiveAlphaPredictor",
    "AlphaPredictor",
    "AutoAlphaPredictor",
    "ConstantAlphaPredictor",
    "Denoised",
    "QuadraticAlphaPredictor",
    "Recipe",
    "TVDenoiseLayer",
    "estimate_sigma",
    "load_predictor",
    "load_pretrained",
    "save_predictor",
]
