"""The run of a model that learns from made-up scenes and not from patches."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from tv_param.data.scenes import Scenes
from tv_param.models import AlphaPredictor, TVDenoiseLayer
from tv_param.models.recipe import PAPER_NOISE, Scale
from tv_param.pipeline import Options
from tv_param.training.auto.stages import begun_model, make_scenes, train_on_scenes
from tv_param.training.report import TrainingResult
from tv_param.training.run.choice import TrainedModel
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.patches import RunPatches
from tv_param.training.run.settings import ADAPTING_SIDE, RunSettings
from tv_param.training.tensorboard import TensorBoardLogger
from tv_param.training.trainer import HPGCGTrainer

Pair = tuple[Tensor, Tensor]

_SCENES_AN_IMAGE, _MOST_SCENES = 3, 100
#: So many of the held-out scenes that gain least are reported, since a mean hides them.
_WORST = 3
#: The error that each scene is scaled to, and the least share of its noise that counts as left.
_ERROR, _LEAST_LEFT = 0.02, 0.2
#: A mean weight of so many times that error flattens a scene, whatever A is. Its solve would take
#: longer than all the others, and its gap would keep HPGCG from ending.
_HEAVIEST = 20


def train_from_scenes(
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
        start = settings.start(invert=False)
        predictor = start or (begun_model(settings.kind, folder) if folder else None)
        predictor = (predictor or settings.kind.untrained(settings.side, "error")).to(device)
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
        trained=start is not None,
    )
    scenes = _some(make_scenes(held_out, settings.seed + 1), len(held_out), _MOST_SCENES, device)
    by_steps = _psnrs(scenes, TVDenoiseLayer(predictor, check=False))
    most = settings.most_patches(1) or _MOST_SCENES
    pairs = _some(make_scenes(training, settings.seed + 2), len(training), most, device)
    result = _fit(predictor, pairs, settings, folder, resume, monitor)
    after = _psnrs(scenes, TVDenoiseLayer(predictor, check=False))
    before = _psnrs(scenes, lambda noisy: noisy)
    metrics = {
        "model": settings.model,
        "psnr": _mean(after),
        "least_gains": sorted(x - y for x, y in zip(after, before, strict=True))[:_WORST],
        "psnr_before_hpgcg": _mean(by_steps),
        "noisy_psnr": _mean(before),
        "converged": result.converged,
        "iterations": result.iterations,
        "training": {"images": len(training)},
        "validation": {"images": len(held_out), "scenes": len(scenes)},
    }
    return TrainedModel(predictor, metrics)


def _some(scenes: Scenes, images: int, most: int, device: torch.device | str) -> list[Pair]:
    """Those of the first few that have noise."""
    pairs = (scenes[index] for index in range(min(most, _SCENES_AN_IMAGE * images)))
    return [(x[None].to(device), y[None].to(device)) for x, y in pairs if not torch.equal(x, y)]


@torch.no_grad()
def scaled_batches(predictor: AlphaPredictor, pairs: list[Pair], side: int) -> list[Pair]:
    """A corner of each scene, scaled to a like error, as a mean PSNR weighs them."""
    batches = []
    for pair in pairs:
        noisy, clean = (image[..., :side, :side] for image in pair)
        result = predictor.denoise_batch(noisy, None, Options(check=False), None)
        size = torch.hypot((result.image - clean).std(), _LEAST_LEFT * (noisy - clean).std())
        if result.alpha.mean() < _HEAVIEST * size:
            batches.append((noisy * (_ERROR / size), clean * (_ERROR / size)))
    # All patches must have one shape, so grey ones go in threes, as unrelated stains do.
    grey = [pair for pair in batches if pair[0].shape[1] == 1]
    batches = [pair for pair in batches if pair[0].shape[1] == 3]
    for first in range(0, len(grey), 3):
        noisy_three, clean_three = zip(
            *(grey[(first + k) % len(grey)] for k in range(3)), strict=True
        )
        batches.append((torch.cat(noisy_three, 1), torch.cat(clean_three, 1)))
    return batches


def _fit(
    predictor: AlphaPredictor,
    pairs: list[Pair],
    settings: RunSettings,
    folder: Path | None,
    resume: bool,
    monitor: Monitor,
) -> TrainingResult:
    """HPGCG on the true error."""
    side = settings.patch_size or ADAPTING_SIDE
    batches = scaled_batches(predictor, pairs, side)
    scale = Scale(side=side, noise=PAPER_NOISE, peak=1.0)
    trainer = HPGCGTrainer(
        predictor,
        lam=settings.lam or settings.recipe.lam(scale),
        tol=scale.tol if settings.tol is None else settings.tol,
        max_iter=settings.max_iter,
        objective="error",
        warm_start=True,
        checkpoint_dir=folder and folder / "checkpoints/hpgcg",
        checkpoint_every=settings.checkpoint_every,
        distributed=False,
    )
    with ExitStack() as stack:
        callbacks = [stack.enter_context(monitor.fitting(trainer))]
        callbacks += [stack.enter_context(TensorBoardLogger(folder / "hpgcg"))] if folder else []
        result = replace(trainer, callbacks=callbacks).fit(batches, resume=resume)
    monitor.fitted(result)
    return result


@torch.no_grad()
def _psnrs(pairs: list[Pair], denoise: Callable[[Tensor], Tensor]) -> list[float]:
    errors = [(denoise(noisy) - clean).square().mean() for noisy, clean in pairs]
    return [-10 * error.log10().item() for error in errors]


def _mean(figures: list[float]) -> float | None:
    return fmean(figures) if figures else None
