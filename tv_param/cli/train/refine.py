"""The train command's second stage."""

import argparse
import copy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from tv_param.cli.train.data import TrainingData
from tv_param.models import AdaptiveAlphaPredictor, AlphaPredictor
from tv_param.training import refine
from tv_param.training.tensorboard import RefinementLogger

BATCH_PIXELS = 1 << 15


def check_refinement(args: argparse.Namespace) -> None:
    if args.refine_steps < 0:
        raise ValueError(f"--refine-steps must not be negative, not {args.refine_steps}")
    if args.width:
        if args.model != "adaptive" or not args.refine_steps:
            raise ValueError("--width needs --model adaptive and --refine-steps")
        with torch.device("meta"):
            AdaptiveAlphaPredictor(args.width, args.rounds)


def refine_stage(
    args: argparse.Namespace, data: TrainingData, fitted: AlphaPredictor, run: Path
) -> AlphaPredictor:
    """A refined copy of ``fitted``, or a model with learned features that starts from it."""
    torch.manual_seed(args.seed)
    predictor = copy.deepcopy(fitted)
    if args.width:
        predictor = AdaptiveAlphaPredictor(args.width, args.rounds).to(fitted.A)
    size = max(1, BATCH_PIXELS // data.crops.patch_size**2)

    def draw(step: int) -> tuple[Tensor, Tensor]:
        indices = np.random.default_rng([args.seed, step]).integers(len(data.crops), size=size)
        noisy, clean = data.crops.batch(indices)
        return (noisy.mT, clean.mT) if step % 2 else (noisy, clean)

    bar = tqdm(desc="Refining", total=args.refine_steps, unit="step", mininterval=0.5)
    with bar, RefinementLogger(run / "refinement") as log:

        def show(step: int, loss: float, alpha: Tensor) -> None:
            bar.update(step + 1 - bar.n)
            log(step, loss, alpha)

        refine(
            predictor,
            draw,
            args.refine_steps,
            teacher=fitted if args.width else None,
            callback=show,
            checkpoint_dir=run / "checkpoints",
            checkpoint_every=args.checkpoint_every,
            resume=args.resume,
        )
    return predictor
