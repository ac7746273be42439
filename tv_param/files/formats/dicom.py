"""DICOM, through pydicom. A page is a frame as it is stored, and a result is a derived image."""

import copy
import hashlib
import io
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import UNNAMED, Picture, Stack, with_loose_pages

NAME = "DICOM"
SIGNATURE = rb".{128}DICM"
_PREAMBLE, _META_GROUP, _TEXT_LENGTH = 128, 2, 1024
_LONGEST_HEADER, _FIRST_PIXEL_TAG = 64 << 20, 0x7FE00008
_PIXELS = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
#: These describe the old pixels, or sign them.
_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "IconImageSequence"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "DigitalSignaturesSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "MACParametersSequence"),
)
#: Slices within so many millimetres lie in one place. Gaps within this share are even.
_SAME_PLACE, _EVEN = 0.01, 0.05


class _Frame(NamedTuple):
    depth: float | None  # along the normal of its plane, in millimetres
    order: float  # among the frames of that depth
    facing: tuple[float, ...]
    scaling: tuple[float, float]


class _Header(NamedTuple):
    dataset: Any
    frames: list[_Frame]


def _dataset(stream: Any, pixel_bytes: int = 0) -> Any:
    """The header, and the pixels too if it is known how many bytes they take."""
    import pydicom
    from pydicom.filereader import read_dataset

    stream.seek(_PREAMBLE + 4)
    meta = read_dataset(stream, False, True, stop_when=lambda tag, *_: tag.group != _META_GROUP)
    # pydicom inflates a whole file, of any size, even for its header.
    if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
        most = pixel_bytes + _LONGEST_HEADER
        inflated = io.BytesIO(zlib.decompressobj(-15).decompress(stream.read(2 * most), most))
        if not pixel_bytes:
            header = read_dataset(
                inflated, False, True, stop_when=lambda tag, *_: tag >= _FIRST_PIXEL_TAG
            )
            header.file_meta = pydicom.dataset.FileMetaDataset(meta)
            return header
        if inflated.seek(0, 2) == most or stream.read(1):
            raise ValueError("the file is damaged: it inflates to far more than its image")
    stream.seek(0)
    return pydicom.dcmread(stream, stop_before_pixels=not pixel_bytes)


def is_image(stream: IO[bytes]) -> bool:
    """False for an index, a report and the like. Damage is left for ``read`` to name."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        dataset = _dataset(stream)
        return "Rows" in dataset or "Image" in dataset.file_meta.MediaStorageSOPClassUID.name
    return True


def read(stream: IO[bytes], request: Request) -> Picture:
    with warnings.catch_warnings(action="ignore"):  # of every value that bends the standard
        dataset = _dataset(stream)
        if "Rows" not in dataset:
            raise ValueError("the file is damaged: it gives no size of its image")
        count, pixels = int(dataset.get("NumberOfFrames") or 1), dataset.Rows * dataset.Columns
        size = count * pixels * dataset.SamplesPerPixel * -(-dataset.BitsAllocated // 8)
        request.limits.check(pixels=pixels, pages=count, size=max(size, stream.seek(0, 2)))
        dataset = _dataset(stream, size)
        picture = Picture(_pages(dataset, request), extras=["the DICOM header"])
        if len(picture.pages) != count:
            raise ValueError(f"the file is damaged: it has {len(picture.pages)} of {count} frames")
        picture.header = _Header(dataset, [_frame(dataset, number) for number in range(count)])
        _arrange(picture, picture.header)
    for keyword in set(_PIXELS) & set(dataset.dir()):
        dataset[keyword].value = b""
    if dataset.file_meta.TransferSyntaxUID.is_compressed:
        picture.dropped.append("its compression")
    return picture


def _pages(dataset: Any, request: Request) -> list[Page]:
    from pydicom.pixels import get_decoder, pixel_array

    syntax = dataset.file_meta.TransferSyntaxUID
    if not any(keyword in dataset for keyword in _PIXELS):
        raise ValueError("the file is truncated")
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        raise ValueError("its values index a palette; save it as grey or RGB")
    if not (decoder := get_decoder(syntax)).is_available:
        needs = "; or ".join(decoder.missing_dependencies)
        raise ValueError(f"pydicom needs a plug-in for {syntax.name}: {needs}")
    try:
        frames = pixel_array(dataset)
    except RuntimeError as error:
        raise ValueError(f"its {syntax.name} is damaged or unsupported: {error}") from error
    pages = []
    for values in frames.reshape(-1, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel):
        page = Page.from_samples(values.astype(values.dtype.newbyteorder("=")))
        if values.dtype.kind != "f":
            bits = dataset.BitsStored - (values.dtype.kind == "i")
            page.significant_bits = bits if 2**bits - 1 < page.white else None
        if ends := _padding(dataset, page.pixels.dtype):
            page.no_data = ends[0]
            if len(ends) > 1:
                page.add_gaps((min(ends) <= page.pixels) & (page.pixels <= max(ends)))
        if dataset.get("Modality") == "SEG" or dataset.BitsAllocated == 1:
            page.labels = "it is a segmentation"
        pages.append(page.kept(request.scratch))
    return pages


def _padding(dataset: Any, dtype: np.dtype) -> list[float]:
    """The value that marks no data, and the other end of a range. Some files mistake its sign."""
    kind = {"f4": "Float", "f8": "DoubleFloat"}.get(dtype.str[1:], "")
    ends = (dataset.get(f"{kind}PixelPadding{name}") for name in ("Value", "RangeLimit"))
    return [np.array(end).astype(dtype).item() for end in ends if end is not None]


def _value(dataset: Any, frame: int, group: str, keyword: str) -> Any:
    """An enhanced file has it in a group, for one frame or for all."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]:
        for item in groups.get(group, []):
            if keyword in item:
                return item.get(keyword)
    return dataset.get(keyword)


