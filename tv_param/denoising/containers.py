"""Other libraries' arrays: the values inside, what their labels say, and the way back.

None of those libraries is imported here. Whoever holds one's object has imported it.
"""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial, reduce
from numbers import Real
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from tv_param.denoising.arrays import is_lazy, white_of
from tv_param.denoising.axes import Axes
from tv_param.files.page import equals, quantise
from tv_param.files.picture import in_one_unit

_LETTERS = {
    name: letter
    for letter, names in {
        "X": "x lon longitude easting col cols column columns width",
        "Y": "y lat latitude northing row rows",
        "Z": "z depth plane slice",
        "C": "c channel channels colour color rgb",
        "S": "s",
        "T": "t time frame frames",
        "B": "band bands wavelength",
    }.items()
    for name in names.split()
}
_UNITS = {
    **dict.fromkeys(("um", "micron", "microns", "micrometer", "micrometre", "μm"), "µm"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("degrees_east", "degrees_north", "degree_east", "degree_north"), "degrees"),
}
#: Coordinates count as even if no step is further than this share from their mean step.
_UNEVENNESS = 0.05
_NO_DATA_KEYS = "_FillValue", "missing_value", "nodata"
_PACKING = "dtype", "scale_factor", "add_offset", "_Unsigned"
#: Pillow's modes whose values are not amounts, and so cannot be averaged.
_NOT_AMOUNTS = "1", "HSV", "LAB"


class Contents(NamedTuple):
    """An image's values, the keywords of ``denoise`` for them, and their way back."""

    values: Any
    options: dict[str, Any]
    restore: Callable[[Any], Any]


def unwrap(image: Any, **options: Any) -> Contents:
    """Reach the NumPy array, tensor or Dask array inside.

    ``options`` come back in their order, with the labels' values in place of None.
    """
    if opener := next((x for module, name, x in _OPENERS if _is(image, module, name)), None):
        values, options, outer = opener(image, options)
        values, options, inner = unwrap(values, **options)
        return Contents(values=values, options=options, restore=lambda result: outer(inner(result)))
    if isinstance(image, np.ndarray) and type(image) not in (
        np.ndarray,
        np.ma.MaskedArray,
        np.memmap,
    ):
        return _open_subclass(image, options)
    if isinstance(image, list | tuple) and any(map(np.ma.isMaskedArray, image)):
        image = np.ma.stack(image)  # np.asarray would drop their masks.
    return Contents(values=image, options=options, restore=lambda result: result)


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _open_subclass(image: Any, options: dict[str, Any]) -> Contents:
    """Such as Astropy's quantities and columns, which hand their unit and mask on to a copy."""

    def restore(result: np.ndarray) -> Any:
        copy = image.astype(result.dtype)
        np.asarray(copy)[...] = np.asarray(result)
        return copy

    values = _masked(np.asarray(image), getattr(image, "mask", None))
    return Contents(
        values=values,
        options=_in_unit(options, getattr(image, "unit", None), image.dtype),
        restore=restore,
    )


def _open_nddata(image: Any, options: dict[str, Any]) -> Contents:
    def restore(result: np.ndarray) -> Any:
        if image.uncertainty is not None:
            warnings.warn("the uncertainty is the noisy image's, so it is left out", stacklevel=4)
        details = {name: getattr(image, name) for name in ("mask", "wcs", "meta", "unit", "psf")}
        if (flags := getattr(image, "flags", None)) is not None:
            details["flags"] = deepcopy(flags)
        return type(image)(np.asarray(result), **details, copy=True)

    return Contents(
        values=_masked(image.data, image.mask),
        options=_in_unit(options, image.unit, image.data.dtype),
        restore=restore,
    )


def _masked(values: np.ndarray, mask: Any) -> np.ndarray:
    return values if mask is None else np.ma.MaskedArray(values, mask)


def _in_unit(options: dict[str, Any], unit: Any, dtype: np.dtype) -> dict[str, Any]:
    """σ, α and the like may be quantities too. They then count in the image's own numbers."""
    whites = {"sigma": white_of(dtype), "alpha": white_of(dtype), "nodata": 1}
    chosen = [x for x in whites if hasattr(options.get(x), "to_value")]
    return options | {x: options[x].to_value(unit or "") / whites[x] for x in chosen}


