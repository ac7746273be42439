"""The work of ``denoise``: read, solve, write and report, one file at a time."""

import argparse
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from tv_param.atomic import atomic_write
from tv_param.cli import options
from tv_param.cli.denoise.plan import Job, Target, make_plan
from tv_param.cli.messages import explain, report, say
from tv_param.denoising.planes import Planes
from tv_param.denoising.volume import solve_volume
from tv_param.errors import ConvergenceWarning
from tv_param.files.page import Page, quantise
from tv_param.files.reader import read_picture
from tv_param.files.writer import check_fit, write_pages
from tv_param.models import AlphaPredictor, TVDenoiseLayer


def denoise_files(args: argparse.Namespace) -> int:
    """Denoise every input that can be, and return 1 if any could not."""
    plan = make_plan(args.inputs, args.output, args.alpha_map)
    denoiser = _Denoiser(args)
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


class _Denoiser:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.limits = options.limits_from(args)
        self.device = options.device_from(args)
        weight = options.load_model(args.model or "photo") if args.alpha is None else args.alpha
        self.uses_sigma = getattr(weight, "uses_sigma", False)
        self.sigma = args.sigma if self.uses_sigma else None
        if args.sigma is not None and self.sigma is None:
            report("--sigma has no effect, as this weight does not depend on the noise level")
        self.layer = TVDenoiseLayer(weight, args.tol, args.max_iter, decorrelate=args.decorrelate)
        self.layer.to(self.device)
        self.written: set[tuple[int, int]] = set()

    def process(self, job: Job) -> None:
        for target in job.targets:
            self._check_free(target.path)
        with job.source.open("rb") as stream:
            pages = read_picture(stream, job.source.name, self.limits, self.args.bits).pages
        for note in check_fit(pages, job.output.format):
            report(f"{job.source}: {note}")
        if job.alpha_map and len(pages) > 1 and job.alpha_map.format.depths is not None:
            raise ValueError(f"its map has {len(pages)} pages; name one that ends in .tif")
        scale_matters = self.sigma is not None or not self.uses_sigma
        if scale_matters and not self.args.bits and all(p.looks_like_twelve_bits for p in pages):
            report(f"{job.source}: an intensity of 1 is 65535 here; --bits 12 makes it 4095")
        if self.args.volume:
            self.limits.check(pixels=len(pages) * pages[0].pixels[..., 0].size)

        groups = [pages] if self.args.volume else [[page] for page in pages]
        maps: list[np.ndarray] = []
        summaries: list[str] = []
        for group in tqdm(groups, unit="page", leave=False, disable=len(groups) == 1 or None):
            label = f"page {len(summaries) + 1}: " if len(groups) > 1 else ""
            with _warnings_reported(f"{job.source}: {label}"):
                alpha, summary = self._solve(group)
            summaries.append(label + summary)
            if job.alpha_map:
                size = group[0].pixels.shape[:2]
                maps.extend(alpha.float().cpu().expand(len(group), *size).numpy())

        if job.alpha_map:
            self._write([_map_page(weights, job.alpha_map) for weights in maps], job.alpha_map)
        self._write(pages, job.output)
        for summary in summaries:
            say(f"{job.source} -> {job.output.path}: {summary}")

    def _solve(self, pages: list[Page]) -> tuple[torch.Tensor, str]:
        """Denoise pages in place, and return their weights and a line about the solve."""
        if (self.sigma or 0) > 1 and pages[0].white > 1:
            raise ValueError(
                f"--sigma {self.sigma:g} is more than its whole range of 0 to 1; "
                f"for {self.sigma:g} grey levels write {self.sigma:g}/{pages[0].unit}"
            )
        planes = Planes(pages)
        try:
            noisy, predictor = planes.load().to(self.device), self.layer.predictor
            if len(pages) > 1 and isinstance(predictor, AlphaPredictor):
                result = solve_volume(self.layer, predictor, noisy, self.sigma)
            else:
                result = self.layer.solve(noisy, self.sigma)
        except RuntimeError as error:  # what torch raises when memory runs out, on any device
            if "memory" not in str(error):
                raise
            raise MemoryError from error
        planes.store(result.image)
        alpha = result.alpha[0, 0]
        low, high = alpha.min().item(), alpha.max().item()
        summary = f"alpha {alpha.mean().item():.4g}"
        if low < high:
            summary += f" on average ({low:.4g} to {high:.4g})"
        if result.sigma is not None:
            origin = "estimated" if self.sigma is None else "given"
            summary = f"sigma {result.sigma.item():.4g} ({origin}), {summary}"
        return alpha, summary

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

    def _write(self, pages: list[Page], target: Target) -> None:
        try:
            target.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(target.path) as temporary:
                with temporary.open("wb") as stream:
                    write_pages(stream, pages, target.format)
                self._check_free(target.path)  # it may have appeared during the solve
        except OSError as error:
            raise OSError(f"cannot write {target.path}: {error.strerror or error}") from error
        self.written.add(_identity(target.path))


def _identity(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_dev, status.st_ino


@contextmanager
def _warnings_reported(prefix: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for warning in caught:
        report(f"{prefix}warning: {warning.message}")


def _map_page(weights: np.ndarray, target: Target) -> Page:
    """Return the weights themselves, or shades from black at 0 to white at the largest."""
    if target.format.depths is None:
        return Page.from_samples(weights)
    return Page.from_samples(quantise(weights * (255 / (weights.max() or 1)), np.dtype(np.uint8)))
