"""The train command's stages: fit on all ranks, then choose and save on the first."""

import argparse
import copy
import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from tv_param.cli.messages import report, say
from tv_param.cli.options import device_from
from tv_param.cli.train.console import progress_bar, summarise, warnings_as_lines
from tv_param.cli.train.data import TrainingData, load_data
from tv_param.cli.train.launch import joined
from tv_param.cli.train.output import METRICS, MODEL, claim_run, publish, run_folder
from tv_param.cli.train.refine import check_refinement, refine_stage
from tv_param.models import (
    AdaptiveAlphaPredictor,
    AlphaPredictor,
    ConstantAlphaPredictor,
    QuadraticAlphaPredictor,
    save_predictor,
)
from tv_param.training import HPGCGTrainer, TensorBoardLogger, TrainingResult
from tv_param.training.checkpoints.manager import list_checkpoints
from tv_param.training.group import Group
from tv_param.training.run.validation import Score, Validation, penalties_to_try

PAPER_PIXELS, PAPER_NOISE, PAPER_LAM, PAPER_TOL = 256, 0.05, 50.0, 1e-4
# The adaptive model's features are far shorter than a patch, so it takes a smaller λ.
ADAPTIVE_LAM = 0.1


@dataclass(frozen=True)
class Stage:
    """A candidate for the saved model, and the HPGCG run that it comes from."""

    name: str
    predictor: AlphaPredictor
    score: Score
    trainer: HPGCGTrainer
    result: TrainingResult


def train(args: argparse.Namespace) -> None:
    check_refinement(args)
    with joined(device_from(args), args.timeout) as device:
        group = Group(device)
        with group.together("read the images"):
            data = load_data(args)
            trainers = _make_trainers(args, data, device)
        run = _open_run(args, data, group, device)
        with warnings_as_lines(shown=group.rank == 0):
            results = [_fit(trainers, i, args, data, group, run) for i in range(len(trainers))]
    if group.rank == 0:
        with warnings_as_lines(shown=True):
            _finish(args, data, list(zip(trainers, results, strict=True)), run)


def _finish(
    args: argparse.Namespace,
    data: TrainingData,
    fits: list[tuple[HPGCGTrainer, TrainingResult]],
    run: Path,
) -> None:
    patches = data.validation.batch(range(len(data.validation)))
    validation = Validation(*(part.to(fits[0][0].predictor.A.device) for part in patches))
    stages = []
    for trainer, result in fits:
        name = args.model + (f", penalty {trainer.penalty:g}" if trainer.penalty else "")
        score = validation.score(trainer.predictor)
        stages.append(Stage(name, trainer.predictor, score, trainer, result))

    if args.refine_steps:
        predictor = refine_stage(args, data, _best(stages).predictor, run)
        name = "refined, with learned features" if args.width else "refined"
        score = validation.score(predictor)
        stages.append(replace(_best(stages), name=name, predictor=predictor, score=score))

    best = _best(stages)
    if args.model != "constant" and not validation.beats_constant(best.score):
        predictor, scale = validation.rescue(best.predictor)
        name = "constant" if scale is None else f"{best.name}, α × {scale:g}"
        best = replace(best, name=name, predictor=predictor, score=validation.score(predictor))
        if scale is not None:
            stages.append(best)

    metrics = _metrics(args, data, validation, stages, best)
    model_path = publish(run, MODEL, lambda path: save_predictor(best.predictor, path))
    text = json.dumps(metrics, indent=2) + "\n"
    metrics_path = publish(run, METRICS, lambda path: path.write_text(text))
    summarise(metrics)
    say(f"Model:    {model_path}")
    say(f"Metrics:  {metrics_path}")
    say(f"This run: {run}")


