"""What may follow HPGCG. A stage gets the best predictor so far, and may offer another."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tv_param.models import AlphaPredictor
from tv_param.training.pairs import Batch
from tv_param.training.refinement.descent import ADAPTING_RATE, LEARNING_RATE
from tv_param.training.refinement.reporting import reporting
from tv_param.training.refinement.true_error import refine
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.patches import RunPatches
from tv_param.training.run.settings import RunSettings

# In pixels, so that a step costs the same whatever the size of a patch.
BATCH_PIXELS = 1 << 15


@dataclass(frozen=True)
class StageContext:
    """What every stage may use."""

    settings: RunSettings
    patches: RunPatches
    folder: Path | None
    resume: bool
    monitor: Monitor
    start: AlphaPredictor | None = None  # As ``init`` gave it.


#: Returns a name and a new predictor, or None if the settings do not ask for it.
Stage = Callable[[StageContext, AlphaPredictor], tuple[str, AlphaPredictor] | None]


def second_stage(run: StageContext, fitted: AlphaPredictor) -> tuple[str, AlphaPredictor] | None:
    """A refined copy of ``fitted``, or a model with learned features that starts from it."""
    settings, crops, folder = run.settings, run.patches.crops, run.folder
    if not settings.refine_steps:
        return None
    name, predictor, teacher = "refined", copy.deepcopy(fitted), None
    if settings.width:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            predictor = settings.network().to(fitted.A)
        predictor.fitted_to = fitted.fitted_to
        name, teacher = "refined, with learned features", fitted
    run.patches.calibrate(predictor)
    size = max(1, BATCH_PIXELS // run.patches.pixels)

    # An instrument's noise may tell rows from columns, and so may a spacing.
    problem = run.patches.problem
    may_transpose = crops.partners is None and problem.spatial_dims > 1 and not problem.spacing

    def draw(step: int) -> Batch:
        indices = np.random.default_rng([settings.seed, step]).integers(len(crops), size=size)
        batch = run.patches.draw(crops, indices)
        return (batch[0].mT, batch[1].mT) if step % 2 and may_transpose else batch

    progress = run.monitor.stepping("Refining", settings.refine_steps)
    with reporting(progress, folder and folder / "refinement") as callback:
        refine(
            predictor,
            draw,
            settings.refine_steps,
            lr=LEARNING_RATE if run.start is None or teacher is not None else ADAPTING_RATE,
            teacher=teacher,
            callback=callback,
            checkpoint_dir=folder and folder / "checkpoints",
            checkpoint_every=settings.checkpoint_every,
            resume=run.resume,
        )
    return name, predictor


#: By the names that recipes know them by.
STAGES: dict[str, Stage] = {"refine": second_stage}
