"""A whole run: fit on all ranks, then choose on the first."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from tv_param.training.group import Group
from tv_param.training.run.choice import TrainedModel, choose
from tv_param.training.run.general import train_general
from tv_param.training.run.monitor import Monitor
from tv_param.training.run.patches import Images, RunPatches, cut_patches
from tv_param.training.run.settings import RunSettings
from tv_param.training.run.stages import Run
from tv_param.training.run.validation import penalties_to_try
from tv_param.training.tensorboard import TensorBoardLogger
from tv_param.training.trainer import HPGCGTrainer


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
    for. The model with the least ``‖u − clean‖²`` on the held-out patches is kept. If that loses
    to the best constant α, a multiple of it or that constant takes its place.

    Args:
        images: Clean images: a folder, a zip archive, ``cartoons(...)`` or an ``ImageSet``.
        settings: The model, the patches and the method; by default the paper's model.
        noisy: Noisy versions of the images, under the same names. No noise is added then.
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
    group = Group(torch.device(device))
    with group.together("cut its patches"):
        patches = cut_patches(images, noisy, settings)
        trainers = _make_trainers(settings, patches, device)
    folder = monitor.starting(patches, None if folder is None else Path(folder))
    if resume and folder is None:
        raise ValueError("resume=True needs a folder")
    if settings.model == "auto":
        monitor.choosing()
        general = partial(train_general, patches, settings, device, folder, resume, monitor)
        return None if group.rank else general()
    fits = []
    for number, trainer in enumerate(trainers, 1):
        trainer = replace(trainer, checkpoint_dir=folder and folder / f"checkpoints/fit-{number}")
        with ExitStack() as stack:
            callbacks = [stack.enter_context(monitor.fitting(trainer))]
            if folder and group.rank == 0:
                events = folder / f"penalty-{trainer.penalty:g}" if len(trainers) > 1 else folder
                callbacks.append(stack.enter_context(TensorBoardLogger(events)))
            batches = patches.batches(group.rank, group.size)
            result = replace(trainer, callbacks=callbacks).fit(
                batches, resume=resume, settings=labels
            )
        monitor.fitted(result)
        fits.append((trainer, result))
    monitor.choosing()
    return None if group.rank else choose(Run(settings, patches, folder, resume, monitor), fits)


def _make_trainers(
    settings: RunSettings, patches: RunPatches, device: torch.device | str
) -> list[HPGCGTrainer]:
    """One for each penalty. Algorithm 2 is too slow to run three times, so it gets one."""
    kind, scale = settings.kind, patches.scale
    penalties = [settings.penalty or 0.0]
    if settings.penalty is None and settings.method == "corrective":
        penalties = penalties_to_try(kind.build(scale.side), len(patches.training), scale.noise)
    return [
        HPGCGTrainer(
            kind.build(scale.side).to(device),
            lam=kind.lam(scale) if settings.lam is None else settings.lam,
            tol=scale.tol if settings.tol is None else settings.tol,
            max_iter=settings.max_iter,
            method=settings.method,
            line_search=settings.line_search,
            penalty=penalty,
            memory_budget=settings.memory_budget,
            scratch_dir=settings.scratch_dir,
            checkpoint_every=settings.checkpoint_every,
        )
        for penalty in penalties
    ]
