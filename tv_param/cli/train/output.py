"""The train command's folder. Each run has a numbered subfolder, so none destroys another."""

import re
from collections.abc import Callable
from itertools import count
from pathlib import Path

from tv_param.atomic import atomic_write

MODEL, METRICS = "model.safetensors", "metrics.json"


def run_folder(out: Path, number: int) -> Path:
    return out / f"run-{number:03}"


def latest_run(out: Path) -> int:
    """Its number, or zero if there is none."""
    matches = (re.fullmatch(r"run-(\d+)", path.name) for path in out.glob("run-*"))
    return max((int(match[1]) for match in matches if match), default=0)


def claim_run(out: Path, resume: bool) -> int:
    """The number of the latest run if there is one to resume, or else of a new folder."""
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    number = latest_run(out)
    if not (resume and number):
        number += 1
        run_folder(out, number).mkdir()
    return number


def publish(run: Path, name: str, write: Callable[[Path], object]) -> Path:
    """Write a file into the run's folder, and a copy beside the runs, whose path is returned."""
    own, latest = run / name, run.parent / name
    with atomic_write(own) as temporary:
        write(temporary)
        content = temporary.read_bytes()
        for old in (own, latest):
            if old.is_file() and old.read_bytes() != content:
                _preserve(old, run)
    with atomic_write(latest) as temporary:
        temporary.write_bytes(content)
    return latest


def _preserve(old: Path, run: Path) -> None:
    """Copy ``old`` into the run's folder, unless some run already holds the same bytes."""
    content = old.read_bytes()
    copies = (path for path in run.parent.glob(f"run-*/*{old.name}") if path != run / old.name)
    if not any(path.read_bytes() == content for path in copies):
        names = (run / f"replaced-{number}-{old.name}" for number in count(1))
        with atomic_write(next(path for path in names if not path.exists())) as temporary:
            temporary.write_bytes(content)
