"""The file formats: how each is recognised, and the functions that read and write it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath
from typing import IO

from tv_param.files.formats import npy, pillow, png, tiff
from tv_param.files.page import Page
from tv_param.limits import Limits


@dataclass(frozen=True)
class Format:
    """A file format. ``signature`` is a regular expression for the first bytes of a file."""

    name: str
    endings: tuple[str, ...]
    signature: bytes
    read: Callable[[IO[bytes], Limits], list[Page]]
    write: Callable[[IO[bytes], list[Page]], None]
    depths: tuple[int, ...] | None = None  # None: any type of number, and any number of pages
    opacity: bool = True
    inks: bool = False
    profile: bool = True
    longest_side: int = 2**31 - 1


FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG\r\n\x1a\n", png.read, png.write, depths=(1, 8, 16)),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        pillow.read_jpeg,
        pillow.write_jpeg,
        depths=(8,),
        opacity=False,
        inks=True,
        longest_side=65_500,
    ),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, inks=True),
    Format(
        "BMP",
        (".bmp",),
        rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        pillow.read_bmp,
        pillow.write_bmp,
        depths=(1, 8),
        profile=False,
    ),
    Format(
        "WebP",
        (".webp",),
        rb"RIFF.{4}WEBP",
        pillow.read_webp,
        pillow.write_webp,
        depths=(8,),
        longest_side=16_383,
    ),
    Format("NumPy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, profile=False),
)
NAMES = ", ".join(known.name for known in FORMATS)

# Images that cannot be read. They are reported, where other unknown files are passed over.
FOREIGN_ENDINGS = (
    *(".avif", ".exr", ".gif", ".heic", ".heif", ".jp2", ".jxl", ".pbm", ".pgm", ".ppm", ".tga"),
    *(".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".raf", ".rw2"),
)


def format_named(name: str | PurePath) -> Format | None:
    """Return the format that a file name's ending stands for, if any."""
    ending = PurePath(name).suffix.lower()
    return next((known for known in FORMATS if ending in known.endings), None)
