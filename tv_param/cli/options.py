"""Flags that several subcommands share."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tv_param.cli.messages import report
from tv_param.limits import DEFAULT_LIMITS, Limits

if TYPE_CHECKING:
    import torch


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("limits, checked before a file is decoded")
    for unit, kind, meaning in (
        ("megapixels", float, "largest page"),
        ("pages", int, "longest file"),
        ("gigabytes", float, "largest decoded file or unpacked archive"),
    ):
        group.add_argument(
            f"--max-{unit}",
            type=kind,
            default=getattr(DEFAULT_LIMITS, unit),
            metavar="N",
            help=f"{meaning}, in {unit} (default: %(default)s)",
        )


def limits_from(args: argparse.Namespace) -> Limits:
    return Limits(
        megapixels=args.max_megapixels, pages=args.max_pages, gigabytes=args.max_gigabytes
    )


def add_bits_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bits",
        type=int,
        choices=range(9, 17),
        metavar="N",
        help="bits in use in 16-bit files: with 12, the value 4095 is white (default: 16)",
    )


def add_sensor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mosaic",
        metavar="PATTERN",
        help="the image is a sensor's undemosaiced 2×2 mosaic, such as RGGB (default: it is not)",
    )
    add_nodata_argument(parser)


def add_nodata_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nodata",
        type=float,
        metavar="V",
        help="this stored value marks missing data (default: only what the file declares)",
    )


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --reduce, --invert and --bits, the keywords of ``load_images``."""
    parser.add_argument(
        "--reduce",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="divide the sides of each image by this factor, down to multiples of 16 pixels; "
        "the paper uses 2.3 (default: 1, which keeps the size)",
    )
    parser.add_argument(
        "--invert",
        action="store_true",
        help="swap black and white, as the paper does (default: off)",
    )
    add_bits_argument(parser)


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", help="cpu, cuda or cuda:N (default: cuda if there is a GPU, else cpu)"
    )
    parser.add_argument(
        "--backend",
        choices=("auto", "numba", "triton", "torch"),
        help="the kernels: numba on a CPU, triton on a GPU, or the slower torch on either "
        "(default: TV_PARAM_BACKEND, or else auto, the fastest that works)",
    )


@contextmanager
def using_backend(name: str | None) -> Iterator[None]:
    """None leaves the process's choice as it is."""
    if name is None:
        yield
        return
    from tv_param.rof.backends import set_backend

    previous = set_backend(name)
    try:
        yield
    finally:
        set_backend(previous)


def device_from(args: argparse.Namespace) -> "torch.device":
    import torch

    from tv_param.host import needs_host
    from tv_param.rof.backends import FUSED

    kind = {backend: kind for kind, backend in FUSED.items()}.get(args.backend)
    name = args.device or kind or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is not None and needs_host(device):
        report(f"{name} has no float64, so the work is done on the CPU")
        device = torch.device("cpu")
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"unknown device {name!r}; use cpu, cuda or cuda:N")
    if kind not in (None, device.type):
        raise ValueError(f"--backend {args.backend} runs on {kind}, not on {name}")
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError("CUDA was asked for, but it is not available; use --device cpu")
        if (device.index or 0) >= (count := torch.cuda.device_count()):
            raise ValueError(f"{name} was asked for, but there are only {count} CUDA devices")
    return device
