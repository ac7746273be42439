"""Denoising of a user's arrays: their types, axes and missing data."""

from tv_param.denoising.functions import denoise, measure_noise
from tv_param.denoising.profile import NoiseProfile
from tv_param.denoising.report import NoiseReport

__all__ = ["NoiseProfile", "NoiseReport", "denoise", "measure_noise"]
