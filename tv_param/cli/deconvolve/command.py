"""The work of ``deconvolve``: read the PSF, and take the files the way of ``denoise``."""

import argparse
from contextlib import suppress
from pathlib import Path

import numpy as np

from tv_param.cli import options
from tv_param.cli.denoise.files import process_files
from tv_param.cli.messages import explain
from tv_param.files.reader import read_picture
from tv_param.limits import Limits
from tv_param.reconstruction.deconvolver import TileDeconvolver
from tv_param.reconstruction.maps import DEFAULT_MODEL


def deconvolve_files(args: argparse.Namespace) -> int:
    deconvolver = TileDeconvolver(
        psf=_read_psf(args.psf, options.limits_from(args)),
        model=None if args.model == "none" else args.model or DEFAULT_MODEL,
        sigma=args.sigma,
        alpha=args.alpha,
        strength=args.strength,
        bounds=args.bounds or "auto",
        tol=args.tol,
        max_iter=args.max_iter,
        nodata=args.nodata,
        device=options.device_from(args),
    )
    return process_files(args, deconvolver, DEFAULT_MODEL)


def _read_psf(text: str, limits: Limits) -> np.ndarray | tuple[float, ...]:
    with suppress(ValueError):
        return tuple(float(word) for word in text.split(","))
    try:
        with Path(text).open("rb") as stream:
            pages = read_picture(stream, text, limits).pages
    except (ValueError, OSError) as error:
        raise ValueError(f"--psf is neither a width nor an image: {explain(error)}") from error
    if len({page.pixels.shape for page in pages}) > 1:
        raise ValueError(f"the pages of the psf {text} differ in size")
    values = np.stack([page.pixels for page in pages])
    if (values != values[..., :1]).any():
        raise ValueError(f"the psf {text} has several channels, and must be grey")
    return values[0, ..., 0] if len(pages) == 1 else values[..., 0]
