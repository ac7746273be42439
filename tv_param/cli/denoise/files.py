"""The work of ``denoise`` and ``deconvolve``: read, solve, write and report, one file at a time."""

import argparse
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tv_param.cli import options
from tv_param.cli.denoise.maps import WeightMap
from tv_param.cli.denoise.outputs import Fill, Outputs, copy_of, sidecar_notes, sidecars_of
from tv_param.cli.denoise.pictures import (
    FrameSource,
    Part,
    Results,
    as_floats,
    denoise_part,
    joint_remarks,
    split,
    volume_remarks,
)
from tv_param.cli.denoise.plan import Job, Target, make_plan
from tv_param.cli.denoise.progress import showing_progress
from tv_param.cli.denoise.record import Flags, flags_of, made_by
from tv_param.cli.denoise.report_page import ReportPage
from tv_param.cli.denoise.resume import KeptTiles
from tv_param.cli.denoise.series import as_one, grouped, is_one_moment
from tv_param.cli.messages import Repeats, explain, report, say
from tv_param.denoising.denoiser import TileDenoiser
from tv_param.denoising.report import Outcome
from tv_param.denoising.settings import IDLE
from tv_param.errors import ConvergenceWarning, DenoiseWarning
from tv_param.files.page import in_turn
from tv_param.files.picture import Picture
from tv_param.files.sidecars import read_file
from tv_param.files.writer import check_fit, write_picture
from tv_param.pipeline.grid import Box
from tv_param.progress import stage
from tv_param.simd.deferral import compiling_at_once

#: For so many values, plain torch would take longer than the compiler.
_WORTH_COMPILING = 4_000_000
#: Frames that are denoised together take about so many solves each.
_JOINT_WORK = 10


