"""Learn a predictor from pairs of noisy and clean patches."""

from tv_param.training.checkpoints.manager import CheckpointWarning
from tv_param.training.refinement.descent import refine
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
