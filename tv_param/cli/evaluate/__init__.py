"""Repeat the paper's experiments for any model and images."""

import argparse
from pathlib import Path

from tv_param.cli.options import add_device_argument, add_limit_arguments, add_source_arguments


class DefaultNumber(float):
    """A default, which can be told from the same number on the command line."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        action="append",
        metavar="NAME|FILE",
        help="quadratic, cartoon, photo, auto, a model file or a folder that training wrote; "
        "repeat it to compare several (default: quadratic and cartoon)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/evaluation"),
        metavar="DIR",
        help="folder for the table and the figures, which replace earlier ones "
        "(default: %(default)s)",
    )
    add_device_argument(parser)
    add = parser.add_argument_group("patches").add_argument
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="folder or zip archive of clean test images (default: the bundled test cartoons)",
    )
    add(
        "--train-data",
        type=Path,
        metavar="DIR",
        help="clean images to learn the constant from (default: the training part of the bundled "
        "cartoons or of the paper's archive, or else the images of --data)",
    )
    add(
        "--patches",
        type=_count_or_all,
        default=200,
        metavar="N|all",
        help="number of test patches, drawn at random (default: %(default)s, as in the paper)",
    )
    add(
        "--patch-size",
        type=int,
        metavar="N",
        help="side of a patch, in pixels (default: the quadratic model's, or 16)",
    )
    add(
        "--sigma",
        type=float,
        default=DefaultNumber(0.05),
        metavar="S",
        help="standard deviation of the added noise, where white is 1 (default: what the models "
        "were trained with, or %(default)s)",
    )
    add("--seed", type=int, default=0, help="chooses the patches, images and noise (default: 0)")
    add_source_arguments(parser)
    add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.evaluate.command import evaluate

    evaluate(args)
    return 0


def _count_or_all(text: str) -> int | None:
    if text == "all":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a positive whole number or 'all', not {text!r}")
    return int(text)
