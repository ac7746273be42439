"""Images that cannot be read. They are reported, where other unknown files are passed over."""

import re
from typing import NamedTuple

_PICTURES = (
    *(".avif", ".exr", ".gif", ".heic", ".heif", ".jp2", ".jxl", ".pbm", ".pgm", ".ppm", ".tga"),
    *(".dm3", ".dm4", ".oib", ".oif", ".oir", ".vsi", ".zvi", ".mrxs"),
)
_CAMERA_RAW = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".raf", ".rw2")


class _Scientific(NamedTuple):
    name: str
    endings: tuple[str, ...]
    signature: bytes
    module: str
    arguments: str  # of ``denoise``


_ITK = "SimpleITK", "SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))"
_SCIENTIFIC = (
    _Scientific(
        name="CZI",
        endings=(".czi",),
        signature=rb"ZISRAWFILE",
        module="bioio",
        arguments='bioio.BioImage(path).data, axes="TCZYX"',
    ),
    _Scientific(
        name="ND2",
        endings=(".nd2",),
        signature=rb"\xda\xce\xbe\n",
        module="bioio",
        arguments='bioio.BioImage(path).data, axes="TCZYX"',
    ),
    _Scientific(
        name="LIF",
        endings=(".lif",),
        signature=rb"p\0\0\0.{4}\*",
        module="bioio",
        arguments='bioio.BioImage(path).data, axes="TCZYX"',
    ),
    _Scientific(
        name="HDF5",
        endings=(".h5", ".hdf5", ".ims"),
        signature=rb"\x89HDF\r\n",
        module="h5py",
        arguments="h5py.File(path)[dataset][()]",
    ),
    _Scientific("NRRD", (".nrrd", ".nhdr"), rb"NRRD000", *_ITK),
    _Scientific("MetaImage", (".mha", ".mhd"), rb"ObjectType = Image", *_ITK),
    _Scientific(
        name="Analyze, two-file NIfTI and MGH",
        endings=(".mgh", ".mgz"),
        signature=rb"\x5c\x01\0\0|\0\0\x01\x5c|.{4}ni2\0",
        module="nibabel",
        arguments="nibabel.load(path).get_fdata()",
    ),
)


def named_as_foreign(name: str) -> str | None:
    """The ending of a file name, if it is that of a picture format which is not read."""
    return next((end for end in _PICTURES + _CAMERA_RAW if name.lower().endswith(end)), None)


def advice(start: bytes, name: str) -> str | None:
    """If a file is of a scientific format that is not read, how to denoise it all the same."""
    for known in _SCIENTIFIC:
        if re.match(known.signature, start, re.DOTALL) or name.lower().endswith(known.endings):
            return (
                f"{known.name} files are not supported; in Python: import {known.module}, "
                f"tv_param; clean = tv_param.denoise({known.arguments})"
            )
    return None
