"""A recipe's stages on made-up scenes in turn, each with its checkpoints."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from tv_param.data import ImageSet, cartoons, load_images
from tv_param.data.scenes import Scenes
from tv_param.data.volumes import Volumes
from tv_param.models import AlphaPredictor
from tv_param.training.auto.feature_stage import FeatureStage
from tv_param.training.auto.meter_stage import MeterStage
from tv_param.training.auto.volume_stage import VolumeStage
from tv_param.training.checkpoints.archive import saved_settings
from tv_param.training.refinement.checkpoints import Snapshots
from tv_param.training.refinement.descent import ADAPTING_RATE, LEARNING_RATE, descend
from tv_param.training.refinement.reporting import reporting

SCENE_SIDE = 256
VOLUME_DEPTH, VOLUME_SIDE = 20, 96
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]


def make_scenes(photos: ImageSet, seed: int, hard: bool = False) -> Scenes:
    return Scenes(photos, load_images(cartoons("train")), SCENE_SIDE, seed, hard)


def fingerprint(photos: ImageSet, seed: int) -> str:
    """Tells a checkpoint's images from others. Saved runs hold it, so its shares never change."""
    scenes = make_scenes(photos, seed)
    scenes.shares = [0.5, 0.22, 0.15, 0.1, 0, 0, 0, 0.03]
    return f"{scenes[0][0].double().abs().sum():.4g}"


#: Each stage by its name in recipes, with the steps that the shipped model took.
STAGES: dict[str, tuple[Callable[[Any, ImageSet, int], Any], int]] = {
    "meter": (
        lambda model, photos, seed: MeterStage(
            model.feature_map.meter, make_scenes(photos, seed, hard=True), seed
        ),
        24_000,
    ),
    "features": (
        lambda model, photos, seed: FeatureStage(model, make_scenes(photos, seed), seed),
        30_000,
    ),
    "volumes": (
        lambda model, photos, seed: VolumeStage(
            model.requires_grad_(False), Volumes(photos, VOLUME_DEPTH, VOLUME_SIDE, seed), seed
        ),
        6_000,
    ),
}


def begun_model(kind: type[AlphaPredictor], folder: Path) -> AlphaPredictor | None:
    """An untrained model of the design that a run's checkpoints hold, which may be an older one."""
    found = (saved_settings(folder / "checkpoints" / name) for name in kind.recipe.scene_stages)
    saved = next(filter(None, found), None)
    return None if saved is None else kind(**saved.get("model", {}))


def train_on_scenes(
    predictor: AlphaPredictor,
    photos: ImageSet,
    given_steps: dict[str, int],
    *,
    seed: int,
    folder: Path | None,
    checkpoint_every: float,
    resume: bool,
    progress: Progress,
    trained: bool = False,
) -> None:
    """Run a recipe's stages on scenes that are made from ``photos`` and the bundled cartoons.

    A ``trained`` predictor takes only the steps that are given. They are smaller, unless they are
    so many that they can give back what large ones lose.
    """
    first = fingerprint(photos, seed)
    for name in predictor.recipe.scene_stages:
        if trained and not given_steps.get(name):
            continue
        build, usual = STAGES[name]
        stage, steps = build(predictor, photos, seed), given_steps.get(name) or usual
        rate = ADAPTING_RATE if trained and steps < usual / 4 else LEARNING_RATE
        settings: dict[str, Any] = {
            "steps": steps,
            "seed": seed,
            "images": len(photos),
            "first scene (sum)": first,
        }
        settings["model"] = predictor.settings()
        snapshots = Snapshots(folder and folder / "checkpoints" / name, checkpoint_every, settings)
        with reporting(progress(f"Learning the {name}", steps), folder and folder / name) as report:
            descend(stage.optimiser, stage, steps, rate, snapshots, resume, report)
        if (matrix := getattr(stage, "matrix", None)) is not None:
            predictor.A.detach().copy_(matrix.detach())
        predictor.requires_grad_()