def process_files(args: argparse.Namespace, solver: TileDenoiser, default_model: str) -> int:
    """Solve every input that can be, and return 1 if any could not."""
    plan = make_plan(args.inputs, args.output, args.alpha_map, args.report, args.float)
    denoiser = _FileDenoiser(args, solver, flags_of(args, default_model))
    others = Repeats()
    for path in plan.passed_over:
        others.add(str(path), "passed over, as it is not an image", kind=path.suffix.lower())
    for line in others.lines():
        report(line)
    for path, failure in plan.failures:
        denoiser.report_failure(path, failure)
    denoised: list[bool] = []
    groups = grouped(plan.jobs, denoiser.joint, args.volume)
    with _termination_as_interrupt():
        for group in tqdm(groups, unit="file", leave=False, disable=None):
            for jobs in denoiser.movies_in(group):
                try:
                    denoised += denoiser.process(jobs)
                except (ValueError, OSError, MemoryError) as error:
                    denoiser.report_failure(jobs[0].source, error)
    total = len(plan.jobs) + len(plan.failures)
    if total > 1:
        alone = f", {denoised.count(False)} left alone" if False in denoised else ""
        say(f"{sum(denoised)} of {total} files {args.command}d{alone}")
    if denoiser.page:
        denoiser.page.write()
    return 0 if len(denoised) == total else 1


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, which removes the file being written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class _FileDenoiser:
    def __init__(self, args: argparse.Namespace, denoiser: TileDenoiser, flags: Flags) -> None:
        self.args = args
        self.limits = options.limits_from(args)
        self.denoiser = denoiser
        self.joint = args.joint or ""
        if unknown := set(self.joint) - set("TCZ"):
            raise ValueError(f"--joint takes the axes T, C and Z, not {min(unknown)}")
        if self.denoiser.idle:
            report(f"--{self.denoiser.idle} {IDLE}")
        for remark in self.denoiser.remarks:
            report(remark)
        if args.spacing and not args.volume and args.spacing[1] == args.spacing[2]:
            report("--spacing has no effect, as pages are done one by one without --volume")
        # A model's weight may hold only on the scale that it learned.
        record = getattr(self.denoiser.model, "trained_on", None)
        self.bits = args.bits or (record.bits if record else None)
        self.outputs, self.made_by = Outputs(args.overwrite), made_by(args.command, flags)
        self.page = None if args.report is None else ReportPage(args.report, flags, self.outputs)

    def report_failure(self, path: Path, error: Exception) -> None:
        cause = explain(error).removeprefix(f"{path}: ")
        report(f"{path}: {cause}")
        if self.page:
            self.page.add_failure(path, cause)

    def movies_in(self, group: list[Job]) -> list[list[Job]]:
        """Numbered files are one movie, unless each is a movie of its own."""
        with suppress(ValueError, OSError, MemoryError):  # Its own job reports that.
            if len(group) > 1 and not is_one_moment(self._read(group[0]), self.args.volume):
                return [[job] for job in group]
        return [group]

    def process(self, jobs: list[Job]) -> list[bool]:
        """Write the results of one file or movie, and say of each whether it was denoised.

        A movie is solved whole even if only some of its results are still to be written.
        """
        wanted = {job.source for job in jobs if self._can_write(job)}
        if not wanted:
            return []
        pictures = self._read_all(jobs)
        picture, source = as_one(pictures), jobs[0].source
        parts = split(picture, self.args.volume, self.args.spacing, self.joint)
        advice = self._advice(picture, parts) if parts else []
        parts = as_floats(picture, parts) if self.args.float else parts
        notes = _label_notes(picture) + (picture.remarks if parts else [])
        for job, own in zip(jobs, pictures, strict=True):
            if parts or not job.keeps_format:
                notes += own.remarks + check_fit(own, job.output.format)
            notes += sidecar_notes(job)
        maps = [
            WeightMap(x, job.alpha_map.format)
            for job, x in zip(jobs, pictures, strict=True)
            if job.alpha_map
        ]
        for note in dict.fromkeys(notes + advice):
            report(f"{source}: {note}")

        def keep_weights(frame: FrameSource, box: Box, alpha: np.ndarray) -> None:
            if maps:
                number, each = (
                    frame.pages[0] // (size := len(pictures[0].pages)),
                    [k % size for k in frame.pages],
                )
                maps[number].add(frame._replace(pages=each), box, alpha)

        pages, problems = picture.pages, Repeats()
        sizes = [
            sum(
                pages[k].pixels[..., frame.channels].size for frame in x.frames for k in frame.pages
            )
            for x in parts
        ]
        work = sum(page.pixels.size for page in pages) * (_JOINT_WORK if self.joint else 1)
        sources, summaries = [job.source for job in jobs], []
        named = [Path(x) for name in ("model", "noise", "psf") if (x := vars(self.args).get(name))]
        tiles = KeptTiles(self.denoiser, jobs[0].output.path, self.made_by, [*sources, *named])
        with compiling_at_once(work > _WORTH_COMPILING), showing_progress(source, sum(sizes)):
            for part, size in zip(parts, sizes, strict=True):
                with stage(size):
                    line = self._denoise(picture, part, sources, keep_weights, problems, tiles)
                summaries.append(line)
            for line in problems.lines():
                report(f"{source}: {line}")
            for number, (job, own) in enumerate(zip(jobs, pictures, strict=True)):
                if job.source not in wanted:
                    continue
                is_copy = job.keeps_format and not parts
                fill = copy_of(job.source) if is_copy else self._encoder(own, job.output)
                files = {job.output.path: fill} | sidecars_of(job)
                if job.alpha_map:
                    files[job.alpha_map.path] = self._encoder(maps[number].picture(), job.alpha_map)
                self.outputs.write(files)
        tiles.clear()
        more = f" and {len(jobs) - 1} more frames" if len(jobs) > 1 else ""
        for summary in summaries:
            say(f"{source}{more} -> {jobs[0].output.path}: {summary}")
        return [bool(parts)] * len(wanted)

    def _can_write(self, job: Job) -> bool:
        try:
            self.outputs.check(job)
        except OSError as error:
            self.report_failure(job.source, error)
            return False
        return True

    def _read_all(self, jobs: list[Job]) -> list[Picture]:
        """The frames of a movie share one allowance of memory."""
        pictures = [self._read(jobs[0])]
        for job in jobs[1:]:
            try:
                picture = self._read(job)
            except ValueError as error:
                raise ValueError(f"its series cannot be read, for {job.source}: {error}") from error
            picture.scratch = pictures[0].scratch
            picture.pages = [page.kept(picture.scratch) for page in picture.pages]
            pictures.append(picture)
        return pictures

    def _read(self, job: Job) -> Picture:
        # Not the system's folder for temporary files, which is often in memory.
        folder = next(above for above in job.output.path.absolute().parents if above.is_dir())
        return read_file(job.source, self.limits, self.bits, folder, self.args.nodata)

    def _advice(self, picture: Picture, parts: list[Part]) -> list[str]:
        notes = volume_remarks(picture, bool(self.args.spacing)) if self.args.volume else []
        if self.joint or self.denoiser.gains_from_joint:
            notes += joint_remarks(picture, parts, self.joint)
        scale_matters = self.denoiser.sigma is not None or not self.denoiser.model.uses_sigma
        twelve_bits = (page.looks_like_twelve_bits for page in in_turn(picture.pages))
        if scale_matters and not self.bits and all(twelve_bits):
            notes.append("an intensity of 1 is 65535 here; --bits 12 makes it 4095")
        return notes

    def _denoise(
        self,
        picture: Picture,
        part: Part,
        sources: list[Path],
        keep_weights: Callable[[FrameSource, Box, np.ndarray], None],
        problems: Repeats,
        tiles: KeptTiles,
    ) -> str:
        """Solve one part, and return its line of the report."""
        watcher = self.page and self.page.watch(picture, part, sources)

        def on_tile(frame: FrameSource, box: Box, alpha: np.ndarray) -> None:
            keep_weights(frame, box, alpha)
            if watcher:
                watcher.add_weights(frame, box, alpha)

        def on_done(outcome: Outcome, results: Results) -> None:
            if watcher:
                watcher.assess(outcome, results, [str(x.message) for x in caught])

        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                warnings.simplefilter("always", DenoiseWarning)
                outcome = denoise_part(self.denoiser, picture, part, on_tile, on_done, tiles.solve)
        except RuntimeError as error:  # what torch raises when memory runs out, on any device
            if "memory" not in str(error):
                raise
            raise MemoryError from error
        for warning in caught:
            problems.add(part.label, f"warning: {warning.message}")
        for remark in outcome.remarks:
            problems.add(part.label, remark)
        label = f"{part.label}: " if part.label else ""
        return label + _summarise(outcome, given=not self.denoiser.blind)

    def _encoder(self, picture: Picture, target: Target) -> Fill:
        signed = replace(picture, made_by=self.made_by)

        def fill(path: Path) -> None:
            with nullcontext(path) if target.format.is_folder else path.open("wb") as place:
                write_picture(place, signed, target.format)

        return fill


def _summarise(outcome: Outcome, given: bool) -> str:
    low, mean, high = outcome.alpha
    summary = f"alpha {mean:.4g}"
    if low < high:
        summary += f" on average ({low:.4g} to {high:.4g})"
    if outcome.sigma is not None:
        summary = f"sigma {outcome.sigma:.4g} ({'given' if given else 'estimated'}), {summary}"
    return f"{summary}; {noise}" if outcome.sigma and (noise := outcome.noise()) else summary


def _label_notes(picture: Picture) -> list[str]:
    signs = [page.labels for page in picture.pages if page.labels]
    count = len(picture.pages)
    what = "it holds" if len(signs) == count else f"{len(signs)} of its {count} pages hold"
    return [f"left alone: {what} labels, not measurements, as {sign}" for sign in signs[:1]]
