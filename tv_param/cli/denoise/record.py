"""The version and the settings of a run, as its results and its report name them."""

import argparse
import shlex
from pathlib import Path

from tv_param import __version__

Flags = dict[str, list[str]]

#: The flags that decide the pixels, where the command has them. A switch is named only if it is on.
_VALUES = "alpha", "strength", "sigma", "joint", "mosaic", "nodata", "bits", "tol", "max_iter"
_LISTS = "spacing", "bounds"
_SWITCHES = "despike", "float", "volume", "decorrelate"


def flags_of(args: argparse.Namespace, default_model: str) -> Flags:
    """Each flag's words. A file is named without its folder, which may be private."""
    given = vars(args)
    model = None if args.alpha is not None else args.model or default_model
    paths = {"psf": given.get("psf"), "model": model, "noise": given.get("noise")}
    flags = {name: [Path(path).name] for name, path in paths.items() if path}
    flags |= {name: [str(x)] for name in _VALUES if (x := given.get(name)) is not None}
    flags |= {name: list(map(str, given[name])) for name in _LISTS if given.get(name)}
    flags |= {name: [] for name in _SWITCHES if given.get(name)}
    flags |= {} if given.get("check", True) else {"no_check": []}
    return {f"--{name.replace('_', '-')}": words for name, words in flags.items()}


def made_by(command: str, flags: Flags) -> str:
    """One line of ASCII, which is all that some formats take."""
    words = [word for flag, own in flags.items() for word in (flag, *own)]
    return f"tv-param {__version__} {command} {shlex.join(ascii(x)[1:-1] for x in words)}"
