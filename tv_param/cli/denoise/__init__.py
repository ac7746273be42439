"""Denoise image files and folders."""

import argparse
import math
from fractions import Fraction

from tv_param.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Intensities run from 0 to 1 in files of integers, and are the stored numbers in files "
        "of floats. They may be written as fractions, such as 25/255."
    )
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="PNG, JPEG, TIFF, BMP, WebP, NIfTI or .npy files, folders of them, or patterns",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        help="a file, whose ending chooses the format, or a folder (required)",
    )
    weight = parser.add_mutually_exclusive_group()
    weight.add_argument(
        "--model",
        metavar="NAME|FILE",
        help="auto, photo, cartoon, quadratic, the earlier auto-1 and auto-2, or a trained "
        "model's file (default: auto)",
    )
    weight.add_argument(
        "--alpha",
        type=intensity,
        metavar="A",
        help="one TV weight for all pixels, as an intensity (default: the model predicts it)",
    )
    parser.add_argument(
        "--strength",
        type=intensity,
        default=1.0,
        metavar="S",
        help="multiplies the weight: above 1 is smoother, below 1 keeps more grain (default: 1)",
    )
    known = parser.add_mutually_exclusive_group()
    known.add_argument(
        "--noise",
        metavar="FILE",
        help="a profile of the instrument's noise, from tv-param profile (default: the noise of "
        "each page is measured)",
    )
    known.add_argument(
        "--sigma",
        type=intensity,
        metavar="S",
        help="standard deviation of white noise, as an intensity (default: the noise of each page "
        "is measured)",
    )
    parser.add_argument(
        "--joint",
        type=str.upper,
        metavar="AXES",
        help="denoise the frames along these axes together: T for a movie, which may be numbered "
        "files, or C for the bands of a cube (default: each by itself)",
    )
    options.add_sensor_arguments(parser)
    parser.add_argument(
        "--despike",
        action="store_true",
        help="fill in isolated outliers, such as cosmic rays (default: they are content)",
    )
    parser.add_argument(
        "--no-check",
        dest="check",
        action="store_false",
        help="remove all that the model takes for noise (default: what does not look like noise is "
        "left as it was)",
    )
    parser.add_argument(
        "--float",
        action="store_true",
        help="write floats on the input's scale, to TIFF, NIfTI or .npy (default: its type)",
    )
    parser.add_argument(
        "--alpha-map",
        metavar="PATH",
        help="also save the weight of each pixel, to a file or, for several images, a folder "
        "(default: not saved)",
    )
    parser.add_argument(
        "--report",
        metavar="FILE.html",
        help="also save a page that shows what was removed, and says whether any of it was real "
        "(default: not saved)",
    )
    layout = parser.add_mutually_exclusive_group()
    layout.add_argument(
        "--volume",
        action="store_true",
        help="solve the pages along depth as one 3-D image, for each channel and time (default: "
        "page by page)",
    )
    layout.add_argument(
        "--decorrelate",
        action="store_true",
        help="denoise brightness and colour differences apart, under any model (default: "
        "auto does so where it helps, and the others couple the channels)",
    )
    parser.add_argument(
        "--spacing",
        type=step,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="distances between pages, rows and columns; only their ratios count (default: the "
        "file's, or else even)",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files that exist (default: keep them and report it)",
    )
    parser.add_argument(
        "--tol",
        type=intensity,
        default=1e-3,
        help="bound on the RMS distance from the exact solution, as a share of the image's "
        "range, or of 32 times the weight if that is less (default: %(default)s)",
    )
    parser.add_argument(
        "--max-iter",
        type=int,
        default=50_000,
        metavar="N",
        help="most iterations for one solve (default: %(default)s)",
    )
    options.add_bits_argument(parser)
    options.add_device_argument(parser)
    options.add_limit_arguments(parser)


def intensity(text: str) -> float:
    """Parse a decimal or a fraction that is finite and not negative."""
    try:
        value = float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number, not negative; got {text!r}")
    return value


def step(text: str) -> float:
    """Parse a distance."""
    if not (value := intensity(text)):
        raise argparse.ArgumentTypeError(f"must be more than zero; got {text!r}")
    return value


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.denoise.files import denoise_files

    return denoise_files(args)
