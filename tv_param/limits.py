"""Bounds on what an image file or an archive may ask for, checked before it is decoded."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Limits:
    """The largest input that is read.

    Attributes:
        megapixels: Millions of pixels in one page.
        pages: Pages in one file.
        gigabytes: Decoded size of one file, and unpacked size of one archive.

    Example:
        >>> Limits(megapixels=1000).pages
        10000
    """

    megapixels: float = 250
    pages: int = 10_000
    gigabytes: float = 8

    def __post_init__(self) -> None:
        for field in fields(self):
            if not (value := getattr(self, field.name)) > 0:
                raise ValueError(f"the limit on {field.name} must be positive, not {value}")

    def check(self, *, pixels: int = 0, pages: int = 0, size: int = 0, context: str = "") -> None:
        """Raise ValueError if a count of pixels, of pages or of bytes is over its limit."""
        for unit, amount in (
            ("megapixels", pixels / 1e6),
            ("pages", pages),
            ("gigabytes", size / 1e9),
        ):
            if amount > (limit := getattr(self, unit)):
                raise ValueError(
                    f"{context}{amount:.6g} {unit} is over the limit of {limit:g}; "
                    f"--max-{unit} raises it"
                )


DEFAULT_LIMITS = Limits()
