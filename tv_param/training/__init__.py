"""Learn a predictor from pairs of noisy and clean patches."""

from tv_param.training.checkpoints import CheckpointWarning
from tv_param.training.refinement import refine
from tv_param.training.report import Report, TrainingResult
from tv_param.training.tensorboard import TensorBoardLogger
from tv_param.training.trainer import HPGCGTrainer

__all__ = [
    "CheckpointWarning",
    "HPGCGTrainer",
    "Report",
    "TensorBoardLogger",
    "TrainingResult",
    "refine",
]
