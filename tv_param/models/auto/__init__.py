"""The automatic model: it measures the noise, and weighs a pyramid of TV problems."""

from tv_param.models.auto import ops  # noqa: F401 (It registers the operators.)
from tv_param.models.auto.predictor import AutoAlphaPredictor

__all__ = ["AutoAlphaPredictor"]
