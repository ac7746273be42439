"""A whole run: fit on all ranks, then choose on the first."""

import copy
import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from tv_param.arithmetic import host_by_default
from tv_param.errors import OverfitWarning, WorseThanConstantWarning
from tv_param.host import needs_host
from tv_param.models import AlphaPredictor
from tv_param.simd.deferral import compiling_at_once
from tv_param.training.advice import penalties_to_try
from tv_param.training.group import Group
from tv_param.training.run.checks import check_clean, check_noise, check_pairs
from tv_param.training.run.choice import TrainedModel, choose
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.patches import Images, RunPatches, cut_patches, read_images
from tv_param.training.run.resuming import begun_from, is_of_version_1
from tv_param.training.run.scenes import train_from_scenes
from tv_param.training.run.settings import RunSettings
from tv_param.training.run.stages import StageContext
from tv_param.training.run.validation import HeldOutError
from tv_param.training.tensorboard import TensorBoardLogger, log_hparams
from tv_param.training.trainer import HPGCGTrainer


@host_by_default()
@compiling_at_once()
def train_model(
    images: Images,
    settings: RunSettings | None = None,
    *,
    noisy: Images | None = None,
    device: torch.device | str = "cpu",
    folder: str | os.PathLike[str] | None = None,
    resume: bool = False,
    labels: Mapping[str, Any] | None = None,
    monitor: Monitor | None = None,
) -> TrainedModel | None:
    """Learn ``α = zᵀAz`` from images, as ``tv-param train`` does.

    It holds some images out, scales the paper's λ and tol to the patches, and fits A with
    ``HPGCGTrainer``, once for each penalty worth trying. The second stage follows if it is asked
    for. The model with the least ``‖u − clean‖²`` on the held-out patches is kept. The model that
    ``init`` names is among the candidates, or else the best constant α is.

    Args:
        images: Clean images: a folder, a zip archive, ``cartoons(...)`` or an ``ImageSet``. It may
            also be a tensor, ``(N, C, H, W)`` or ``(N, C, D, H, W)``, or a torch ``Dataset`` whose
            items are such images or ``(image, label)``. Unsigned integers of 8 and 16 bits are
            scaled to [0, 1]. A model of grey images takes the brightness of RGB.
        settings: The model, the patches and the method; by default the paper's model.
        noisy: Noisy versions of the images, under the same names or in the same order. No noise
            is added then.
        device: Where to train, and where the predictor ends up.
        folder: Where checkpoints and TensorBoard events go. By default there are none.
        resume: Carry on from the checkpoints in ``folder``.
        labels: Named values, fit for JSON, that a resumed run must share. Other patches are
            refused anyway, and these let the message say what changed.
        monitor: Is told of the run's progress.

    Returns:
        The predictor and its metrics. Under ``torch.distributed`` every rank makes the same call
        and fits its share of the patches, and all but rank 0 get None.

    Example:
        >>> from tv_param.data import cartoons
        >>> settings = RunSettings("constant", sigma=0.05, max_patches=500, validation=0.02)
        >>> predictor, metrics = train_model(cartoons("test"), settings)
        >>> metrics["converged"], 0.03 < predictor.A.item() < 0.04
        (True, True)
    """
    settings, monitor = settings or RunSettings(), monitor or Monitor()
    if needs_host(torch.device(device)):
        options: dict[str, Any] = {"folder": folder, "resume": resume, "labels": labels}
        trained = train_model(images, settings, noisy=noisy, monitor=monitor, **options)
        if trained is not None:
            trained.predictor.to(device)
        return trained
    group = Group(torch.device(device))
    with group.together("cut its patches"):
        clean = read_images(images, settings)
        if clean.spatial_dims != 2:
            settings = replace(settings, spatial_dims=clean.spatial_dims)
        partners = None if noisy is None else read_images(noisy, settings)
        patches = cut_patches(clean, partners, settings)
        start = _starting_model(settings, patches, device)
        trainers = _make_trainers(settings, patches, start, device)
        if group.rank == 0 and not settings.from_scenes:
            _check_images(patches, settings.both_noisy)
    folder = monitor.starting(patches, None if folder is None else Path(folder))
    if resume and folder is None:
        raise ValueError("resume=True needs a folder")
    init = settings.init
    if resume and folder and isinstance(init, str) and (then := begun_from(init, folder)) != init:
        settings = replace(settings, init=then)
        start = _starting_model(settings, patches, device)
        trainers = _make_trainers(settings, patches, start, device)
    if settings.from_scenes:
        monitor.choosing()
        if group.rank:
            return None
        trained = train_from_scenes(patches, settings, device, folder, resume, monitor)
        return _logged(trained, settings, folder)
    if resume and folder and is_of_version_1(folder):
        # Such a run knew only the gap, and gave each patch of a pair its own σ.
        settings = replace(settings, objective=settings.objective or "gap")
        patches = replace(cut_patches(clean, partners, settings), estimates=None)
        trainers = _make_trainers(settings, patches, start, device)
    fits = []
    for number, trainer in enumerate(trainers, 1):
        trainer = replace(trainer, checkpoint_dir=folder and folder / f"checkpoints/fit-{number}")
        with ExitStack() as stack:
            callbacks = [stack.enter_context(monitor.fitting(trainer))]
            if folder and group.rank == 0:
                events = folder / f"penalty-{trainer.penalty:g}" if len(trainers) > 1 else folder
                watched = patches.draw(patches.watched)
                held_out = HeldOutError(trainer.predictor, watched, patches.problem)
                callbacks.append(stack.enter_context(TensorBoardLogger(events, held_out)))
            # The held-out patches will show whether it overfits, or loses to a constant.
            for category in OverfitWarning, WorseThanConstantWarning:
                stack.enter_context(warnings.catch_warnings(action="ignore", category=category))
            batches = patches.batches(group.rank, group.size)
            result = replace(trainer, callbacks=callbacks).fit(
                batches, resume=resume, settings=labels
            )
        monitor.fitted(result)
        fits.append((trainer, result))
    monitor.choosing()
    run = StageContext(
        settings=settings,
        patches=patches,
        folder=folder,
        resume=resume,
        monitor=monitor,
        start=start,
    )
    return None if group.rank else _logged(choose(run, fits), settings, folder)


