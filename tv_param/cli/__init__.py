"""The ``tv-param`` command.

Each subcommand is a package with ``add_arguments(parser)`` and ``run(args)``, and the first line
of its docstring is its summary. They import torch and NumPy only inside functions, so that help
is immediate.
"""

import argparse
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from tv_param import __version__
from tv_param.cli.messages import any_encoding, explain, report
from tv_param.cli.options import using_backend

_COMMANDS = (
    "train",
    "denoise",
    "deconvolve",
    "profile",
    "evaluate",
    "check",
)
_INTERRUPTED = 130
#: argparse takes these for flags, unless a space comes first.
_NUMBER = re.compile(r"-([\d.]+e[-+]?\d+|inf)", re.IGNORECASE)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command and all its subcommands."""
    parser = argparse.ArgumentParser(
        prog="tv-param", description="Total-variation denoising with a learned weight."
    )
    parser.add_argument("--version", action="version", version=f"tv-param {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name in _COMMANDS:
        module = import_module(f"tv_param.cli.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


@any_encoding()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Bad input gives one line, not a traceback."""
    words = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args([f" {x}" if _NUMBER.fullmatch(x) else x for x in words])
    try:
        with using_backend(args.backend):
            return args.run(args)
    except (ValueError, OSError, MemoryError) as error:
        report(f"error: {explain(error)}")
        return 1
    except KeyboardInterrupt:
        report("interrupted")
        return _INTERRUPTED
