"""The file formats: how each is recognised, and the functions that read and write it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import PurePath
from typing import IO, Any

from tv_param.files.formats import dicom, fits, jpeg, mrc, nifti, npy, ome_zarr, pillow, png, tiff
from tv_param.files.formats.request import Request
from tv_param.files.formats.streams import deflating, inflating
from tv_param.files.page import Page
from tv_param.files.picture import Picture

GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """A file format. ``signature`` is a regular expression for the first bytes of a file.

    For a gzipped file, those are ``GZIP`` and then the first bytes of its content. A format
    that ``is_folder`` is read and written at a path, and the others through an open file.
    """

    name: str
    endings: tuple[str, ...]
    signature: bytes
    read: Callable[[Any, Request], Picture]
    write: Callable[[Any, Picture], None]
    depths: tuple[int, ...] | None = None  # None: any type of number, and any number of pages
    opacity: bool = True
    inks: bool = False
    profile: bool = True
    longest_side: int = 2**31 - 1
    grey: bool = True  # False: grey is stored as RGB
    exif_bytes: float = 0
    highest_dpi: float = math.inf
    mixed: bool = False  # pages of different sizes and types
    mask: bool = False  # of missing data
    table: bool = False  # of colours, by which values are shown
    declares: Callable[[Page], bool] = lambda page: False  # that page's no-data value
    axes: bool = False  # their names and spacing
    obstacle: Callable[[Picture], str | None] | None = None  # what else it cannot hold
    restate: Callable[[Picture], Picture] = lambda picture: picture  # before it is written
    sidecars: bool = True  # whether other programs look for them
    is_folder: bool = False
    is_image: Callable[[IO[bytes]], bool] = lambda stream: True  # if it can hold other things
    needs: tuple[str, str] | None = None  # a module, and the extra that installs it

    def check_installed(self) -> None:
        if self.needs and find_spec(self.needs[0]) is None:
            module, extra = self.needs
            raise ValueError(f'{self.name} needs {module}: pip install "tv-param[{extra}]"')


def _and_gzipped(plain: Format, *endings: str) -> tuple[Format, Format]:
    return plain, replace(
        plain,
        endings=endings,
        signature=GZIP + plain.signature,
        read=inflating(plain.read),
        write=deflating(plain.write),
    )


_TIFF = Format(
    name="TIFF",
    endings=(".tif", ".tiff"),
    signature=rb"II[*+]\0|MM\0[*+]",
    read=tiff.read,
    write=tiff.write,
    inks=True,
    mixed=True,
    mask=True,
    table=True,
    declares=lambda page: True,
    axes=True,
)
#: What the formats of measurements have no place for.
_BARE: dict[str, Any] = {"profile": False, "highest_dpi": 0, "sidecars": False}
OME_ZARR = Format(
    name=ome_zarr.NAME,
    endings=(".zarr",),
    signature=rb"(?!)",
    read=ome_zarr.read,
    write=ome_zarr.write,
    mixed=True,
    axes=True,
    obstacle=ome_zarr.obstacle,
    is_folder=True,
    needs=("zarr", "zarr"),
    **_BARE,
)
FORMATS = (
    # First, since its preamble may be the start of any other format.
    Format(
        name=dicom.NAME,
        endings=(".dcm", ".dicom"),
        signature=dicom.SIGNATURE,
        read=dicom.read,
        write=dicom.write,
        declares=lambda page: True,
        axes=True,
        obstacle=dicom.obstacle,
        is_image=dicom.is_image,
        needs=("pydicom", "dicom"),
        **_BARE,
    ),
    Format(
        name="PNG",
        endings=(".png",),
        signature=rb"\x89PNG\r\n\x1a\n",
        read=png.read,
        write=png.write,
        depths=(1, 8, 16),
        declares=png.has_colour_key,
        exif_bytes=math.inf,
    ),
    Format(
        name="JPEG",
        endings=(".jpg", ".jpeg", ".jpe", ".jfif"),
        signature=rb"\xff\xd8\xff",
        read=jpeg.read,
        write=jpeg.write,
        depths=(8,),
        opacity=False,
        inks=True,
        mask=True,
        longest_side=65_500,
        exif_bytes=65_533,
        highest_dpi=65_535,
    ),
    _TIFF,
    replace(_TIFF, endings=(".ome.tif", ".ome.tiff"), restate=tiff.as_ome),
    Format(
        name="BMP",
        endings=(".bmp",),
        signature=rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        read=pillow.read_bmp,
        write=pillow.write_bmp,
        depths=(1, 8),
        profile=False,
    ),
    Format(
        name="WebP",
        endings=(".webp",),
        signature=rb"RIFF.{4}WEBP",
        read=pillow.read_webp,
        write=pillow.write_webp,
        depths=(8,),
        longest_side=16_383,
        grey=False,
        exif_bytes=math.inf,
        highest_dpi=0,
    ),
    Format(
        name="NumPy",
        endings=(".npy",),
        signature=rb"\x93NUMPY",
        read=npy.read,
        write=npy.write,
        **_BARE,
    ),
    *_and_gzipped(
        Format(
            name=fits.NAME,
            endings=(".fits", ".fit", ".fts"),
            signature=fits.SIGNATURE,
            read=fits.read,
            write=fits.write,
            mixed=True,
            declares=lambda page: True,
            obstacle=fits.obstacle,
            needs=("astropy", "fits"),
            **_BARE,
        ),
        ".fits.gz",
    ),
    *_and_gzipped(
        Format(
            name=nifti.NAME,
            endings=(".nii",),
            signature=nifti.SIGNATURE,
            read=nifti.read,
            write=nifti.write,
            axes=True,
            obstacle=nifti.obstacle,
            **_BARE,
        ),
        ".nii.gz",
    ),
    *_and_gzipped(
        Format(
            name=mrc.NAME,
            endings=(".mrc", ".mrcs"),
            signature=mrc.SIGNATURE,
            read=mrc.read,
            write=mrc.write,
            axes=True,
            obstacle=mrc.obstacle,
            needs=("mrcfile", "mrc"),
            **_BARE,
        ),
        ".mrc.gz",
        ".map.gz",
    ),
    OME_ZARR,
)
NAMES = ", ".join(sorted({known.name for known in FORMATS}, key=str.lower))


def format_named(name: str | PurePath) -> Format | None:
    """Return the format that a file name's ending stands for, if any. Special cases come last."""
    lower = PurePath(name).name.lower()
    return next((known for known in reversed(FORMATS) if lower.endswith(known.endings)), None)
