"""Save a run at intervals, and carry it on: each rank keeps its own files in one folder."""

import json
import re
import time
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tv_param.errors import CheckpointWarning
from tv_param.models.predictors import FITTED_KEY
from tv_param.training.checkpoints.archive import (
    Archive,
    DamagedCheckpointError,
    read_archive,
    write_archive,
)
from tv_param.training.convex.schedule import Schedule
from tv_param.training.store.chunk import Chunk
from tv_param.training.store.patches import PatchStore

CHECKSUM = " (checksum)"
# The other fields follow from these and the patches.
SAVED_FIELDS = (Chunk.dual, Chunk.alpha)
# Earlier releases did not record these settings, because they had no other value.
IMPLIED = {"objective": "gap", "isotropic": True, "spacing": None}
# One to fall back on if the newest is damaged.
KEPT = 2
# The interval stretches so that writing takes at most this share of the time.
MAX_TIME_SHARE = 0.05
NAME = re.compile(r"checkpoint-(\d+)-rank(\d+)\.zip")


@dataclass
class Progress:
    """All of a run's state that is not in the store."""

    matrix: Tensor
    memory: dict[str, Tensor] = field(default_factory=dict)
    residuals: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    seconds: float = 0.0
    converged: bool = False
    schedule: Schedule | None = None  # Of the rounds on the true error.
    reopened: bool = False  # Whether it had converged, under a looser tol.

    @property
    def iteration(self) -> int:
        return len(self.residuals) - 1


def list_checkpoints(folder: Path, rank: int | None = None) -> dict[tuple[int, int], Path]:
    """The files by (iteration, rank), oldest first."""
    matches = ((NAME.fullmatch(path.name), path) for path in folder.glob("checkpoint-*"))
    found = {(int(match[1]), int(match[2])): path for match, path in matches if match}
    return {key: found[key] for key in sorted(found) if rank in (None, key[1])}


def open_checkpoint(path: Path, settings: dict[str, Any]) -> Archive | None:
    """None if the file is damaged, and an error if it comes from other settings."""
    try:
        archive = read_archive(path)
    except DamagedCheckpointError as error:
        message = f"{path} is damaged ({error}); trying the checkpoint before it"
        warnings.warn(message, CheckpointWarning, stacklevel=5)
        # Otherwise it would count among those kept, and push out a sound one.
        path.replace(path.with_suffix(".damaged"))
        return None
    saved = IMPLIED | archive.manifest["settings"]
    changed = [name for name, value in settings.items() if saved.get(name, value) != value]
    # Checksums follow from the other settings, and say less.
    differences = [
        f"{name} was {saved[name]} and is now {settings[name]}"
        for name in changed
        if not name.endswith(CHECKSUM)
    ] or [f"there is a change in the {name.removesuffix(CHECKSUM)}" for name in changed[:1]]
    if differences:
        raise ValueError(f"cannot resume from {path}: {'; '.join(differences)}")
    return archive


