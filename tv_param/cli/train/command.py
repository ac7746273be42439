"""Carry out the train command: read the flags and the images, run, and save."""

import argparse
import json
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from tv_param.cli.messages import say, warnings_as_lines
from tv_param.cli.options import device_from, limits_from
from tv_param.cli.train import config
from tv_param.cli.train.console import Console, summarise
from tv_param.cli.train.launch import joined
from tv_param.cli.train.output import METRICS, MODEL, latest_run, publish, run_folder
from tv_param.data import cartoons, load_images
from tv_param.models import save_predictor
from tv_param.models.recipe import PAPER_NOISE
from tv_param.training import RunSettings, train_model
from tv_param.training.group import Group


def train(args: argparse.Namespace) -> None:
    _apply_files(args)
    settings = _settings(args)
    args.model = settings.model
    recorded = config.as_text(args, args.flags)
    load = partial(
        load_images,
        split="train",
        reduce=args.reduce,
        invert=args.invert,
        bits=args.bits,
        limits=limits_from(args),
        colour=settings.reads_colour,
        volumes=args.volume,
    )
    labels = {
        "--sigma": None if args.noisy else sorted(set(args.sigma or [PAPER_NOISE])),
        "--stride": args.stride or settings.side,
        **{f"--{name}": vars(args)[name] for name in ("flips", "seed", "reduce", "invert", "bits")},
    }
    with ExitStack() as membership:
        device = membership.enter_context(joined(device_from(args), args.timeout))
        group = Group(device)
        with group.together("read the images"), warnings_as_lines(shown=group.rank == 0):
            images, noisy = load(args.data or cartoons("train")), args.noisy and load(args.noisy)
        console = Console(
            settings, args.resume, device, group, leave=membership.close, recorded=recorded
        )
        with warnings_as_lines(shown=group.rank == 0):
            trained = train_model(
                images,
                settings,
                noisy=noisy,
                device=device,
                folder=args.out or Path("runs", settings.model),
                resume=args.resume,
                labels=labels,
                monitor=console,
            )
    if trained is not None:
        model_path = publish(console.run, MODEL, partial(save_predictor, trained.predictor))
        text = json.dumps(trained.metrics, indent=2) + "\n"
        metrics_path = publish(console.run, METRICS, lambda path: path.write_text(text))
        publish(console.run, config.NAME, partial(config.write_text, recorded))
        summarise(trained.metrics)
        say(f"Model:    {model_path}")
        say(f"Metrics:  {metrics_path}")
        say(f"This run: {console.run}")


def _apply_files(args: argparse.Namespace) -> None:
    """The command line overrides ``--config``, which overrides the settings of a resumed run."""

    def apply(path: Path) -> None:
        values = config.read_settings(path, args.flags)
        vars(args).update({name: x for name, x in values.items() if name not in args.given})
        args.given = args.given | values.keys()

    if args.config is not None:
        apply(args.config)
    if args.resume:
        out = args.out or Path("runs", _settings(args).model)
        if (saved := run_folder(out, latest_run(out)) / config.NAME).is_file():
            apply(saved)


def _settings(args: argparse.Namespace) -> RunSettings:
    """Most settings have a flag of their name and form."""
    if args.noisy and not args.data:
        raise ValueError("--noisy needs --data, the folder of the matching clean images")
    if args.volume and not args.data:
        raise ValueError("--volume needs --data, a folder of stacks")
    if args.noisy and args.sigma:
        raise ValueError("--sigma adds noise, and --noisy brings its own; give only one")
    if args.sigma and len(args.sigma) > 2:
        raise ValueError("--sigma takes one value, or LOW HIGH")
    values: dict[str, Any] = vars(args) | {
        "model": args.model if "model" in args.given else "",
        "sigma": args.sigma and (args.sigma[0], args.sigma[-1]),
        "memory_budget": args.memory_budget and args.memory_budget * 1e9,
        "scratch_dir": args.scratch,
        "spatial_dims": 3 if args.volume else None,
        "isotropic": not args.anisotropic,
    }
    return RunSettings(**{field.name: values[field.name] for field in fields(RunSettings)})
