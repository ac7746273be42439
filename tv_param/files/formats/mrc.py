"""MRC and CCP4 maps. mrcfile lays out the header, and a page is a section."""

import math
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.formats.streams import exactly, grey_obstacle, planes
from tv_param.files.page import Page, in_turn
from tv_param.files.picture import MICROMETRES, UNNAMED, Picture, Stack

NAME = "MRC"
SIGNATURE = rb".{208}MAP[ \0][\0\x11D]"
_TYPES = "u1", "i1", "u2", "i2", "f2", "f4"
#: IMOD's stamp, and its flag for signed bytes, lie at this offset in the header.
_IMOD, _IMOD_OFFSET = 1146047817, 152
_LABELS, _LABEL_BYTES = 10, 80


class _Header(NamedTuple):
    fields: Any
    extended: bytes


def read(stream: IO[bytes], request: Request) -> Picture:
    from mrcfile import utils
    from mrcfile.dtypes import HEADER_DTYPE

    content, order = exactly(stream, HEADER_DTYPE.itemsize), "<"
    with suppress(ValueError):  # Older programs leave the stamp empty.
        order = utils.byte_order_from_machine_stamp(
            np.frombuffer(content, HEADER_DTYPE)[0]["machst"]
        )
    fields = _record(content, HEADER_DTYPE.newbyteorder(order))
    dtype, shape = _stored_type(fields), utils.data_shape_from_header(fields)
    if dtype.kind == "c":
        raise ValueError(f"it holds values of type {dtype.name}, not real numbers")
    if min(shape) < 1 or fields.nsymbt < 0:
        raise ValueError(f"the file is damaged: its header gives the shape {shape}")
    size = int(fields.nsymbt) + math.prod(shape) * dtype.itemsize
    request.limits.check(pixels=math.prod(shape[-2:]), pages=math.prod(shape[:-2]), size=size)
    header = _Header(fields, exactly(stream, int(fields.nsymbt)))
    pages = [Page(x).kept(request.scratch) for x in planes(stream, shape, dtype)]
    dropped = ["the bytes after its voxels"] if stream.read(1) else []
    # Space group 0 means a stack of images, but many tomograms have it too.
    axes = {2: "", 3: "Z" if fields.ispg else UNNAMED, 4: "TZ"}[len(shape)]
    stack = Stack(axes, np.arange(len(pages)).reshape(shape[:-2]), _spacing(fields), "Å")
    return Picture(pages, [stack], header=header, extras=["the MRC header"], dropped=dropped)


def _record(content: bytes, dtype: np.dtype) -> Any:
    return np.frombuffer(bytearray(content), dtype).reshape(()).view(np.recarray)


def _stored_type(fields: Any) -> np.dtype:
    from mrcfile import utils

    stamp, flags = np.frombuffer(fields.tobytes(), fields.mode.dtype, 2, _IMOD_OFFSET)
    is_unsigned = fields.mode == 0 and stamp == _IMOD and not flags & 1
    return np.dtype(np.uint8) if is_unsigned else utils.data_dtype_from_header(fields)


def _spacing(fields: Any) -> dict[str, float]:
    """The cell is given along the crystal's axes, which columns, rows and sections may permute."""
    counts = int(fields.mx), int(fields.my), int(fields.mz)
    steps = [x / n if n else 0 for x, n in zip(fields.cella.item(), counts, strict=True)]
    axes = [int(fields.mapc), int(fields.mapr), int(fields.maps)]
    axes = axes if sorted(axes) == [1, 2, 3] else [1, 2, 3]
    return {name: steps[axis - 1] for name, axis in zip("XYZ", axes, strict=True)}


def obstacle(picture: Picture) -> str | None:
    if len(picture.stacks) > 1:
        return f"{len(picture.stacks)} separate images"
    if picture.stacks[0].index.ndim > 1 and picture.stacks[0].axes != "TZ":
        return f"pages along the axes {picture.stacks[0].axes}"
    return grey_obstacle(picture, _TYPES)


def write(stream: IO[bytes], picture: Picture) -> None:
    from mrcfile import utils

    own = picture.header if isinstance(picture.header, _Header) else _new_header(picture)
    fields = _record(own.fields.tobytes(), own.fields.dtype)
    pages = [picture.pages[number] for number in picture.stacks[0].index.flat]
    if _stored_type(fields).name != pages[0].pixels.dtype.name:
        fields.mode = utils.mode_from_dtype(pages[0].pixels.dtype)
    fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(pages)
    # A line has a few labels' length. Those that are there already come first.
    line = (picture.made_by or "").encode()
    for start in range(0, len(line), _LABEL_BYTES):
        if 0 <= fields.nlabl < _LABELS:
            fields.label[fields.nlabl] = line[start : start + _LABEL_BYTES].ljust(_LABEL_BYTES)
            fields.nlabl += 1
    stream.write(fields.tobytes() + own.extended)
    stored = _stored_type(fields)
    for page in in_turn(pages):
        stream.write(page.samples().astype(stored, copy=False).data)


def _statistics(pages: list[Page]) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the standard deviation, by which viewers scale."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = (page.pixels.astype(np.float64) for page in in_turn(pages))
        low, high, mean, variance = np.array(
            [(x.min(), x.max(), x.mean(), x.var()) for x in values]
        ).T
        return low.min(), high.max(), mean.mean(), math.sqrt(variance.mean() + mean.var())


def _new_header(picture: Picture) -> _Header:
    from mrcfile import constants, utils
    from mrcfile.dtypes import HEADER_DTYPE

    (stack,), pixels = picture.stacks, picture.pages[0].pixels
    fields = _record(bytes(HEADER_DTYPE.itemsize), HEADER_DTYPE)
    fields.map, fields.nversion = constants.MAP_ID, 20141
    fields.machst = utils.machine_stamp_from_byte_order("=")
    fields.mapc, fields.mapr, fields.maps, fields.cellb = 1, 2, 3, (90, 90, 90)
    fields.mode = utils.mode_from_dtype(pixels.dtype)
    fields.ispg = {"TZ": constants.VOLUME_STACK_SPACEGROUP, "Z": 1}.get(stack.axes, 0)
    counts = pixels.shape[1], pixels.shape[0], stack.index.shape[-1] if fields.ispg else 1
    fields.nx, fields.ny, fields.nz = *counts[:2], stack.index.size
    fields.mx, fields.my, fields.mz = counts
    scale = MICROMETRES[stack.unit or "Å"] / MICROMETRES["Å"]
    steps = (scale * stack.spacing.get(name, 0) for name in "XYZ")
    fields.cella = tuple(step * count for step, count in zip(steps, counts, strict=True))
    return _Header(fields, b"")
