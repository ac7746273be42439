"""What the formats share whose pixels lie bare behind a header."""

import gzip
from collections.abc import Callable, Iterator
from typing import IO, cast

import numpy as np

from tv_param.files.formats.request import Request
from tv_param.files.picture import Picture

Read = Callable[[IO[bytes], Request], Picture]
Write = Callable[[IO[bytes], Picture], None]


def exactly(stream: IO[bytes], size: int) -> bytes:
    if len(content := stream.read(size)) < size:
        raise ValueError("the file is truncated")
    return content


def planes(stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Each ``(H, W, 1)`` page of an array in turn, in this machine's byte order."""
    *lead, height, width = shape
    for _ in np.ndindex(*lead):
        values = np.frombuffer(exactly(stream, height * width * dtype.itemsize), dtype)
        yield values.astype(dtype.newbyteorder("=")).reshape(height, width, 1)


def grey_obstacle(picture: Picture, dtypes: tuple[str, ...]) -> str | None:
    """What keeps a picture from being grey pages of one of these types."""
    for page in picture.pages:
        if page.pixels.shape[2] > 1 or page.opacity is not None:
            return "several samples a pixel"
        if page.pixels.dtype not in dtypes:
            return f"values of type {page.pixels.dtype}"
    return None


def inflating(read: Read) -> Read:
    def read_gzipped(stream: IO[bytes], request: Request) -> Picture:
        with gzip.GzipFile(fileobj=stream, mode="rb") as inflated:
            return read(cast(IO[bytes], inflated), request)

    return read_gzipped


def deflating(write: Write) -> Write:
    def write_gzipped(stream: IO[bytes], picture: Picture) -> None:
        with gzip.GzipFile("", "wb", 1, stream, mtime=0) as deflated:
            write(cast(IO[bytes], deflated), picture)

    return write_gzipped
