"""The three stages in turn, each with its checkpoints."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import torch
from torch import Tensor

from tv_param.data import ImageSet, cartoons, load_images
from tv_param.data.scenes import Scenes
from tv_param.data.volumes import Volumes
from tv_param.models.auto import AutoAlphaPredictor
from tv_param.training.auto.feature_stage import FeatureStage
from tv_param.training.auto.meter_stage import MeterStage
from tv_param.training.auto.volume_stage import VolumeStage
from tv_param.training.refinement.checkpoints import Snapshots
from tv_param.training.refinement.descent import LEARNING_RATE, descend
from tv_param.training.tensorboard import RefinementLogger

SCENE_SIDE = 256
VOLUME_DEPTH, VOLUME_SIDE = 20, 96
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]


def make_scenes(photos: ImageSet, seed: int, hard: bool = False) -> Scenes:
    return Scenes(photos, load_images(cartoons("train")), SCENE_SIDE, seed, hard)


def train_auto(
    photos: ImageSet,
    meter_steps: int,
    feature_steps: int,
    volume_steps: int,
    *,
    seed: int,
    device: torch.device | str,
    folder: Path | None,
    checkpoint_every: float,
    resume: bool,
    progress: Progress,
) -> AutoAlphaPredictor:
    """Train a new model on scenes that are made from ``photos`` and the bundled cartoons."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        predictor = AutoAlphaPredictor().to(device)
    scenes = make_scenes(photos, seed)
    first = f"{scenes[0][0].double().abs().sum():.4g}"

    def run(name: str, stage: MeterStage | FeatureStage | VolumeStage, steps: int) -> None:
        settings = {"steps": steps, "seed": seed, "images": len(photos), "first scene (sum)": first}
        snapshots = Snapshots(folder and folder / "checkpoints" / name, checkpoint_every, settings)
        with ExitStack() as stack:
            show = stack.enter_context(progress(f"Learning the {name}", steps))
            log = folder and stack.enter_context(RefinementLogger(folder / name))

            def callback(step: int, loss: float, picture: Tensor) -> None:
                show(step + 1)
                if log:
                    log(step, loss, picture)

            descend(stage.optimiser, stage, steps, LEARNING_RATE, snapshots, resume, callback)

    meter = MeterStage(predictor.feature_map.meter, make_scenes(photos, seed, hard=True), seed)
    run("meter", meter, meter_steps)
    features = FeatureStage(predictor, scenes, seed)
    run("features", features, feature_steps)
    predictor.A.detach().copy_(features.matrix.detach())
    volumes = Volumes(photos, VOLUME_DEPTH, VOLUME_SIDE, seed)
    predictor.requires_grad_(False)
    run("volumes", VolumeStage(predictor, volumes, seed), volume_steps)
    return predictor.requires_grad_()
