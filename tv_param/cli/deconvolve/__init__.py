"""Remove a known blur from image files and folders."""

import argparse

from tv_param.cli import options
from tv_param.cli.denoise import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_paths(parser)
    parser.add_argument(
        "--psf",
        required=True,
        metavar="FILE|WIDTH",
        help="an image of the point spread function, or a Gaussian's standard deviation in pixels; "
        "write 3,1.5,1.5 for one along each axis (required)",
    )
    weight = parser.add_mutually_exclusive_group()
    weight.add_argument(
        "--model",
        metavar="NAME|FILE",
        help="predicts a map of weights, which is used if the data favour it; none chooses a "
        "constant (default: the model for reconstruction)",
    )
    weight.add_argument(
        "--alpha",
        type=flags.intensity,
        metavar="A",
        help="one TV weight for all pixels, as an intensity (default: it is chosen)",
    )
    flags.add_strength(parser)
    parser.add_argument(
        "--sigma",
        type=flags.intensity,
        metavar="S",
        help="standard deviation of white noise, as an intensity (default: the noise of each page "
        "is measured, and may grow with its brightness)",
    )
    parser.add_argument(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the result's least and greatest stored value; HIGH may be inf (default: it is not "
        "negative, unless the input clearly is)",
    )
    options.add_nodata_argument(parser)
    parser.add_argument(
        "--volume",
        action="store_true",
        help="solve the pages as one 3-D image, under a 3-D psf (default: page by page)",
    )
    parser.add_argument(
        "--tol",
        type=flags.intensity,
        default=1e-3,
        help="the largest residual, as a share of the image's contrast (default: %(default)s)",
    )
    parser.add_argument(
        "--max-iter",
        type=int,
        default=1000,
        metavar="N",
        help="most steps for one solve (default: %(default)s)",
    )
    flags.add_file_options(parser)
    parser.set_defaults(joint=None)


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.deconvolve.command import deconvolve_files

    return deconvolve_files(args)