def _open_pandas(table: Any, options: dict[str, Any]) -> Contents:
    kinds: list[Any] = [getattr(x, "numpy_dtype", x) for x in np.atleast_1d(table.dtypes)]
    if not all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in kinds):
        raise TypeError(
            f"every column must hold numbers, and their types are {set(map(str, kinds))}"
        )
    common, absent = np.result_type(*kinds or [float]), table.isna().to_numpy()
    own = options.get("dtype") is None  # Each column then keeps its type.

    def restore(result: np.ndarray) -> Any:
        values = np.asarray(result).reshape(len(table), -1)
        frame = table.to_frame() if table.ndim == 1 else table
        copy = frame.copy()
        for k, kind in enumerate(kinds):
            column = values[:, k] if not own or kind == common else quantise(values[:, k], kind)
            column = sys.modules["pandas"].Series(
                column, table.index, frame.dtypes.iloc[k] if own else None
            )
            copy.isetitem(k, column.mask(frame.iloc[:, k].isna().to_numpy()).array)
        return copy.iloc[:, 0].rename(table.name) if table.ndim == 1 else copy

    return Contents(
        values=_masked(table.to_numpy(common, na_value=0), absent), options=options, restore=restore
    )


def _open_meta_tensor(image: Any, options: dict[str, Any]) -> Contents:
    return Contents(
        values=image.as_tensor(),
        options=options,
        restore=lambda result: type(image)(result).copy_meta_from(image),
    )


def _open_pillow(image: Any, options: dict[str, Any]) -> Contents:
    """As the command treats a file: a palette becomes RGB, and opacity is copied."""
    if image.mode in _NOT_AMOUNTS:
        raise TypeError(f"an image of mode {image.mode} cannot be denoised; convert it to L or RGB")
    if image.mode in ("P", "PA") or "transparency" in image.info:
        mode = "RGBA" if image.has_transparency_data else "RGB"
        image = image.convert({"L": "LA", "P": mode, "PA": mode, "RGB": mode}.get(image.mode))
    samples = np.asarray(image)
    colours = samples[..., :-1] if image.mode[-1] in "AaX" else samples

    def restore(result: np.ndarray) -> Any:
        if colours is not samples:
            result = np.dstack([result, samples[..., -1]])
        if result.dtype.name != samples.dtype.name:  # Pillow has no mode for another type.
            return result
        copy = image.copy()
        copy.frombytes(np.asarray(result, samples.dtype).tobytes())
        return copy

    if samples.ndim == 3 and options.get("axes") is None and options.get("channel_axis") is None:
        options = options | {"channel_axis": -1}
    clear = image.info.get("transparency")  # 16-bit grey has no mode with opacity.
    return Contents(
        values=_masked(colours, None if clear is None else colours == clear),
        options=options,
        restore=restore,
    )


def _open_xarray(array: Any, options: dict[str, Any]) -> Contents:
    options = {name: _aligned(value, array) for name, value in options.items()}
    if isinstance(options.get("channel_axis"), str):
        options["channel_axis"] = array.get_axis_num(options["channel_axis"])
    if options.get("axes") is None and options.get("channel_axis") is None:
        options |= _named_axes([str(name).lower() for name in array.dims])
    if options.get("joint") in array.dims:
        axis = array.get_axis_num(options["joint"])
        if options.get("channel_axis") in (axis, axis - array.ndim):
            options["joint"] = "C"
        elif options.get("axes"):
            options["joint"] = options["axes"][axis : axis + 1]
    if "spacing" in options and options["spacing"] is None:
        options["spacing"] = _spacing(array, _space(array.dims, options))
    return Contents(
        values=array.data,
        options=_with_marks(array, options),
        restore=partial(_as_xarray, array),
    )


def _as_xarray(like: Any, result: Any) -> Any:
    """How the old type was packed into a file would round a result of another type."""
    array = like.copy(data=result)
    if array.dtype != like.dtype:
        array.encoding = {key: x for key, x in like.encoding.items() if key not in _PACKING}
    return array


def _open_netcdf(variable: Any, options: dict[str, Any]) -> Contents:
    """Only indexing applies its mask."""
    return Contents(values=variable[...], options=options, restore=lambda result: result)


