"""The flags that ``denoise`` and ``deconvolve`` share."""

import argparse
import math
from fractions import Fraction

from tv_param.cli import options


def add_paths(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Intensities run from 0 to 1 in files of integers, and are the stored numbers in files "
        "of floats. They may be written as fractions, such as 25/255."
    )
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="PNG, JPEG, TIFF, BMP, WebP, NIfTI, .npy, FITS, MRC, DICOM or OME-Zarr images, "
        "folders of them, or patterns",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        help="a file, whose ending chooses the format, or a folder (required)",
    )


def add_strength(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strength",
        type=intensity,
        default=1.0,
        metavar="S",
        help="multiplies the weight: above 1 is smoother, below 1 keeps more grain (default: 1)",
    )


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--float",
        action="store_true",
        help="write floats on the input's scale, to a format that holds them, such as "
        "TIFF (default: its type)",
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