class Checkpoints:
    def __init__(
        self, folder: Path, interval: float, store: PatchStore, settings: dict[str, Any]
    ) -> None:
        self.folder, self.interval, self.store, self.group = folder, interval, store, store.group
        # A round's target cannot be made again, since it comes from an earlier α.
        self.fields = SAVED_FIELDS + ((Chunk.target,) if Chunk.trial_target in store.fields else ())
        # A patch is known by a hash of its pixels, so a shuffled loader can resume.
        noisy = [_hash(chunk.noisy, salt=0) for chunk in store.chunks]
        clean = [_hash(chunk.clean, salt=1) for chunk in store.chunks]
        self.keys = [first ^ second for first, second in zip(noisy, clean, strict=True)]
        data = {
            "number of processes": self.group.size,
            "patch shape": store.layout.image,
            "number of patches": store.total,
            "clean patches (checksum)": _checksum(clean),
            "noisy patches (checksum)": _checksum(noisy),
            "pairing of the patches (checksum)": _checksum(self.keys),
        }
        self.settings = json.loads(json.dumps(settings | data))
        self._due = time.monotonic() + interval

    def is_due(self) -> bool:
        """Rank 0's clock decides."""
        return bool(self.group.gather([time.monotonic() >= self._due])[0][0])

    def save(self, progress: Progress) -> None:
        began = time.monotonic()
        manifest = {
            "settings": self.settings,
            "seconds": progress.seconds,
            "converged": progress.converged,
        }
        state = {f"memory.{name}": tensor for name, tensor in progress.memory.items()} | {
            "A": progress.matrix,
            "residuals": torch.tensor(progress.residuals, dtype=torch.float64),
            "objectives": torch.tensor(progress.objectives, dtype=torch.float64),
        }
        if progress.schedule is not None:
            state |= {f"rounds.{name}": x for name, x in progress.schedule.state().items()}
        path = self.folder / f"checkpoint-{progress.iteration:08}-rank{self.group.rank}.zip"
        with self.group.together("write its checkpoint"):
            write_archive(path, manifest, state, () if progress.converged else self._parts())
        # Only now does every rank have the new one.
        own = list_checkpoints(self.folder, self.group.rank)
        earlier = [old for (iteration, _), old in own.items() if iteration < progress.iteration]
        for old in earlier if progress.converged else earlier[: -(KEPT - 1)]:
            old.unlink()
        now = time.monotonic()
        pause = max(self.interval, (now - began) / MAX_TIME_SHARE) if self.interval else 0
        self._due = now + pause

    def restore(self) -> Progress | None:
        """Fill the store from the newest checkpoint that is sound on every rank."""
        files = {i: p for (i, _), p in list_checkpoints(self.folder, self.group.rank).items()}
        while (newest := max(self.group.gather([max(files, default=-1)]))[0]) >= 0:
            with self.group.together("use its checkpoint"):
                archive = (
                    open_checkpoint(files.pop(newest), self.settings) if newest in files else None
                )
            if all(sound for (sound,) in self.group.gather([archive is not None])) and archive:
                return self._load(archive)
        if self.group.rank == 0:
            message = f"there is no usable checkpoint in {self.folder}; starting afresh"
            warnings.warn(message, CheckpointWarning, stacklevel=4)
        return None

    def _load(self, archive: Archive) -> Progress:
        if self.keys and not archive.manifest["converged"]:
            saved = torch.cat([part["key"] for part in archive.parts()])
            places = torch.empty_like(saved)
            places[saved.argsort(stable=True)] = torch.cat(self.keys).argsort(stable=True)
            for part in archive.parts():
                here, places = places[: len(part["key"])], places[len(part["key"]) :]
                for saved_field in self.fields:
                    self.store.write(saved_field, here, part[saved_field.name])
        state = archive.state
        rounds = _section(state, "rounds.")
        return Progress(
            matrix=state["A"],
            memory=_section(state, "memory."),
            residuals=state["residuals"].tolist(),
            objectives=state["objectives"].tolist(),
            seconds=archive.manifest["seconds"],
            converged=archive.manifest["converged"],
            schedule=Schedule.from_state(rounds) if rounds else None,
        )

    def _parts(self) -> Iterator[dict[str, Tensor]]:
        for chunk, keys in zip(self.store.chunks, self.keys, strict=True):
            yield {"key": keys} | {saved.name: chunk[saved] for saved in self.fields}


def _section(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}


def parameter_checksum(predictor: nn.Module) -> str:
    """Of everything that shapes the features."""
    checksum = 0
    for name, tensor in sorted(predictor.state_dict().items()):
        if name not in ("A", FITTED_KEY) and isinstance(tensor, Tensor):
            checksum = zlib.crc32(tensor.cpu().reshape(-1).view(torch.uint8).numpy().data, checksum)
    return f"{checksum:08x}"


def _hash(patches: Tensor, salt: int) -> Tensor:
    """64 bits for each patch."""
    words = patches.cpu().flatten(1).numpy().view(np.uint32)
    multipliers = np.random.PCG64(salt).random_raw(words.shape[1]) | np.uint64(1)
    mixed = np.einsum("ij,j->i", words, multipliers, dtype=np.uint64)
    return torch.from_numpy((mixed ^ (mixed >> np.uint64(29))).view(np.int64))


def _checksum(hashes: list[Tensor]) -> str:
    """The same for any order of the patches."""
    return f"{sum(int(part.sum()) for part in hashes) % 2**64:016x}"
