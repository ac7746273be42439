"""Carry out the profile command."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tv_param.atomic import atomic_write
from tv_param.cli import options
from tv_param.cli.messages import report, say, warnings_as_lines
from tv_param.denoising import NoiseProfile
from tv_param.files.page import Page, equals
from tv_param.files.sidecars import read_file


def make_profile(args: argparse.Namespace) -> None:
    if args.output.exists() and any(args.output.samefile(path) for path in args.inputs):
        raise ValueError(f"{args.output} is an input")
    if args.output.exists() and not args.overwrite:
        raise FileExistsError(f"{args.output} exists; --overwrite replaces it")
    frames = [frame for path in args.inputs for frame in _frames(path, args)]
    if len({(frame.shape, frame.dtype) for frame in frames}) > 1:
        raise ValueError("the frames differ in size or type, so they are not repeats")
    with warnings_as_lines(shown=True):
        if len(frames) == 1:
            profile = NoiseProfile.from_flat(frames[0], channel_axis=0, mosaic=args.mosaic)
        else:
            repeats = np.ma.stack(frames)
            profile = NoiseProfile.from_repeats(repeats, channel_axis=1, mosaic=args.mosaic)
    with atomic_write(args.output, replace=args.overwrite) as temporary:
        profile.save(temporary)
    say(f"{'A flat' if len(frames) == 1 else f'{len(frames)} repeats'} -> {args.output}: {profile}")
    if len(frames) == 1 and not np.ptp(profile.sigma, 1).any():
        report("a flat has one brightness; if the noise grows with it, give repeats of a scene")


def _frames(path: Path, args: argparse.Namespace) -> Iterator[np.ma.MaskedArray]:
    """``(C, H, W)``, where the channels are a page's own or else the pages along C."""
    try:
        picture = read_file(path, options.limits_from(args))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for stack in picture.stacks:
        index = stack.index[..., None]
        if "C" in stack.axes:
            index = np.moveaxis(stack.index, stack.axes.index("C"), -1)
        for numbers in index.reshape(-1, index.shape[-1]):
            yield np.ma.concatenate([_cropped(picture.pages[k], args) for k in numbers])


def _cropped(page: Page, args: argparse.Namespace) -> np.ma.MaskedArray:
    rows, columns = page.pixels.shape[:2]
    left, top, width, height = args.region or (0, 0, columns, rows)
    if not (0 <= left < left + width <= columns and 0 <= top < top + height <= rows):
        raise ValueError(f"--region must lie within the frame, {columns} wide and {rows} high")
    if args.mosaic and (left % 2 or top % 2):
        raise ValueError("--region must start at even places, where the mosaic's pattern does")
    area = slice(top, top + height), slice(left, left + width)
    values = np.moveaxis(page.pixels[area], -1, 0)
    hidden = ~np.moveaxis(page.present(area), -1, 0)
    if args.nodata is not None:
        hidden |= equals(values, args.nodata)
    return np.ma.MaskedArray(values, hidden)
