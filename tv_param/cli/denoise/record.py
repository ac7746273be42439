"""The version and the settings of a run, as its results and its report name them."""

import argparse
import shlex
from pathlib import Path

from tv_param import __version__

#: The flags that decide the pixels. A switch is named only if it is on.
_VALUES = "alpha", "strength", "sigma", "joint", "mosaic", "nodata", "bits", "tol", "max_iter"
_SWITCHES = "despike", "float", "volume", "decorrelate"


def flags_of(args: argparse.Namespace) -> dict[str, list[str]]:
    """Each flag's words. A file is named without its folder, which may be private."""
    model = None if args.alpha is not None else args.model or "auto"
    flags = {x: [Path(path).name] for x, path in (("model", model), ("noise", args.noise)) if path}
    flags |= {name: [str(x)] for name in _VALUES if (x := getattr(args, name)) is not None}
    flags |= {"spacing": list(map(str, args.spacing))} if args.spacing else {}
    flags |= {name: [] for name in _SWITCHES if getattr(args, name)}
    flags |= {} if args.check else {"no_check": []}
    return {f"--{name.replace('_', '-')}": words for name, words in flags.items()}


def made_by(args: argparse.Namespace) -> str:
    """One line of ASCII, which is all that some formats take."""
    words = [word for flag, own in flags_of(args).items() for word in (flag, *own)]
    return f"tv-param {__version__} denoise {shlex.join(ascii(x)[1:-1] for x in words)}"
