"""The work of ``denoise``: read, solve, write and report, one file at a time."""

import argparse
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tv_param.cli import options
from tv_param.cli.denoise.maps import WeightMap
from tv_param.cli.denoise.outputs import Outputs, sidecar_notes
from tv_param.cli.denoise.plan import Job, Target, make_plan
from tv_param.cli.messages import Repeats, explain, report, say
from tv_param.denoising.denoiser import Denoiser
from tv_param.denoising.pictures import Part, denoise_part, split, volume_remarks
from tv_param.denoising.report import Outcome
from tv_param.errors import ConvergenceWarning
from tv_param.files.page import in_turn
from tv_param.files.picture import Picture
from tv_param.files.reader import read_picture
from tv_param.files.sidecars import adopt_sidecars
from tv_param.files.writer import check_fit, write_picture
from tv_param.pipeline.grid import Box
from tv_param.simd.deferral import compiling_at_once

#: For so many values, plain torch would take longer than the compiler.
_WORTH_COMPILING = 4_000_000


def denoise_files(args: argparse.Namespace) -> int:
    """Denoise every input that can be, and return 1 if any could not."""
    plan = make_plan(args.inputs, args.output, args.alpha_map)
    denoiser = _FileDenoiser(args)
    for path in plan.passed_over:
        report(f"{path}: passed over, as it is not an image")
    for path, failure in plan.failures:
        _report_failure(path, failure)
    denoised: list[bool] = []
    with _termination_as_interrupt():
        for job in tqdm(plan.jobs, unit="file", leave=False, disable=None):
            try:
                denoised.append(denoiser.process(job))
            except (ValueError, OSError, MemoryError) as error:
                _report_failure(job.source, error)
    total = len(plan.jobs) + len(plan.failures)
    if total > 1:
        alone = f", {denoised.count(False)} left alone" if False in denoised else ""
        say(f"{sum(denoised)} of {total} files denoised{alone}")
    return 0 if len(denoised) == total else 1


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
        self.outputs = Outputs(args.overwrite)

    def process(self, job: Job) -> bool:
        """Write a job's results, and return whether there was anything to denoise."""
        self.outputs.check(job)
        picture = self._read(job)
        pages, parts = picture.pages, split(picture, self.args.volume, self.args.spacing)
        is_copy = job.keeps_format and not parts
        notes = _label_notes(picture)
        notes += [] if is_copy else picture.remarks + check_fit(picture, job.output.format)
        weights = WeightMap(picture, job.alpha_map.format) if job.alpha_map else None
        for note in notes + sidecar_notes(job) + (self._advice(picture) if parts else []):
            report(f"{job.source}: {note}")

        sizes = (len(x.pages) * math.prod(pages[x.pages[0]].pixels.shape[:2]) for x in parts)
        problems = Repeats()
        with (
            compiling_at_once(sum(page.pixels.size for page in pages) > _WORTH_COMPILING),
            tqdm(total=sum(sizes), unit="px", unit_scale=True, leave=False, disable=None) as bar,
        ):
            summaries = [self._denoise(picture, part, weights, bar, problems) for part in parts]
            for line in problems.lines():
                report(f"{job.source}: {line}")
            bar.set_description("writing")
            if weights and job.alpha_map:
                self._write(weights.picture(), job.alpha_map)
            self.outputs.copy_sidecars(job)
            if is_copy:
                self.outputs.copy(job.source, job.output.path)
            else:
                self._write(picture, job.output)
        for summary in summaries:
            say(f"{job.source} -> {job.output.path}: {summary}")
        return bool(parts)

    def _read(self, job: Job) -> Picture:
        # Not the system's folder for temporary files, which is often in memory.
        folder = next(above for above in job.output.path.absolute().parents if above.is_dir())
        name, is_map = job.source.name, bool(job.sidecars)
        with job.source.open("rb") as stream:
            picture = read_picture(stream, name, self.limits, self.bits, folder, is_map)
        adopt_sidecars(picture, job.sidecars, self.limits)
        return picture

    def _advice(self, picture: Picture) -> list[str]:
        notes = volume_remarks(picture, bool(self.args.spacing)) if self.args.volume else []
        scale_matters = self.denoiser.sigma is not None or not self.denoiser.uses_sigma
        twelve_bits = (page.looks_like_twelve_bits for page in in_turn(picture.pages))
        if scale_matters and not self.bits and all(twelve_bits):
            notes.append("an intensity of 1 is 65535 here; --bits 12 makes it 4095")
        return notes

    def _denoise(
        self, picture: Picture, part: Part, weights: WeightMap | None, bar: tqdm, problems: Repeats
    ) -> str:
        """Solve one part, and return its line of the report."""

        def on_tile(box: Box, alpha: np.ndarray) -> None:
            if weights:
                weights.add(part, box, alpha)
            bar.update(alpha.size)

        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                outcome = denoise_part(self.denoiser, picture, part, on_tile)
        except RuntimeError as error:  # what torch raises when memory runs out, on any device
            if "memory" not in str(error):
                raise
            raise MemoryError from error
        for warning in caught:
            problems.add(part.label, f"warning: {warning.message}")
        if outcome.why_unchanged:
            problems.add(part.label, f"the result is all but the input: {outcome.why_unchanged}")
        if outcome.spacing:
            said = "the file's" if part.spacing else "an even"
            steps = " ".join(f"{step / min(outcome.spacing):.2g}" for step in outcome.spacing)
            message = f"its slices do not look like {said} spacing, so {steps} is used"
            problems.add(part.label, f"{message}; --spacing sets it")
        label = f"{part.label}: " if part.label else ""
        return label + _summarise(outcome, given=self.args.sigma is not None)

    def _write(self, picture: Picture, target: Target) -> None:
        self.outputs.write(target.path, lambda out: write_picture(out, picture, target.format))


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
