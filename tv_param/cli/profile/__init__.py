"""Measure an instrument's noise from a flat frame or from repeats, for denoise --noise."""

import argparse
from pathlib import Path

from tv_param.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="one frame without features, or captures of one still scene as files or pages",
    )
    parser.add_argument(
        "-o", "--output", required=True, type=Path, help="the profile's file (required)"
    )
    parser.add_argument(
        "--region",
        type=int,
        nargs=4,
        metavar=("LEFT", "TOP", "WIDTH", "HEIGHT"),
        help="measure only these pixels (default: the whole frame)",
    )
    options.add_sensor_arguments(parser)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a profile that exists (default: keep it)"
    )
    options.add_limit_arguments(parser)
    parser.set_defaults(backend=None)


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.profile.command import make_profile

    make_profile(args)
    return 0
