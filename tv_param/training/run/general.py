"""The run of a model that learns from made-up scenes and not from patches."""

from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from tv_param.models import TVDenoiseLayer
from tv_param.training.auto.stages import make_scenes, train_on_scenes
from tv_param.training.run.choice import TrainedModel
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.patches import RunPatches
from tv_param.training.run.settings import RunSettings

_SCENES_AN_IMAGE, _MOST_SCENES = 3, 100


def train_general(
    patches: RunPatches,
    settings: RunSettings,
    device: torch.device | str,
    folder: Path | None,
    resume: bool,
    monitor: Monitor,
) -> TrainedModel:
    """Only the split of the images is taken from ``patches``."""
    training, held_out = patches.training.images, patches.validation.images
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        predictor = settings.kind.untrained(settings.side, "error").to(device)
    given = settings.meter_steps, settings.refine_steps, settings.volume_steps
    train_on_scenes(
        predictor,
        training,
        dict(zip(("meter", "features", "volumes"), given, strict=True)),
        seed=settings.seed,
        folder=folder,
        checkpoint_every=settings.checkpoint_every,
        resume=resume,
        progress=monitor.stepping,
    )
    layer, scenes = TVDenoiseLayer(predictor), make_scenes(held_out, settings.seed + 1)
    before, after = [], []
    for index in range(min(_MOST_SCENES, _SCENES_AN_IMAGE * len(held_out))):
        noisy, clean = (image.to(device) for image in scenes[index])
        if not torch.equal(noisy, clean):
            before.append(_psnr(noisy, clean))
            after.append(_psnr(layer.solve(noisy).image, clean))
    metrics = {
        "model": settings.model,
        "psnr": fmean(after) if after else None,
        "noisy_psnr": fmean(before) if before else None,
        "training": {"images": len(training)},
        "validation": {"images": len(held_out), "scenes": len(after)},
    }
    return TrainedModel(predictor, metrics)


def _psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * (image - clean).square().mean().log10().item()
