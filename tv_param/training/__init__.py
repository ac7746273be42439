"""Learn a predictor from images, or from pairs of noisy and clean patches."""

from tv_param.errors import CheckpointWarning, OverfitWarning, WorseThanConstantWarning
from tv_param.training.refinement.true_error import refine
from tv_param.training.report import Report, TrainingResult
from tv_param.training.run.choice import TrainedModel
from tv_param.training.run.driver import train_model
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.settings import RunSettings
from tv_param.training.tensorboard import TensorBoardLogger
from tv_param.training.trainer import HPGCGTrainer

__all__ = [
    "CheckpointWarning",
    "HPGCGTrainer",
    "Monitor",
    "OverfitWarning",
    "Report",
    "RunSettings",
    "TensorBoardLogger",
    "TrainedModel",
    "TrainingResult",
    "WorseThanConstantWarning",
    "refine",
    "train_model",
]
