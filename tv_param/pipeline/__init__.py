"""The one run that applies every model: survey, change variables, pose, solve, change back."""

from tv_param.pipeline.changes import Change
from tv_param.pipeline.model import Footprint, Model
from tv_param.pipeline.records import Options, Sample, Solve, Survey, Tile
from tv_param.pipeline.result import Denoised
from tv_param.pipeline.run import Run

__all__ = [
    "Change",
    "Denoised",
    "Footprint",
    "Model",
    "Options",
    "Run",
    "Sample",
    "Solve",
    "Survey",
    "Tile",
]
