"""The work of ``denoise``: read, solve, write and report, one file at a time."""

import argparse
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tv_param.atomic import atomic_write
from tv_param.cli import options
from tv_param.cli.denoise.maps import WeightMap
from tv_param.cli.denoise.plan import Job, Target, make_plan
from tv_param.cli.messages import explain, report, say
from tv_param.denoising.denoiser import Denoiser
from tv_param.denoising.pictures import Part, denoise_part, split, volume_remarks
from tv_param.denoising.report import Outcome
from tv_param.errors import ConvergenceWarning
from tv_param.files.page import in_turn
from tv_param.files.picture import Picture
from tv_param.files.reader import read_picture
from tv_param.files.writer import check_fit, write_picture
from tv_param.pipeline.grid import Box


def denoise_files(args: argparse.Namespace) -> int:
    """Denoise every input that can be, and return 1 if any could not."""
    plan = make_plan(args.inputs, args.output, args.alpha_map)
    denoiser = _FileDenoiser(args)
    for path in plan.passed_over:
        report(f"{path}: passed over, as it is not an image")
    for path, failure in plan.failures:
        _report_failure(path, failure)
    done = 0
    with _termination_as_interrupt():
        for job in tqdm(plan.jobs, unit="file", leave=False, disable=None):
            try:
                denoiser.process(job)
                done += 1
            except (ValueError, OSError, MemoryError) as error:
                _report_failure(job.source, error)
    total = len(plan.jobs) + len(plan.failures)
    if total > 1:
        say(f"{done} of {total} files denoised")
    return 0 if done == total else 1


def _report_failure(path: Path, error: Exception) -> None:
    report(f"{path}: {explain(error).removeprefix(f'{path}: ')}")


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
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.limits = options.limits_from(args)
        self.denoiser = Denoiser(
            args.model or "auto",
            args.sigma,
            args.alpha,
            args.strength,
            args.tol,
            args.max_iter,
            decorrelate=args.decorrelate,
            device=options.device_from(args),
        )
        if self.denoiser.idle_sigma:
            report(f"--sigma {self.denoiser.idle_sigma}")
        if args.spacing and not args.volume and args.spacing[1] == args.spacing[2]:
            report("--spacing has no effect, as pages are done one by one without --volume")
        # A model's weight may hold only on the scale that it learned.
        record = getattr(self.denoiser.model, "trained_on", None)
        self.bits = args.bits or (record.bits if record else None)
        self.written: set[tuple[int, int]] = set()

    def process(self, job: Job) -> None:
        for target in job.targets:
            self._check_free(target.path)
        # Not the system's folder for temporary files, which is often in memory.
        folder = next(above for above in job.output.path.absolute().parents if above.is_dir())
        with job.source.open("rb") as stream:
            picture = read_picture(stream, job.source.name, self.limits, self.bits, folder)
        pages, parts = picture.pages, split(picture, self.args.volume, self.args.spacing)
        notes = picture.remarks + check_fit(picture, job.output.format)
        weights = WeightMap(picture, job.alpha_map.format) if job.alpha_map else None
        notes += volume_remarks(picture, bool(self.args.spacing)) if self.args.volume else []
        for note in notes:
            report(f"{job.source}: {note}")
        scale_matters = self.denoiser.sigma is not None or not self.denoiser.uses_sigma
        if (
            scale_matters
            and not self.bits
            and all(p.looks_like_twelve_bits for p in in_turn(pages))
        ):
            report(f"{job.source}: an intensity of 1 is 65535 here; --bits 12 makes it 4095")

        sizes = (len(x.pages) * math.prod(pages[x.pages[0]].pixels.shape[:2]) for x in parts)
        with tqdm(total=sum(sizes), unit="px", unit_scale=True, leave=False, disable=None) as bar:
            summaries = [self._denoise(job, picture, part, weights, bar) for part in parts]
            bar.set_description("writing")
            if weights and job.alpha_map:
                self._write(weights.picture(), job.alpha_map)
            self._write(picture, job.output)
        for summary in summaries:
            say(f"{job.source} -> {job.output.path}: {summary}")

    def _denoise(
        self, job: Job, picture: Picture, part: Part, weights: WeightMap | None, bar: tqdm
    ) -> str:
        """Solve one part, and return its line of the report."""

        def on_tile(box: Box, alpha: np.ndarray) -> None:
            if weights:
                weights.add(part, box, alpha)
            bar.update(alpha.size)

        label = f"{part.label}: " if part.label else ""
        try:
            with _warnings_reported(f"{job.source}: {label}"):
                outcome = denoise_part(self.denoiser, picture, part, on_tile)
        except RuntimeError as error:  # what torch raises when memory runs out, on any device
            if "memory" not in str(error):
                raise
            raise MemoryError from error
        if outcome.why_unchanged:
            report(f"{job.source}: {label}the result is all but the input: {outcome.why_unchanged}")
        if outcome.spacing:
            said = "the file's" if part.spacing else "an even"
            steps = " ".join(f"{step / min(outcome.spacing):.2g}" for step in outcome.spacing)
            report(
                f"{job.source}: {label}its slices do not look like {said} spacing, so {steps} "
                "is used; --spacing sets it"
            )
        return label + _summarise(outcome, given=self.args.sigma is not None)

    def _check_free(self, path: Path) -> None:
        if not os.path.lexists(path):
            return
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder")
        # Where the file system ignores case, two names can be one file.
        if _identity(path) in self.written:
            raise FileExistsError(f"{path} is already the result of another input")
        if not self.args.overwrite:
            raise FileExistsError(f"{path} exists; --overwrite replaces it")

    def _write(self, picture: Picture, target: Target) -> None:
        try:
            target.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(target.path) as temporary:
                with temporary.open("wb") as stream:
                    write_picture(stream, picture, target.format)
                self._check_free(target.path)  # it may have appeared during the solve
        except OSError as error:
            raise OSError(f"cannot write {target.path}: {error.strerror or error}") from error
        self.written.add(_identity(target.path))


def _summarise(outcome: Outcome, given: bool) -> str:
    low, mean, high = outcome.alpha
    summary = f"alpha {mean:.4g}"
    if low < high:
        summary += f" on average ({low:.4g} to {high:.4g})"
    if outcome.sigma is not None:
        summary = f"sigma {outcome.sigma:.4g} ({'given' if given else 'estimated'}), {summary}"
    return f"{summary}; {noise}" if outcome.sigma and (noise := outcome.noise()) else summary


def _identity(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_dev, status.st_ino


@contextmanager
def _warnings_reported(prefix: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        report(f"{prefix}warning: {message}")