def _frame(dataset: Any, number: int) -> _Frame:
    facing = _value(dataset, number, "PlaneOrientationSequence", "ImageOrientationPatient") or ()
    corner = _value(dataset, number, "PlanePositionSequence", "ImagePositionPatient")
    slope, intercept = (
        _value(dataset, number, "PixelValueTransformationSequence", f"Rescale{name}")
        for name in ("Slope", "Intercept")
    )
    depth = np.cross(facing[:3], facing[3:]) @ np.array(corner) if facing and corner else None
    if depth is not None and number and (offsets := dataset.get("GridFrameOffsetVector")):
        depth += offsets[number] - offsets[0]
    return _Frame(
        depth=depth,
        order=float(dataset.get("InstanceNumber") or 0),
        facing=tuple(round(float(x), 3) for x in facing),
        scaling=(float(slope or 1), float(intercept or 0)),
    )


def _arrange(picture: Picture, header: _Header) -> None:
    """Give a picture the stacks and the scaling of its frames."""
    dataset, frames = header
    steps = _value(dataset, 0, "PixelMeasuresSequence", "PixelSpacing") or ()
    spacing = dict(zip("YX", map(float, steps), strict=False))
    index = np.argsort([frame.order for frame in frames], kind="stable")
    axes, depths = "T" if "FrameTime" in dataset else UNNAMED, [frames[k].depth for k in index]
    obstacle = None
    if None not in depths:
        rising = np.sort(np.array(depths))
        places = rising[np.diff(rising, prepend=-np.inf) > _SAME_PLACE]
        place_of = np.searchsorted(places, np.array(depths), "right") - 1
        if np.ptp(np.bincount(place_of)):
            obstacle = "some places have more frames than others"
        else:
            axes = "TZ" if len(places) > 1 else axes + "Z"
            index = index[np.argsort(place_of, kind="stable")].reshape(len(places), -1).T
        if len(gaps := np.diff(places)):
            spacing["Z"] = float(np.median(gaps))
            if np.ptp(gaps) > _EVEN * spacing["Z"]:
                picture.remarks.append(
                    f"its slices lie {gaps.min():g} to {gaps.max():g} mm apart, and are taken to "
                    f"lie {spacing['Z']:g} mm apart"
                )
    if len({frame.facing for frame in frames}) > 1:
        obstacle = "they face different ways"
    if len({frame.scaling for frame in frames}) > 1:
        obstacle = "their scalings differ"
        picture.extras.append("the scaling of each frame")
    elif frames[0].scaling != (1, 0):
        picture.scaling = frames[0].scaling
    if obstacle:
        picture.remarks.append(f"its frames are denoised one by one, as {obstacle}")
        picture.stacks = with_loose_pages([], len(frames))
    else:
        picture.stacks = [Stack(axes, index, spacing, "mm")]


