"""Compile and test the kernels on this machine, time them, and describe it for a bug report."""

import argparse

from tv_param.cli.options import add_device_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_device_argument(parser)
    parser.add_argument(
        "--size",
        type=int,
        default=512,
        metavar="N",
        help="side of the image that is timed, in pixels (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.check.command import check

    return check(args)
