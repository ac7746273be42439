"""Which file ``denoise`` writes for each input, settled before any work starts."""

import errno
import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tv_param.data.sources import holds_files, walk
from tv_param.files.formats import NAMES, Format, format_named
from tv_param.files.formats.ome_zarr import is_zarr
from tv_param.files.reader import NotAnImageError, identify, opened
from tv_param.files.sidecars import Sidecar, find_sidecars


@dataclass(frozen=True)
class Target:
    """A file to write."""

    path: Path
    format: Format


@dataclass(frozen=True)
class Job:
    """One input, and where its results go."""

    source: Path
    format: Format
    output: Target
    alpha_map: Target | None
    sidecars: list[Sidecar]

    @property
    def keeps_format(self) -> bool:
        return self.output.format is self.format

    @property
    def targets(self) -> list[Target]:
        return [self.output, self.alpha_map] if self.alpha_map else [self.output]


@dataclass
class WorkList:
    """The work to do, the inputs that already failed, and the files that are no images."""

    jobs: list[Job] = field(default_factory=list)
    failures: list[tuple[Path, Exception]] = field(default_factory=list)
    passed_over: list[Path] = field(default_factory=list)


def make_plan(
    inputs: list[str], output: str, alpha_map: str | None, report: str | None, floats: bool
) -> WorkList:
    """Pair inputs with outputs, or raise ValueError if the pairing would lose a file."""
    sources = list(dict.fromkeys(Path(name) for text in inputs for name in _matches(text)))
    single = sources[0] if len(sources) == 1 and not holds_files(sources[0]) else None
    to_folder = _names_folder(output, single)
    map_to_folder = alpha_map is not None and _names_folder(alpha_map, single)
    results = [Path(place).resolve() for place in (output, alpha_map) if place]
    plan = WorkList()
    for path, name in _expand(sources, results):
        try:
            if not os.path.lexists(path):  # Windows would call a pattern an invalid argument.
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
            with opened(path) as stream:
                found = identify(stream, path.name)
        except NotAnImageError:
            plan.passed_over.append(path)
            continue
        except (ValueError, OSError) as error:
            plan.failures.append((path, error))
            continue
        if not to_folder:
            result = _file(output, path, found)
        elif floats and found.depths:  # It holds only integers.
            result = _file(str(Path(output, name).with_suffix(".tif")), path, found)
        else:
            result = Target(Path(output, name), found)
        weights = None
        if alpha_map and map_to_folder:
            ending = ".tif" if found.depths is None else ".png"  # PNG holds only one page
            ending = found.endings[0] if found.name == "NIfTI" else ending
            weights = _file(f"{Path(alpha_map, name)}.alpha{ending}", path, found)
        elif alpha_map:
            weights = _file(alpha_map, path, found)
        plan.jobs.append(
            Job(
                source=path,
                format=found,
                output=result,
                alpha_map=weights,
                sidecars=find_sidecars(path),
            )
        )
    if not plan.jobs and not plan.failures:
        raise ValueError(f"no image in {', '.join(inputs)}; the formats are {NAMES}")
    sidecars = {sidecar.path for job in plan.jobs for sidecar in job.sidecars}
    plan.passed_over = [path for path in plan.passed_over if path not in sidecars]
    _check_distinct(plan, report)
    return plan


def _matches(text: str) -> list[str]:
    """Windows leaves it to the program to expand a pattern such as ``*.png``."""
    return [text] if os.path.lexists(text) else sorted(glob.glob(text, recursive=True)) or [text]


def _names_folder(place: str, single: Path | None) -> bool:
    path = Path(place)
    if not place:
        raise ValueError("the name of an output is empty")
    if single and is_zarr(single) and (is_zarr(path) or path.suffix.lower() == ".zarr"):
        return False
    if path.is_dir() or (place.endswith(("/", os.sep)) and not path.exists()):
        return True
    if single is None and (path.exists() or format_named(path)):
        raise ValueError(f"a folder or several inputs need a folder for output, not {place}")
    return single is None or not (path.suffix or path.exists())


def _file(place: str, source: Path, found: Format) -> Target:
    path = Path(place)
    chosen = format_named(path) or (found if path.suffix == source.suffix else None)
    if chosen is None:
        raise ValueError(f"the ending of {place} names no format; the formats are {NAMES}")
    return Target(path, chosen)


def _expand(sources: list[Path], results: list[Path]) -> Iterator[tuple[Path, Path]]:
    """Yield each file, with the name it has under an output folder."""
    for source in sources:
        if not holds_files(source):
            if not source.name.startswith("._"):
                yield source, Path(source.name)
            continue
        root = source.resolve()
        # Results of an earlier run may lie within the input.
        nested = [p.relative_to(root) for p in results if p != root and p.is_relative_to(root)]
        for name in (path.relative_to(source) for path in walk(source)):
            if not any(name.is_relative_to(place) for place in nested):
                yield source / name, name if len(sources) == 1 else root.name / name


def _check_distinct(plan: WorkList, report: str | None) -> None:
    inputs = [job.source for job in plan.jobs] + [path for path, _ in plan.failures]
    readers = {os.path.realpath(path): path for path in inputs}
    writers: dict[str, Path] = {}
    for job in plan.jobs:
        for target in job.targets:
            real = os.path.realpath(target.path)
            if real in writers:
                raise ValueError(
                    f"the results of {writers[real]} and {job.source} "
                    f"would both be written to {target.path}"
                )
            in_place = target is job.output and real == os.path.realpath(job.source)
            if real in readers and not in_place:
                raise ValueError(
                    f"a result of {job.source} would replace the input {readers[real]}"
                )
            writers[real] = job.source
    # A Zarr folder is read and replaced as a whole.
    for inner, outer, what in (writers, readers, "the input"), (readers, writers, "a result of"):
        for real in inner:
            for above in map(str, Path(real).parents):
                if above in outer and is_zarr(Path(above)):
                    raise ValueError(f"{real} lies within {what} {outer[above]}")
    if report is not None and os.path.realpath(report) in readers | writers:
        raise ValueError(f"the report would replace the image {report}")
