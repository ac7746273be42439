"""Denoise image files and folders."""

import argparse

from tv_param.cli import options
from tv_param.cli.denoise import flags
from tv_param.cli.denoise.flags import intensity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_paths(parser)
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
    flags.add_strength(parser)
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
    flags.add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    from tv_param.cli.denoise.files import process_files
    from tv_param.denoising.denoiser import TileDenoiser

    denoiser = TileDenoiser(
        model=args.model or "auto",
        sigma=args.sigma,
        alpha=args.alpha,
        strength=args.strength,
        tol=args.tol,
        max_iter=args.max_iter,
        noise=args.noise,
        mosaic=args.mosaic,
        nodata=args.nodata,
        despike=args.despike,
        decorrelate=args.decorrelate,
        check=args.check,
        device=options.device_from(args),
    )
    return process_files(args, denoiser, default_model="auto")
