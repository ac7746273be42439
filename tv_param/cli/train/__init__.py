"""Learn the TV weight from a folder of images."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from tv_param.cli.options import add_device_argument, add_limit_arguments, add_source_arguments


class _Given(argparse.Action):
    """Stores a flag and notes that it was given, so that it can override a settings file."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, values: Any, *_: Any
    ) -> None:
        setattr(args, self.dest, True if self.nargs == 0 else values)
        args.given = args.given | {self.dest}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags: dict[str, argparse.Action] = {}

    def noted(**options: Any) -> argparse.Action:
        return flags.setdefault(options["dest"], _Given(**options))

    parser.register("action", None, noted)
    parser.register("action", "store_true", partial(noted, nargs=0, default=False))
    parser.set_defaults(flags=flags, given=frozenset())
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="take the settings from this file, such as the settings.toml of an earlier run; "
        "flags override it (default: none)",
    )
    parser.add_argument(
        "--model",
        choices=("quadratic", "constant", "adaptive", "auto"),
        default="quadratic",
        help="the paper's one α a patch, a single α, one α a pixel, or a general model for real "
        "noise, which takes hours (default: that of --init, or %(default)s)",
    )
    parser.add_argument(
        "--init",
        metavar="NAME|FILE",
        help="start from a shipped model such as auto, a model file or a folder that training "
        "wrote; the result is no worse on the held-out images (default: a new model)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the model, its metrics and the TensorBoard events; earlier runs stay "
        "in numbered subfolders (default: runs/MODEL)",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="carry on the latest run in --out from its last checkpoint, with its own settings; "
        "a lower --tol takes a finished run further (default: a new run)",
    )
    add_device_argument(parser)
    _add_data_arguments(parser)
    _add_method_arguments(parser)
    _add_refinement_arguments(parser)
    _add_scale_arguments(parser)
    add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.train.command import train

    train(args)
    return 0


def _add_data_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("patches").add_argument
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="folder or zip archive of clean images (default: the bundled cartoons)",
    )
    add(
        "--noisy",
        type=Path,
        metavar="DIR",
        help="noisy versions of those images, under the same names (default: add Gaussian noise)",
    )
    add(
        "--both-noisy",
        action="store_true",
        help="--data and --noisy are two noisy captures of the same scenes (default: --data is "
        "clean)",
    )
    add(
        "--sigma",
        type=float,
        nargs="+",
        metavar="S",
        help="standard deviation of the added noise, where white is 1, or LOW HIGH for a range "
        "(default: 0.05, scaled to floating-point images on another scale)",
    )
    add(
        "--noise",
        choices=("white", "photon", "camera", "filtered", "streaks", "speckle", "mixed"),
        default="white",
        help="kind of the added noise (default: %(default)s)",
    )
    add("--colour", action="store_true", help="read the images as RGB (default: as grey)")
    add(
        "--volume",
        action="store_true",
        help="read each stack of pages as a volume, and fit 3-D TV (default: page by page)",
    )
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="STEP",
        help="distances between any pages, the rows and the columns (default: the ratios in the "
        "volumes' files, or else even)",
    )
    add(
        "--anisotropic",
        action="store_true",
        help="penalise the differences along each axis by themselves (default: isotropic TV)",
    )
    add(
        "--patch-size",
        type=int,
        metavar="N",
        help="side of a patch, in pixels (default: 16; 48 for the adaptive model and 128 for auto; "
        "in volumes 24, or 6 for the quadratic model)",
    )
    add(
        "--stride",
        type=int,
        metavar="N",
        help="pixels between neighbouring patches (default: the patch size)",
    )
    add("--flips", action="store_true", help="add each patch's three mirror images (default: off)")
    add(
        "--max-patches",
        type=int,
        metavar="N",
        help="train on a random subset of patches (default: all; 500 for the adaptive model, or "
        "1000 on the gap; 64 for auto or 21 in colour)",
    )
    add(
        "--validation",
        type=float,
        metavar="FRACTION",
        help="share of the images to hold out (default: 0.2, but at most 100 images)",
    )
    add("--seed", type=int, default=0, help="chooses the noise and the subsets (default: 0)")
    add_source_arguments(parser)


def _add_method_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("optimisation").add_argument
    add(
        "--objective",
        choices=("gap", "error"),
        help="the paper's bound on the error, or rounds of it that lower the error itself "
        "(default: error for the adaptive model, --init and --both-noisy, and otherwise gap)",
    )
    add(
        "--method",
        choices=("corrective", "paper"),
        default="corrective",
        help="HPGCG with corrective steps, or the paper's Algorithm 2 (default: %(default)s)",
    )
    add(
        "--line-search",
        action="store_true",
        help="with --method paper, take exact steps (default: the published step size)",
    )
    add(
        "--lam",
        type=float,
        help="weight λ of the proximal term (default: 50 for the paper's model and patches, "
        "scaled for others)",
    )
    add(
        "--tol",
        type=float,
        help="stop at this residual D (default: 1e-4 for the paper's patches and noise, scaled "
        "for others)",
    )
    add(
        "--max-iter",
        type=int,
        metavar="N",
        help="most iterations (default: 200, or 100000 with --method paper; five times that for "
        "all rounds of --objective error)",
    )
    add(
        "--penalty",
        type=float,
        help="weight of trace(A) in the objective (default: 0, or chosen by validation when the "
        "patches are few)",
    )


def _add_refinement_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("second stage").add_argument
    add(
        "--refine-steps",
        type=int,
        default=0,
        metavar="N",
        help="then take this many gradient steps on the true error (default: 0, or 30000 for a new "
        "auto model)",
    )
    add(
        "--meter-steps",
        type=int,
        default=0,
        metavar="N",
        help="steps that train the auto model's noise meter before that (default: 24000)",
    )
    add(
        "--volume-steps",
        type=int,
        default=0,
        metavar="N",
        help="steps that then teach the auto model to read across slices (default: 6000)",
    )
    add(
        "--width",
        type=int,
        default=0,
        metavar="N",
        help="learn the adaptive model's features in that stage, with a network of this many "
        "channels (default: 0, which keeps the fixed features)",
    )
    add(
        "--rounds",
        type=int,
        default=2,
        metavar="N",
        help="depth of that network, in rounds (default: %(default)s)",
    )


def _add_scale_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("large runs").add_argument
    add(
        "--memory-budget",
        type=float,
        metavar="GB",
        help="gigabytes that each process may use for patches; the rest goes to files "
        "(default: 80%% of the available memory)",
    )
    add("--scratch", type=Path, metavar="DIR", help="folder for those files (default: in --out)")
    add(
        "--checkpoint-every",
        type=float,
        default=300,
        metavar="SECONDS",
        help="time between checkpoints; 0 saves every iteration (default: %(default)s)",
    )
    add(
        "--timeout",
        type=float,
        default=600,
        metavar="SECONDS",
        help="under torchrun, how long to wait for another process (default: %(default)s)",
    )
