"""One checkpoint file: a zip archive of JSON and safetensors entries."""

import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from tv_param.atomic import atomic_write

FORMAT = "tv-param checkpoint"
VERSION = 2
MANIFEST, STATE, PARTS = "manifest.json", "state.safetensors", "patches/"


class DamagedCheckpointError(Exception):
    pass


@dataclass(frozen=True)
class Archive:
    path: Path
    manifest: dict[str, Any]
    state: dict[str, Tensor]

    def parts(self) -> Iterator[dict[str, Tensor]]:
        """The per-patch tensors, a chunk at a time."""
        with zipfile.ZipFile(self.path) as archive:
            for name in archive.namelist():
                if name.startswith(PARTS):
                    yield safetensors.torch.load(archive.read(name))


def write_archive(
    path: Path,
    manifest: dict[str, Any],
    state: dict[str, Tensor],
    parts: Iterable[dict[str, Tensor]],
) -> None:
    def encode(tensors: dict[str, Tensor]) -> bytes:
        return safetensors.torch.save({name: t.cpu().contiguous() for name, t in tensors.items()})

    try:
        with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr(STATE, encode(state))
            for number, part in enumerate(parts):
                archive.writestr(f"{PARTS}{number:06}.safetensors", encode(part))
            # The count shows up a damaged directory, which has no checksum.
            header = {"format": FORMAT, "version": VERSION, "entries": len(archive.namelist())}
            archive.writestr(MANIFEST, json.dumps(header | manifest, indent=1))
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write the checkpoint {path}: {error.strerror or error}; "
            "earlier checkpoints are intact",
        ) from error


def version_of(path: Path) -> int | None:
    """Without checking the rest. None for a damaged file, which ``read_archive`` will name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(MANIFEST))["version"]
    except (zipfile.BadZipFile, OSError, EOFError, KeyError, RuntimeError, TypeError, ValueError):
        return None


def saved_settings(folder: Path) -> dict[str, Any] | None:
    """Those of any sound checkpoint in the folder."""
    for path in folder.glob("*.zip"):
        with suppress(DamagedCheckpointError):
            return dict(read_archive(path).manifest["settings"])
    return None


def read_archive(path: Path) -> Archive:
    """Check every entry's CRC, and read all but the parts."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                raise DamagedCheckpointError("it has compressed entries")
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] != FORMAT:
                raise DamagedCheckpointError("it is not a checkpoint")
            if manifest["version"] <= VERSION:
                if archive.testzip() or len(archive.namelist()) != manifest["entries"] + 1:
                    raise DamagedCheckpointError("an entry is missing or fails its checksum")
                return Archive(
                    path=path, manifest=manifest, state=safetensors.torch.load(archive.read(STATE))
                )
    except PermissionError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        safetensors.SafetensorError,
        OSError,
        EOFError,
        KeyError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise DamagedCheckpointError(str(error)) from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, but this release reads up to "
        f"{VERSION}; upgrade tv-param"
    )
