"""Reconstruction from linear measurements, with the weight chosen from the data."""

from tv_param.reconstruction.deconvolver import deconvolve
from tv_param.reconstruction.functions import reconstruct

__all__ = ["deconvolve", "reconstruct"]
