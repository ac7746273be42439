"""OME-Zarr, through zarr. The finest level of each image is read, and the others are made again.

Arrays go chunk by chunk between the folder and the scratch space. All else in the folder, such as
labels and tables, is copied.
"""

import itertools
import math
import os
import re
import shutil
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.formats.tiff.ome import TYPES
from tv_param.files.page import Page, quantise
from tv_param.files.picture import UNNAMED, Picture, Stack, in_one_unit
from tv_param.files.scratch import release

NAME = "OME-Zarr"
_MARKS = "zarr.json", ".zarray", ".zgroup"
_UNITS = {
    **{"angstrom": "Å", "nanometer": "nm", "micrometer": "µm", "millimeter": "mm"},
    **{"centimeter": "cm", "meter": "m", "inch": "in"},
}
_AXES = {"time": "T", "channel": "C", "space": "Z"}
_PLAIN = (
    "Zarr folders without OME's metadata are not supported; in Python, for each array in it: "
    "import dask.array, tv_param; tv_param.denoise(dask.array.from_zarr(path)).to_zarr(new_path)"
)


class _Image(NamedTuple):
    levels: list[Any]  # zarr's arrays, the finest first
    scales: list[np.ndarray]  # each one's steps along its axes
    pages: np.ndarray  # the page at each position before Y and X


class _Header(NamedTuple):
    folder: Path
    images: list[_Image]


def is_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in _MARKS)


def read(folder: Path, request: Request) -> Picture:
    import zarr

    header = _Header(folder, [])
    picture = Picture([], header=header, extras=["the OME-Zarr metadata, labels and pyramid"])
    picture.stacks, size = [], 0
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the hierarchy
        root = zarr.open(folder, mode="r")
        if isinstance(root, zarr.Array):
            raise ValueError(_PLAIN)
        root = zarr.open_group(folder, mode="r", use_consolidated=False)
        found = list(_multiscales(root))
    if not found:
        raise ValueError(_PLAIN)
    for group, multiscale in found:
        datasets = multiscale["datasets"]
        levels = [group[dataset["path"]] for dataset in datasets]
        _check(levels, request)
        *lead, height, width = levels[0].shape
        first, count, size = len(picture.pages), math.prod(lead), size + levels[0].nbytes
        request.limits.check(pixels=height * width, pages=first + count, size=size)
        index = np.arange(first, first + count).reshape(lead)
        scales = [math.prod(_scales(x), start=np.ones(len(lead) + 2)) for x in datasets]
        header.images.append(_Image(levels=levels, scales=scales, pages=index))
        picture.stacks.append(_stack(multiscale, index))
        values = request.scratch.zeros(levels[0].shape, levels[0].dtype.newbyteorder("="))
        for box in _boxes(levels[0].shape, levels[0].chunks):
            values[box] = levels[0][box]
            release(values[box])
        labels = "its metadata says so" if "image-label" in _attributes(group) else None
        picture.pages += [Page(x, labels=labels) for x in values.reshape(-1, height, width, 1)]
    return picture


def _attributes(group: Any) -> dict[str, Any]:
    """From version 0.5 on, OME's have a key of their own."""
    return group.attrs.get("ome") or dict(group.attrs)


