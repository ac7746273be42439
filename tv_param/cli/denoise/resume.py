"""The finished tiles of a long run, which wait beside its output until that is written."""

import hashlib
import json
import shutil
import time
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from tv_param.atomic import atomic_write
from tv_param.cli.messages import explain, report
from tv_param.denoising.denoiser import SolvedBlock, TileDenoiser
from tv_param.denoising.report import Sketch
from tv_param.denoising.tiles.layout import Block
from tv_param.denoising.whole import Whole
from tv_param.noise.check import Sign
from tv_param.pipeline.backoff import Finding
from tv_param.pipeline.grid import Window

#: A shorter run is quicker to repeat than to keep.
PATIENCE_SECONDS = 20.0
_SKETCHED = "before", "after", "valid"


class KeptTiles:
    """A tile's name is a digest of its values and of all else that decides its result.

    Args:
        settings: The version and the flags.
        inputs: The files that the run reads.
    """

    def __init__(
        self, denoiser: TileDenoiser, output: Path, settings: str, inputs: Sequence[Path]
    ) -> None:
        self.denoiser, self.solved, self.has_resumed = denoiser, 0, False
        self.folder = output.with_name(f".tiles-{_digest(output.name)[:16]}")
        states = [(x.stat().st_size, x.stat().st_mtime_ns) for x in inputs if x.exists()]
        self.run = _digest(settings, states, denoiser.device)
        self.keep_from = time.monotonic() + PATIENCE_SECONDS

    def solve(self, block: Block, window: Window, whole: Whole, sketch: Sketch) -> SolvedBlock:
        """As ``solve_tile``. A tile that drew a warning is not kept, so that it draws it again."""
        self.solved += 1
        path = self.folder / f"{_digest(self.run, self.solved, whole.noise, *block)}.npz"
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            solved = _load(path, sketch, self.denoiser.device)
            if not self.has_resumed:
                report(f"carrying on with the tiles that a stopped run left in {self.folder}")
            self.has_resumed = True
            return solved
        with warnings.catch_warnings(record=True) as caught:
            solved = self.denoiser.solve_tile(block, window, whole, sketch)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
        if not caught and time.monotonic() >= self.keep_from:
            self._keep(path, solved, sketch)
        return solved

    def _keep(self, path: Path, solved: SolvedBlock, sketch: Sketch) -> None:
        arrays = {name: x for name, x in solved._asdict().items() if x is not None}
        arrays |= {name: getattr(sketch, name).numpy(force=True) for name in _SKETCHED}
        arrays["notes"] = np.array(json.dumps([sketch.pattern, sketch.finding]))
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                np.savez(temporary, **arrays)
        except OSError as error:
            report(f"if it is stopped, this run will have to start again: {explain(error)}")
            self.keep_from = float("inf")
            self.clear()  # The result may need the room.

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _load(path: Path, sketch: Sketch, device: torch.device) -> SolvedBlock:
    with path.open("rb") as stream, np.load(stream) as file:
        arrays = dict(file)
    sketch.pattern, finding = json.loads(arrays["notes"].item())
    if finding:
        share, cells, floors = finding
        cells = Counter({Sign(int(sign)): count for sign, count in cells.items()})
        sketch.finding = Finding(share=share, cells=cells, floors=floors)
    for name in _SKETCHED:
        setattr(sketch, name, torch.from_numpy(arrays[name]).to(device))
    return SolvedBlock(arrays["image"], arrays["alpha"], arrays.get("explained"))


def _digest(*things: object) -> str:
    digest = hashlib.sha256()
    for thing in things:
        digest.update(thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode())
    return digest.hexdigest()