def _make_trainers(
    args: argparse.Namespace, data: TrainingData, device: torch.device
) -> list[HPGCGTrainer]:
    """One for each penalty. λ and tol follow D's growth with the patches' size and scale."""
    area = data.training.patch_size**2 / PAPER_PIXELS
    variance = round((data.noise / PAPER_NOISE) ** 2, 12)
    lam = PAPER_LAM * area
    if args.model == "adaptive":
        predictor: AlphaPredictor = AdaptiveAlphaPredictor()
        lam = ADAPTIVE_LAM * area * variance
    elif args.model == "constant":
        predictor = ConstantAlphaPredictor()
    else:
        predictor = QuadraticAlphaPredictor(data.training.patch_size)
        lam *= data.peak**4
    penalties = [args.penalty or 0.0]
    if args.penalty is None and args.method == "corrective":
        penalties = penalties_to_try(predictor, len(data.training), data.noise)
    return [
        HPGCGTrainer(
            copy.deepcopy(predictor).to(device),
            lam=lam if args.lam is None else args.lam,
            tol=PAPER_TOL * area * variance if args.tol is None else args.tol,
            max_iter=args.max_iter,
            method=args.method,
            line_search=args.line_search,
            penalty=penalty,
            memory_budget=None if args.memory_budget is None else args.memory_budget * 1e9,
            scratch_dir=args.scratch,
            checkpoint_every=args.checkpoint_every,
        )
        for penalty in penalties
    ]


def _open_run(
    args: argparse.Namespace, data: TrainingData, group: Group, device: torch.device
) -> Path:
    out = args.out or Path("runs", args.model)
    with group.together("create its folder"):
        number = claim_run(out, args.resume) if group.rank == 0 else 0
    if group.rank == 0:
        for name, cause in data.training.skipped:
            report(f"skipped {name}: {cause}")
        side, processes = data.training.patch_size, f" in {group.size} processes"
        say(
            f"Training the {args.model} model on {len(data.training):,} patches of {side}×{side} "
            f"from {len(data.training.images):,} images, on {device.type}"
            f"{processes if group.size > 1 else ''}."
        )
        say(f"To watch it: tensorboard --logdir {out}")
    return run_folder(out, group.gather([number])[0][0])


def _fit(
    trainers: list[HPGCGTrainer],
    index: int,
    args: argparse.Namespace,
    data: TrainingData,
    group: Group,
    run: Path,
) -> TrainingResult:
    trainer, checkpoints = trainers[index], run / "checkpoints" / f"fit-{index + 1}"
    with ExitStack() as stack:
        callbacks = []
        if group.rank == 0:
            label = f"Penalty {trainer.penalty:g}" if trainer.penalty else "Training"
            events = run / f"penalty-{trainer.penalty:g}" if len(trainers) > 1 else run
            callbacks.append(stack.enter_context(progress_bar(label, trainer.tol)))
            callbacks.append(stack.enter_context(TensorBoardLogger(events)))
        trainer = replace(trainer, callbacks=callbacks, checkpoint_dir=checkpoints)
        batches = data.batches(group.rank, group.size)
        try:
            result = trainer.fit(batches, resume=args.resume, settings=data.flags)
        except KeyboardInterrupt:
            if group.rank == 0 and list_checkpoints(checkpoints):
                report("to carry on from the last checkpoint, add --resume")
            raise
    if result.resumed_from is not None and group.rank == 0:
        say(f"Resumed from iteration {result.resumed_from}.")
    return result


def _best(stages: list[Stage]) -> Stage:
    return min(stages, key=lambda stage: stage.score.mse_u)


def _metrics(
    args: argparse.Namespace,
    data: TrainingData,
    validation: Validation,
    stages: list[Stage],
    best: Stage,
) -> dict[str, Any]:
    alpha, constant = validation.best_constant
    return {
        "model": args.model,
        "kept": best.name,
        **asdict(best.score),
        "better_than_constant": validation.beats_constant(best.score),
        "best_constant": {"alpha": alpha, **asdict(constant)},
        "stages": {stage.name: asdict(stage.score) for stage in stages},
        **{name: getattr(best.trainer, name) for name in ("method", "lam", "tol", "penalty")},
        "converged": best.result.converged,
        "iterations": best.result.iterations,
        "residual": best.result.residuals[-1],
        "objective": best.result.objectives[-1],
        "seconds": best.result.seconds,
        "noise": data.noise,
        "patch_size": data.training.patch_size,
        "training": {"images": len(data.training.images), "patches": len(data.training)},
        "validation": {"images": len(data.validation.images), "patches": len(data.validation)},
    }
