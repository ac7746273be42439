"""Carry out the evaluate command."""

import argparse
import os
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm

from tv_param.atomic import atomic_write
from tv_param.cli.evaluate import DefaultNumber
from tv_param.cli.messages import report, say, warnings_as_lines
from tv_param.cli.options import device_from, limits_from
from tv_param.data import ImageSet, PatchDataset, cartoons, load_images
from tv_param.evaluation import (
    Table,
    compare,
    denoise_examples,
    plot_examples,
    plot_table,
    save_figure,
)
from tv_param.evaluation.predictions import common_patch_size
from tv_param.models import PRETRAINED, AlphaPredictor
from tv_param.models.files import load_model
from tv_param.simd.deferral import compiling_at_once
from tv_param.text import printable

DEFAULT_MODELS = ("quadratic", "cartoon")
# A model that is this much worse than a constant has probably met other data than it learned.
_SUSPECT_RATIO = 1.2


@compiling_at_once()
def evaluate(args: argparse.Namespace) -> None:
    with warnings_as_lines(shown=True):
        _check_out(args)
        device = device_from(args)
        names = args.model or DEFAULT_MODELS
        models = {printable(name): load_model(name, args.invert).to(device) for name in names}
        _follow_training(args, models)
        size = common_patch_size(models, args.patch_size)
        test, training = _load_images(args)
        skipped = PatchDataset(test, size).skipped
        for name, cause in dict.fromkeys([*skipped, *training.skipped]):
            report(f"skipped {name}: {cause}")
        table = _compare(args, models, test, training, device)
        for line in str(table).splitlines():
            say(line)
        _warn_of_poor_models(table)

        args.out.mkdir(parents=True, exist_ok=True)
        data = {
            "source": printable(args.data or "bundled cartoons"),
            "reduce": args.reduce,
            "invert": args.invert,
            "skipped": [each._asdict() for each in skipped],
        }
        for name, text in (("table.md", str(table)), ("table.json", table.to_json(data=data))):
            with atomic_write(args.out / name) as temporary:
                temporary.write_text(text + "\n", encoding="utf-8")
        save_figure(plot_table(table), args.out / "table.png")
        say(f"Table: {args.out / 'table.md'}, table.json and table.png")
        for number, (name, model) in enumerate(models.items(), 1):
            path = args.out / f"images-{name if name in PRETRAINED else number}.png"
            examples = denoise_examples(model, test, sigma=args.sigma, seed=args.seed)
            save_figure(plot_examples(examples), path)
            say(f"Images, {name}: {path}")


def _check_out(args: argparse.Namespace) -> None:
    """Fail before the work, and keep the figures from replacing test images or becoming some."""
    out: Path = args.out.absolute()
    existing = next(path for path in (out, *out.parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"--out must be a folder, and {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"cannot write to {existing}")
    for source in filter(None, (args.data, args.train_data)):
        place = source.resolve()
        is_picture = place.suffix.lower() == ".png"
        if out.resolve().is_relative_to(place) or (is_picture and place.parent == out.resolve()):
            raise ValueError(
                f"--out would put figures among the images of {source}; choose another"
            )


def _follow_training(args: argparse.Namespace, models: dict[str, AlphaPredictor]) -> None:
    """Take --sigma and --bits from the models' files, unless they are given."""
    records = {name: model.trained_on for name, model in models.items() if model.trained_on}
    sigmas = {float(f"{record.sigma:.6g}") for record in records.values()}
    if isinstance(args.sigma, DefaultNumber):
        args.sigma = sigmas.pop() if len(sigmas) == 1 else float(args.sigma)
    for name, record in records.items():
        if record.noise != "white":
            report(
                f"warning: {name} learned other noise ({record.noise}) than the white added here"
            )
        elif len(sigmas) > 1:
            report(f"warning: {name} learned σ = {record.sigma:.3g}; --sigma is {args.sigma:g}")
    if args.bits is None and len(bits := {record.bits for record in records.values()}) == 1:
        args.bits = bits.pop()


def _load_images(args: argparse.Namespace) -> tuple[ImageSet, ImageSet]:
    load = partial(
        load_images,
        reduce=args.reduce,
        invert=args.invert,
        bits=args.bits,
        limits=limits_from(args),
    )
    test = load(args.data or cartoons("test"), split="test")
    return test, load(args.train_data or args.data or cartoons("train"), split="train")


def _compare(
    args: argparse.Namespace,
    models: dict[str, AlphaPredictor],
    test: ImageSet,
    training: ImageSet,
    device: torch.device,
) -> Table:
    with tqdm(desc="Evaluating", unit=" patches", disable=None, leave=False) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return compare(
            models,
            test,
            training,
            sigma=args.sigma,
            patches=args.patches,
            patch_size=args.patch_size,
            seed=args.seed,
            device=device,
            progress=show,
        )


def _warn_of_poor_models(table: Table) -> None:
    for row in table.rows:
        if row.kind == "model" and row.ratio.value > _SUSPECT_RATIO:
            report(
                f"warning: {row.name} has {row.ratio.value:.2f} times the error of the best "
                "constant; was it trained on such images, with this --sigma and --invert?"
            )
