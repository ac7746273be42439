"""Where images come from: a folder, a zip archive, one file or the bundled cartoons."""

import io
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from tv_param.files.formats.ome_zarr import is_zarr
from tv_param.files.reader import opened
from tv_param.limits import Limits

SPLITS = ("train", "test")
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")


@dataclass(frozen=True)
class Source:
    """A folder, file or zip archive, and the folder within it to read, if not all of it."""

    path: Path
    within: str = ""

    @property
    def is_archive(self) -> bool:
        return self.path.is_file() and self.path.suffix.lower() == ".zip"

    def __str__(self) -> str:
        return str(self.path / self.within)


@dataclass(frozen=True)
class Entry:
    """A file of a source, named by its path from there with forward slashes."""

    name: str
    open: Callable[[], AbstractContextManager[IO[bytes] | Path]]


def cartoons(split: str) -> Source:
    """Return the bundled public-domain drawings: 1,109 for "train" and 281 for "test".

    Example:
        >>> from tv_param.data import load_images
        >>> len(load_images(cartoons("test")))
        281
    """
    _check_split(split)
    return Source(Path(__file__).with_name("cartoons.zip"), split)


def _check_split(split: str) -> None:
    if split not in SPLITS:
        raise ValueError(f'split must be "train" or "test", not {split!r}')


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name.lower() in _CLUTTER


def holds_files(path: Path) -> bool:
    """A Zarr folder is one image, and counts as a file."""
    return os.path.isdir(path) and not is_zarr(path)


def walk(folder: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the visible files under a folder, in order of name, following links but not loops.

    A subfolder that cannot be listed and a broken link are yielded too, so that opening them
    reports the cause.
    """
    if (real := folder.resolve()) in ancestors:
        return
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        if not ancestors:
            raise
        yield folder
        return
    for path in (folder / name for name in names if not _is_clutter(name)):
        if holds_files(path):
            yield from walk(path, (*ancestors, real))
        elif os.path.isfile(path) or is_zarr(path) or not os.path.exists(path):  # pipes block
            yield path


@contextmanager
def open_source(source: Source, limits: Limits, split: str | None) -> Iterator[list[Entry]]:
    """Yield the files of a source, in the same order for a folder and for its archive."""
    path = source.path
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if holds_files(path):
        files = [Entry(f.relative_to(path).as_posix(), partial(opened, f)) for f in walk(path)]
        yield _select(files, source, split)
    elif source.is_archive:
        try:
            archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, NotImplementedError) as error:
            raise ValueError(f"{path} is a damaged zip archive: {error}") from error
        with archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size=size, context=f"{path} is too large unpacked: ")
            yield _select(list(_members(archive)), source, split)
    else:
        yield [Entry(path.name, partial(opened, path))]


def _members(archive: zipfile.ZipFile) -> Iterator[Entry]:
    def unpack(member: zipfile.ZipInfo) -> IO[bytes]:
        try:
            with archive.open(member) as packed:
                # The size given stops a member that is larger than it claims.
                return io.BytesIO(packed.read(member.file_size))
        except Exception as error:  # each compression method has its own errors
            raise ValueError(f"it cannot be unpacked: {error}") from error

    paths = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
    for path in sorted(paths, key=lambda path: path.parts):
        if not paths[path].is_dir() and not any(map(_is_clutter, path.parts)):
            yield Entry(str(path), partial(unpack, paths[path]))


def _select(entries: list[Entry], source: Source, split: str | None) -> list[Entry]:
    prefix = f"{source.within}/" if source.within else ""
    if split is not None:
        _check_split(split)
        prefix = prefix or _paper_prefix(entries, source.path, split)
    return [
        Entry(entry.name.removeprefix(prefix), entry.open)
        for entry in entries
        if entry.name.startswith(prefix)
    ]


def _paper_prefix(entries: list[Entry], root: Path, split: str) -> str:
    """Return the folder that holds a split in the layout of the paper's archive, or ""."""
    root_name = root.resolve().name
    for entry in entries:
        parts = (root_name, *entry.name.split("/"))
        for depth in range(1, len(parts) - 1):
            if parts[depth - 1] == "Cartoon" and parts[depth] in ("train_set", "test_set"):
                return "/".join([*parts[1:depth], f"{split}_set/"])
    return ""
