"""One decoded image, in the same form whatever file it came from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from tv_param.files.scratch import Scratch, copy, release

_STRIP_VALUES = 1 << 20
_ALL = slice(None)
_ARRAYS = "pixels", "opacity", "gaps"
_LARGEST_FLOAT32, _SIX_DIGITS = float(np.finfo(np.float32).max), 1e-5


@dataclass
class Page:
    """An image the right way up, with black as its lowest value and no palette.

    Attributes:
        pixels: (H, W, C) colour values in their stored type; booleans become uint8.
        opacity: (H, W) values of the same type that are not multiplied into the colours, or None.
        bits: The bits that the file gives an integer sample, if fewer than its type has.
        significant_bits: The bits that the colours use, if the user says they are fewer still.
        colours: What the channels mean; "channels" is any number of unrelated measurements.
            Such bands may also follow the three of "rgb".
        profile: The ICC colour profile.
        dpi: Pixels an inch across and down.
        exif: Camera data, without the orientation.
        no_data: The value that the file declares to mark missing data.
        band_no_data: Such values for single channels, from a file beside it. They come first.
        gaps: (H, W, 1 or C) booleans that are True where data is missing whatever its value.
        masked: Whether a result needs a mask for the gaps. It does not if it keeps what marks
            them, such as an opacity or a file beside it.
        table: (3, N) 16-bit colours by which the values are shown.
        labels: How the file shows that the values name classes, if they do.
        hints: Details of the file that only a writer of the same format can use.
    """

    pixels: np.ndarray
    opacity: np.ndarray | None = None
    bits: int | None = None
    significant_bits: int | None = None
    colours: Literal["grey", "rgb", "cmyk", "channels"] = "grey"
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    no_data: float | None = None
    band_no_data: dict[int, float] = field(default_factory=dict)
    gaps: np.ndarray | None = None
    masked: bool = False
    table: np.ndarray | None = None
    labels: str | None = None
    hints: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.pixels.dtype == bool:  # A decoder may store True as 255.
            self.pixels, self.bits = (self.pixels.view(np.uint8) > 0).view(np.uint8), 1

    @classmethod
    def from_samples(cls, samples: np.ndarray, **details: Any) -> "Page":
        """Read (H, W) or (H, W, 1 to 4) samples as grey or RGB, with opacity last if even."""
        samples = np.atleast_3d(samples)
        count = samples.shape[2]
        opacity = samples[..., -1] if count in (2, 4) else None
        if count < 3:
            return cls(samples[..., :1], opacity, **details)
        return cls(samples[..., :3], opacity, colours="rgb", **details)

    @property
    def white(self) -> int:
        """The top of the file's range. Floats and 64-bit integers are taken at face value."""
        dtype = self.pixels.dtype
        if self.bits:
            return 2**self.bits - 1
        return 1 if dtype.kind == "f" or dtype.itemsize == 8 else int(np.iinfo(dtype).max)

    @property
    def unit(self) -> int:
        """The stored colour value that is 1 in computations."""
        return 2**self.significant_bits - 1 if self.significant_bits else self.white

    @property
    def looks_like_twelve_bits(self) -> bool:
        """Whether a page that is read as 16 bits uses no more than 12 of them."""
        return self.unit == 2**16 - 1 and int(self.pixels.max()) < 2**12

    @property
    def layout(self) -> tuple[object, ...]:
        """Equal for pages that can be one array."""
        return self.pixels.shape, self.pixels.dtype, self.bits, self.opacity is None

    @property
    def has_bands(self) -> bool:
        return len(self.channel_groups()) > 1

    def channel_groups(self) -> list[slice]:
        """The channels that are one colour, and then each band by itself."""
        together = {"rgb": 3, "cmyk": 4}.get(self.colours, 1)
        bands = range(together, self.pixels.shape[2])
        return [slice(0, together), *(slice(band, band + 1) for band in bands)]

    def samples(self, rows: slice = _ALL) -> np.ndarray:
        """Return colours and opacity as one contiguous array, (H, W) if there is one channel."""
        pixels = self.pixels[rows]
        joined = pixels if self.opacity is None else np.dstack([pixels, self.opacity[rows]])
        return np.ascontiguousarray(joined[..., 0] if joined.shape[2] == 1 else joined)

    def strips(self) -> Iterator[slice]:
        """Yield ranges of rows, so that arithmetic on a large page needs little memory."""
        height, width, channels = self.pixels.shape
        rows = max(1, _STRIP_VALUES // (width * channels))
        return (slice(top, top + rows) for top in range(0, height, rows))

    def add_gaps(self, gaps: np.ndarray, masked: bool = False) -> None:
        if masked or gaps.any():
            self.masked |= masked
            self.gaps = gaps if self.gaps is None else self.gaps | gaps

    def mark_clear_as_missing(self) -> None:
        """That is what an opacity of 0 means in a map."""
        if self.opacity is not None:
            self.add_gaps(self.opacity[..., None] == 0)

    @property
    def mask(self) -> np.ndarray | None:
        """(H, W) booleans that are True where there is data, if a result needs them."""
        return ~np.asarray(self.gaps.all(2)) if self.masked and self.gaps is not None else None

    def marks(self, channels: slice = _ALL) -> dict[int, float]:
        """The no-data values of those channels that have one, by their places among them."""
        numbers = range(self.pixels.shape[2])[channels]
        values = (self.band_no_data.get(number, self.no_data) for number in numbers)
        return {place: value for place, value in enumerate(values) if value is not None}

    def present(self, area: Sequence[slice] = (_ALL, _ALL), channels: slice = _ALL) -> np.ndarray:
        """(H, W, C) booleans that are False where any of the file's marks says data is missing."""
        pixels = self.pixels[*area, channels]
        present = np.ones(pixels.shape, bool)
        if self.gaps is not None:
            present &= ~np.broadcast_to(self.gaps, self.pixels.shape)[*area, channels]
        for place, value in self.marks(channels).items():
            present[..., place] &= ~equals(pixels[..., place], value)
        for array in self.arrays().values():
            release(array[*area])
        return present

    @property
    def may_lack_data(self) -> bool:
        return self.gaps is not None or bool(self.marks())

    def make_floats(self, scratch: Scratch) -> None:
        """Turn integers into floats of the same numbers."""
        self.masked |= self.opacity is not None  # GDAL takes no opacity of floats for a mask.
        dtype = np.promote_types(self.pixels.dtype, np.float32)
        for name in "pixels", "opacity":
            if (integers := getattr(self, name)) is not None:
                setattr(self, name, scratch.zeros(integers.shape, dtype))
                copy(integers, getattr(self, name))
        self.bits = self.significant_bits = None

    def kept(self, scratch: Scratch) -> "Page":
        """The same page, in a temporary file if memory has had its share."""
        return self._mapped(scratch.keep)

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of its fields that have a value for each pixel."""
        return {name: x for name in _ARRAYS if (x := getattr(self, name)) is not None}

    def _mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Page":
        changed: dict[str, Any] = {name: change(x) for name, x in self.arrays().items()}
        return replace(self, **changed)

    def upright(self, orientation: object) -> "Page":
        """Undo an EXIF or TIFF orientation, without copying."""
        if orientation not in range(2, 9):
            return self
        transposed = orientation in (5, 6, 7, 8)
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1

        def turn(array: np.ndarray) -> np.ndarray:
            return (array.swapaxes(0, 1) if transposed else array)[::down, ::across]

        dpi = self.dpi[::-1] if transposed and self.dpi else self.dpi
        return replace(self._mapped(turn), dpi=dpi)


def in_turn(pages: Iterable[Page]) -> Iterator[Page]:
    """Yield pages, of which only the present one need be in memory."""
    for page in pages:
        yield page
        for array in page.arrays().values():
            release(array)


def equals(values: np.ndarray, no_data: float) -> np.ndarray:
    """Where values are a no-data value, which is rounded to their type as its writer rounded it.

    Programs print the ends of float32's range with as few as six digits.
    """
    if values.dtype == np.float32 and abs(abs(no_data) / _LARGEST_FLOAT32 - 1) < _SIX_DIGITS:
        edge = (1 - _SIX_DIGITS) * _LARGEST_FLOAT32
        return values > edge if no_data > 0 else values < -edge
    with np.errstate(over="ignore"):
        return values == no_data


def quantise(values: np.ndarray, dtype: np.dtype, bits: int | None = None) -> np.ndarray:
    """Convert floats to ``dtype``, rounding and clipping them if that is an integer type."""
    if dtype.kind == "f":
        return values.astype(dtype)
    highest = 2**bits - 1 if bits else np.iinfo(dtype).max
    # The largest 64-bit integers round up as floats, and would then wrap.
    ceiling = highest if highest < 2**53 else np.nextafter(float(highest), 0)
    return np.rint(values, dtype=np.float64).clip(np.iinfo(dtype).min, ceiling).astype(dtype)