def _with_marks(array: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Add to the mask what the attributes call missing, which may be several values."""
    stated = (x for key in _NO_DATA_KEYS for x in np.ravel(array.attrs.get(key, ())).tolist())
    marks = [float(x) for x in stated if isinstance(x, Real) and math.isfinite(x)]
    if not marks:
        return options
    if options.get("nodata", 0) is None:  # This keeps results from landing on it.
        options = options | {"nodata": marks[0]}
    known = reduce(np.logical_and, (~equals(_plain(array.data), mark) for mark in marks))
    axes = Axes.of(array.shape, options.get("channel_axis"), options.get("axes"))
    return options | {"mask": axes.with_mask(known, options.get("mask"), _plain)}


def _plain(values: Any) -> Any:
    return values if is_lazy(values) else np.asarray(values)


def _aligned(value: Any, array: Any) -> Any:
    """A mask or a map of σ is matched by its dimensions' names, as xarray would."""
    if not _is(value, "xarray", "DataArray"):
        return value
    if value.ndim == 0:  # such as sigma=dark.std()
        return value.compute().data[()]
    _, value = sys.modules["xarray"].align(array, value, join="exact", copy=False)
    return value.broadcast_like(array).transpose(*array.dims).data


def _named_axes(names: list[str]) -> dict[str, Any]:
    known = _LETTERS | ({"height": "Y"} if "width" in names else {})
    letters = [known.get(name, "") for name in names]
    if len(names) == 1 or not any(letters):
        return {}
    if not {"Z", "Y", "X"} & set(letters):
        if "".join(letters) in ("C", "S"):
            return {"channel_axis": letters.index("".join(letters))}
        raise ValueError(
            f'none of the dimensions {names} is known as space; name them, as in axes="TYX"'
        )
    spare = (letter for letter in ascii_uppercase if letter not in _LETTERS.values())
    return {"axes": "".join(letter or next(spare) for letter in letters)}


def _space(dims: Sequence[Any], options: dict[str, Any]) -> list[Any]:
    if axes := options.get("axes"):
        return [
            name for name, letter in zip(dims, str(axes).upper(), strict=False) if letter in "ZYX"
        ]
    channel = options.get("channel_axis")
    return [name for axis, name in enumerate(dims) if channel not in (axis, axis - len(dims))]


def _spacing(array: Any, space: list[Any]) -> list[float] | None:
    long = [name for name in space if array.sizes[name] > 1]
    given = [array.coords[name] for name in long if name in getattr(array, "coords", ())]
    if len(long) < 2 or not given:
        return None
    steps = {}
    for coordinate in given:
        gaps = (
            np.diff(coordinate.values.astype(float))
            if coordinate.dtype.kind in "iuf"
            else np.zeros(1)
        )
        if np.abs(gaps - gaps.mean()).max() < _UNEVENNESS * abs(gaps.mean()):
            unit = str(coordinate.attrs.get("units", coordinate.attrs.get("unit", "")))
            steps[coordinate.name] = abs(float(gaps.mean())), _UNITS.get(unit, unit)
    spacing, _ = in_one_unit(steps)
    if len(spacing) == len(long):
        return [spacing.get(name, min(spacing.values())) for name in space]
    warnings.warn(
        f"the coordinates of {long} are not all evenly spaced numbers in one unit, so the steps "
        "are taken as equal; spacing= sets them",
        stacklevel=5,
    )
    return None


def _refuse_dataset(*_: Any) -> Contents:
    raise TypeError("a Dataset holds several arrays; use dataset.map(denoise), or choose one")


_OPENERS: tuple[tuple[str, str, Callable[[Any, dict[str, Any]], Contents]], ...] = (
    ("xarray", "DataArray", _open_xarray),
    ("xarray", "Variable", _open_xarray),
    ("xarray", "Dataset", _refuse_dataset),
    ("netCDF4", "Variable", _open_netcdf),
    ("pandas", "Series", _open_pandas),
    ("pandas", "DataFrame", _open_pandas),
    ("monai.data", "MetaTensor", _open_meta_tensor),
    ("PIL.Image", "Image", _open_pillow),
    ("astropy.nddata", "NDData", _open_nddata),
)