def _logged(trained: TrainedModel, settings: RunSettings, folder: Path | None) -> TrainedModel:
    if folder is not None:
        shown = {field.name: getattr(settings, field.name) for field in fields(settings)}
        if isinstance(settings.init, AlphaPredictor):
            shown["init"] = type(settings.init).__name__
        log_hparams(folder, shown, trained.metrics)
    return trained


def _starting_model(
    settings: RunSettings, patches: RunPatches, device: torch.device | str
) -> AlphaPredictor | None:
    images = patches.training.images
    start = settings.start(images.invert)
    if start is not None:
        # The layer would do this for colour.
        start.to(device).fit_channels(images.channels / start.fitted_to.channels)
        own, wanted = start.fitted_to, patches.problem
        start.fitted_to = replace(wanted, channels=own.channels, coupled=own.coupled)
        start.A.detach().mul_(wanted.finest_step / own.finest_step)
    return start


def _check_images(patches: RunPatches, both_noisy: bool) -> None:
    training, held_out = patches.training, patches.validation
    if training.partners is None or held_out.partners is None:
        check_clean(training.images, patches.scale.noise)
    else:
        check_noise(training.images, training.partners, both_noisy)
        check_pairs([(training.images, training.partners), (held_out.images, held_out.partners)])


def _make_trainers(
    settings: RunSettings,
    patches: RunPatches,
    start: AlphaPredictor | None,
    device: torch.device | str,
) -> list[HPGCGTrainer]:
    """One for each penalty. Algorithm 2 is too slow to run three times, so it gets one."""
    scale, predictor = patches.scale, copy.deepcopy(start)
    if predictor is None:
        # A kind of model that knows only images need not take that argument.
        axes = {} if scale.spatial_dims == 2 else {"spatial_dims": scale.spatial_dims}
        predictor = settings.kind.untrained(scale.side, settings.minimised, **axes).to(device)
    patches.calibrate(predictor)
    penalties = [settings.penalty or 0.0]
    if settings.penalty is None and settings.method == "corrective":
        penalties = penalties_to_try(predictor, len(patches.training), scale.noise)
    return [
        HPGCGTrainer(
            copy.deepcopy(predictor),
            lam=settings.recipe.lam(scale) if settings.lam is None else settings.lam,
            tol=scale.tol if settings.tol is None else settings.tol,
            max_iter=settings.max_iter,
            method=settings.method,
            objective=settings.minimised,
            warm_start=start is not None,
            both_noisy=settings.both_noisy,
            line_search=settings.line_search,
            penalty=penalty,
            memory_budget=settings.memory_budget,
            scratch_dir=settings.scratch_dir,
            checkpoint_every=settings.checkpoint_every,
            spatial_dims=scale.spatial_dims,
            isotropic=patches.problem.isotropic,
            spacing=patches.problem.spacing,
        )
        for penalty in penalties
    ]