def series_of(path: Path) -> object:
    """Equal for the files of one folder that are the slices or moments of one scan."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception), path.open("rb") as stream:
        dataset = _dataset(stream)
        if int(dataset.get("NumberOfFrames") or 1) == 1 and dataset.SeriesInstanceUID:
            # A series may hold a localiser, or images of both magnitude and phase.
            kind = _frame(dataset, 0).facing, str(dataset.get("ImageType"))
            return path.parent, dataset.SeriesInstanceUID, dataset.Rows, dataset.Columns, kind
    return path  # Reading it will name any damage.


def as_series(pictures: Sequence[Picture]) -> Picture:
    """One picture that shares their pages, in their order in space."""
    pages = [page for picture in pictures for page in picture.pages]
    series = replace(pictures[0], pages=pages, remarks=[], extras=[])
    frames = [frame for picture in pictures for frame in picture.header.frames]
    with warnings.catch_warnings(action="ignore"):
        _arrange(series, _Header(series.header.dataset, frames))
    return series


def obstacle(picture: Picture) -> str | None:
    if not isinstance(picture.header, _Header):
        return "an image that did not come as DICOM"
    is_float = picture.pages[0].pixels.dtype.kind == "f"
    return "floats" if is_float and "PixelData" in picture.header.dataset else None


def write(stream: IO[bytes], picture: Picture) -> None:
    from pydicom import dcmwrite, uid

    with warnings.catch_warnings(action="ignore"):
        dataset = copy.deepcopy(picture.header.dataset)
        meta, first = dataset.file_meta, picture.pages[0]
        if meta.TransferSyntaxUID.is_compressed:
            meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        order: Literal["<", ">"] = "<" if meta.TransferSyntaxUID.is_little_endian else ">"
        content = b"".join(_stored(page, order) for page in in_turn(picture.pages))
        keyword = next(keyword for keyword in _PIXELS if keyword in dataset)
        kind = dataset[keyword].VR if keyword != "PixelData" else "OW"
        dataset.add_new(keyword, "OB" if first.pixels.itemsize == 1 else kind, content)
        if first.colours == "rgb":
            dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
        _derive(dataset, picture.made_by or "tv-param", hashlib.sha256(content).hexdigest())
        meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
        dataset.preamble = bytes(_PREAMBLE)  # It may be the header of a TIFF of the old pixels.
        dcmwrite(stream, dataset)


def _stored(page: Page, order: Literal["<", ">"]) -> bytes:
    values = page.samples()
    if page.significant_bits and values.dtype.kind == "i":  # Sharpening may leave the range.
        values = values.clip(-page.unit - 1, None)
    return values.astype(values.dtype.newbyteorder(order)).tobytes()


def _derive(dataset: Any, made_by: str, digest: str) -> None:
    """The new UIDs follow from the old ones and the settings, so that a rerun joins its series."""
    from pydicom import Dataset, uid

    source = Dataset()
    source.ReferencedSOPClassUID = dataset.get("SOPClassUID", "")
    source.ReferencedSOPInstanceUID = instance = dataset.get("SOPInstanceUID", "")
    dataset.SourceImageSequence = [source]
    series = dataset.get("SeriesInstanceUID") or instance
    dataset.SeriesInstanceUID = uid.generate_uid(entropy_srcs=[series, made_by])
    dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[instance, made_by, digest])
    earlier = filter(None, [dataset.get("DerivationDescription"), made_by])
    dataset.DerivationDescription = "; ".join(earlier)[-_TEXT_LENGTH:]
    if "ImageType" not in dataset:
        dataset.ImageType = ["DERIVED", "SECONDARY"]
    for element in dataset.iterall():
        if element.keyword in ("ImageType", "FrameType"):
            rest = list(element.value)[1:] if element.VM > 1 else ["SECONDARY"]
            element.value = ["DERIVED", *rest]
    for keyword in _STALE:
        dataset.pop(keyword, None)