def _multiscales(group: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """A plate or a converted file has its images in groups further down."""
    if own := _attributes(group).get("multiscales"):
        if len(own) > 1:
            raise ValueError("it has several pyramids for one image, which is not supported")
        yield group, own[0]
    else:
        for name, child in sorted(group.groups(), key=lambda x: x[0]):
            if name != "labels":
                yield from _multiscales(child)


def _check(levels: list[Any], request: Request) -> None:
    for finer, level in zip([levels[0], *levels], levels, strict=False):
        if level.dtype.kind not in "uif":
            raise ValueError(f"it holds values of type {level.dtype}, not real numbers")
        if any("pickle" in repr(x).lower() for x in (*level.filters, *level.compressors)):
            raise ValueError("its chunks are pickled, and reading them could run any code")
        sizes = zip(level.shape, finer.shape, strict=False)
        if not 2 <= level.ndim == finer.ndim or not all(0 < own <= other for own, other in sizes):
            raise ValueError("it is damaged: its levels are not ever smaller images")
        request.limits.check(size=math.prod(level.shards or level.chunks) * level.dtype.itemsize)


def _scales(owner: dict[str, Any]) -> Iterator[np.ndarray]:
    """From version 0.6 on, they may be steps of a sequence."""
    for change in owner.get("coordinateTransformations") or ():
        steps = change.get("transformations", [change])
        yield from (np.array(step["scale"], float) for step in steps if "scale" in step)


def _axes(multiscale: dict[str, Any]) -> list[Any] | None:
    """From version 0.6 on, they belong to the coordinate system that the levels are placed in."""
    for system in multiscale.get("coordinateSystems", ()):
        output = multiscale["datasets"][0]["coordinateTransformations"][0]["output"]
        if system["name"] == (output["name"] if isinstance(output, dict) else output):
            return system["axes"]
    return multiscale.get("axes")


def _stack(multiscale: dict[str, Any], index: np.ndarray) -> Stack:
    """Before version 0.4 the axes are only letters, and before 0.3 they are always these five."""
    listed = _axes(multiscale) or "tczyx"[-index.ndim - 2 :]
    axes = [x if isinstance(x, dict) else {"name": x} for x in listed]
    letters = [x["name"].upper() for x in axes]
    if len(axes) != index.ndim + 2 or any(
        axis.get("type", "space") != "space" or letter in ("T", "C")
        for axis, letter in zip(axes[-2:], letters[-2:], strict=True)
    ):
        raise ValueError("its axes do not fit its array, or do not end with two of space")
    names = [
        _AXES.get(axis.get("type", ""), letter if letter in ("T", "C", "Z") else UNNAMED)
        for axis, letter in zip(axes[:-2], letters, strict=False)
    ]
    # With several coordinate systems, the image's own transformations lead to other axes.
    shared = () if "coordinateSystems" in multiscale else _scales(multiscale)
    scales = [*_scales(multiscale["datasets"][0]), *shared]
    steps = {
        name: (float(math.prod(own)), _UNITS.get(axis.get("unit", ""), axis.get("unit", "")))
        for name, axis, *own in zip([*names, "Y", "X"], axes, *scales, strict=True)
        if name in "ZYX" and own
    }
    return Stack("".join(names), index, *in_one_unit(dict(reversed(steps.items()))))


def _boxes(shape: Sequence[int], chunk: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    spans = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, chunk, strict=True)
    )
    return itertools.product(*spans)


def obstacle(picture: Picture) -> str | None:
    return None if isinstance(picture.header, _Header) else "an image that did not come as OME-Zarr"


def write(folder: Path, picture: Picture) -> None:
    import zarr

    source, images = picture.header
    remade = {source / level.path for image in images for level in image.levels}
    copy_folder(source, folder, remade)
    with warnings.catch_warnings(action="ignore"):  # of codecs and metadata beyond the standard
        for image in images:
            dtype = picture.pages[image.pages.flat[0]].pixels.dtype
            levels = [_like(level, folder, dtype) for level in image.levels]
            for box in _boxes(levels[0].shape, levels[0].shards or levels[0].chunks):
                levels[0][box] = _gathered(picture, image.pages[box[:-2]], box[-2:])
            for k, (finer, level) in enumerate(itertools.pairwise(levels)):
                sizes = zip(finer.shape, level.shape, *image.scales[k : k + 2], strict=True)
                edges = [_edges(*along) for along in sizes]
                for box in _boxes(level.shape, level.shards or level.chunks):
                    level[box] = _means(finer, edges, box)
            _retype(folder / "OME" / "METADATA.ome.xml", image.levels[0].dtype, dtype)
        root = zarr.open_group(folder, mode="r+")
        was_consolidated = root.metadata.consolidated_metadata is not None
        if picture.made_by:
            root = zarr.open_group(folder, mode="r+", use_consolidated=False)
            root.attrs["tv-param"] = picture.made_by
        if was_consolidated:
            zarr.consolidate_metadata(folder)


def _retype(path: Path, old: np.dtype, new: np.dtype) -> None:
    """A converted file has OME-XML too, which names the type of each image."""
    if old.name != new.name and old.name in TYPES and path.is_file():
        own, other = (f' Type="{TYPES[dtype.name]}"'.encode() for dtype in (old, new))

        def restated(tag: re.Match[bytes]) -> bytes:
            return re.sub(rb'\sSignificantBits="\d+"', b"", tag[0].replace(own, other))

        path.write_bytes(re.sub(rb"<(\w+:)?Pixels\s[^>]*", restated, path.read_bytes()))


def copy_folder(source: Path, target: Path, without: Collection[Path] = ()) -> None:
    """Without the permissions, since an input is often read-only."""
    target.mkdir()
    for path in source.iterdir():
        if path in without:
            continue
        if path.is_dir():
            copy_folder(path, target / path.name, without)
        else:
            shutil.copyfile(path, target / path.name)


def _like(old: Any, folder: Path, dtype: np.dtype) -> Any:
    """An empty array with the same layout. Filters and compressors may be tied to the type."""
    import zarr

    meta, options = old.metadata, {"compressors": old.compressors, "filters": old.filters}
    if old.dtype.name != dtype.name:
        options = {}
    if meta.zarr_format == 2:
        options["chunk_key_encoding"] = {"name": "v2", "separator": meta.dimension_separator}
    else:
        options["chunk_key_encoding"] = meta.chunk_key_encoding
        options["dimension_names"] = meta.dimension_names
    return zarr.create_array(
        folder / old.path,
        shape=old.shape,
        dtype=dtype,
        chunks=old.chunks,
        shards=old.shards,
        fill_value=old.fill_value,
        zarr_format=meta.zarr_format,
        attributes=dict(old.attrs),
        **options,
    )


def _gathered(picture: Picture, numbers: np.ndarray, area: tuple[slice, ...]) -> np.ndarray:
    parts = [picture.pages[number].pixels[*area, 0] for number in numbers.flat]
    values = np.stack(parts)
    for part in parts:
        release(part)
    return values.reshape(*numbers.shape, *values.shape[1:])


def _edges(whole: int, size: int, fine: float, coarse: float) -> np.ndarray:
    """Where the values of a coarser level start and end along an axis of the finer one.

    The levels' scales say so, if their sizes agree. Writers differ on a remainder: they drop it,
    give it a value, or stretch the level over it.
    """
    stated = float(coarse) / float(fine) if fine else 0
    choices = stated, round(whole / size), whole / size
    factor = next(x for x in choices if x >= 1 and (size - 1) * x < whole < (size + 1) * x)
    return (np.arange(size + 1.0) * factor).round(6).clip(0, whole)


def _means(finer: Any, edges: list[np.ndarray], box: tuple[slice, ...]) -> np.ndarray:
    """A box of a coarser level, whose every value is the mean over the area that it covers."""
    edges = [x[span.start : span.stop + 1] for x, span in zip(edges, box, strict=True)]
    values = finer[tuple(slice(int(x[0]), math.ceil(x[-1])) for x in edges)]
    for axis, own in enumerate(edges):
        values, (share, cell) = np.moveaxis(values, axis, -1), np.modf(own - int(own[0]))
        cell = cell.astype(int)
        sums = np.add.reduceat(values[..., : cell[-1]], cell[:-1], -1, np.float64)
        # An edge within a value gives that share of it to the side before.
        shared = np.where(share > 0, values.take(cell, -1, mode="clip"), 0) * share
        with np.errstate(invalid="ignore"):
            values = np.moveaxis((sums + np.diff(shared)) / np.diff(own), -1, axis)
    return quantise(values, finer.dtype)
