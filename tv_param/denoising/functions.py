"""One call for an array."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from tv_param.arithmetic import unaffected
from tv_param.denoising.arrays import from_numpy, is_lazy, to_numpy, white_of
from tv_param.denoising.arrays.containers import unwrap
from tv_param.denoising.axes import Axes
from tv_param.denoising.denoiser import Denoiser, ModelSource, finite, load, to_batch
from tv_param.denoising.missing import fill
from tv_param.denoising.report import NoiseReport, Outcome
from tv_param.noise.samples import take
from tv_param.pipeline import Options, Run
from tv_param.pipeline.grid import Box
from tv_param.rof.functional import DEFAULT_MAX_ITER, DEFAULT_TOL

Array = TypeVar("Array")


def denoise(
    image: Array,
    *,
    model: ModelSource = "auto",
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    sigma: float | None = None,
    alpha: float | None = None,
    strength: float = 1.0,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Array:
    """Measure the noise ξ holds, choose α, and solve ``min_u ½‖u − ξ‖² + Σ_j α_j |∇u|_j``.

    This is what ``tv-param denoise`` does to a file's pixels. A large image is solved in
    overlapping tiles, under one measurement. For gradients and the certificate, use
    ``TVDenoiseLayer``.

    Args:
        image: A NumPy array, a tensor or a Dask array of integers, floats or complex numbers. A
            tensor is solved on its own device, and a Dask array when its result is computed. The
            two parts of a complex value share their edges. It may also be an object of xarray,
            pandas, Pillow or Astropy, or whatever else NumPy can convert. An xarray's dimensions
            and coordinates stand in for ``axes`` and ``spacing``.
        model: A shipped model's name, a model file, a training folder or a predictor.
        channel_axis: The axis of the channels. As in scikit-image, all others are space: one for a
            signal, two for an image and three for a volume.
        axes: Or a letter for each axis, such as ``"TZCYX"``. Z, Y and X are space, and C holds the
            channels. Along any other axis, each entry is denoised by itself.
        spacing: The distance between neighbours along each axis of space, in the array's order.
            Only the ratios count: the finest step is taken as 1. Without it voxels are cubes,
            unless the slices of a volume look over twice as far apart.
        mask: True where there is data. It has the image's shape, with or without the channels.
            NaN, infinity and a masked array's masked values are missing too. Missing values come
            back as they were, and have no effect on the others.
        sigma: The standard deviation of white noise, in place of the measurement.
        alpha: One weight for all pixels, in place of the model. This and ``sigma`` are in the
            image's own numbers for floats and 64-bit integers. For other integers, 1 is the type's
            largest value, so 25 levels of a ``uint8`` image are ``25 / 255``.
        strength: Multiplies the weight: above 1 is smoother, and below 1 keeps more grain.
        tol: As in ``solve_rof``.
        max_iter: As in ``solve_rof``.

    Returns:
        A new array of the image's kind, shape and dtype. Integers are rounded and clipped.

    Example:
        >>> clean = np.kron(np.eye(2), np.ones((32, 32)))
        >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
        >>> bool((denoise(noisy) - clean).std() < 0.03)
        True
    """
    given: dict[str, Any] = {
        "channel_axis": channel_axis,
        "axes": axes,
        "spacing": spacing,
        "mask": mask,
    }
    image, given, restore = unwrap(image, **given, sigma=sigma, alpha=alpha)
    channel_axis, axes, spacing, mask, sigma, alpha = given.values()
    lazy = is_lazy(image)
    values: Any
    values, valid, device = (image, None, torch.device("cpu")) if lazy else to_numpy(image)
    layout = Axes.of(values.shape, channel_axis, axes)
    steps = layout.steps(spacing)
    denoiser = Denoiser(model, sigma, alpha, strength, tol, max_iter, device=device)
    if denoiser.idle_sigma:
        warnings.warn(f"sigma {denoiser.idle_sigma}", stacklevel=2)
    if lazy:
        from tv_param.denoising.lazy import denoise_lazily

        return restore(denoise_lazily(denoiser, image, layout, mask, steps))
    result = np.empty_like(values)
    for part, known, out in layout.parts(values, layout.with_mask(valid, mask), result):
        outcome = _denoise_into(out, denoiser, part, known, steps)
        if outcome.leaves_noise:
            warnings.warn(f"the result is all but the input: {outcome.why_unchanged}", stacklevel=2)
    return restore(from_numpy(result, image))


def _denoise_into(
    out: np.ndarray,
    denoiser: Denoiser,
    values: np.ndarray,
    valid: np.ndarray | None,
    spacing: list[float] | None,
) -> Outcome:
    def read(box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        return values[:, *box], valid if valid is None else valid[:, *box]

    def write(box: Box, result: np.ndarray, _: np.ndarray) -> None:
        out[:, *box] = result

    layout = denoiser.lay_out(values.shape[1:], len(values), values.dtype, spacing, bool(spacing))
    return denoiser.run(read, write, layout, white_of(values.dtype))


@torch.no_grad()
@unaffected
def measure_noise(image: Any, *, channel_axis: int | None = None, mask: Any = None) -> NoiseReport:
    """Measure each channel's noise by scale, brightness and place, as the model ``"auto"`` does.

    It takes one real 2-D image, with ``channel_axis`` and ``mask`` as in ``denoise``. The figures
    are in the units of that function's ``sigma``.

    Example:
        >>> noise = np.random.default_rng(0).normal(0, [1, 10], (128, 128, 2))
        >>> measure_noise(noise, channel_axis=-1).sigma.round().tolist()
        [1.0, 10.0]
    """
    image, given, _ = unwrap(image, channel_axis=channel_axis, axes=None, mask=mask)
    channel_axis, axes, mask = given.values()
    values, valid, device = to_numpy(image)
    layout = Axes.of(values.shape, channel_axis, axes)
    if len(layout.space) != 2 or layout.separate or values.dtype.kind == "c":
        raise ValueError(
            f"measure_noise takes one real 2-D image, not {values.dtype} of shape {values.shape}"
        )
    spread = np.empty(values.shape, np.float64)
    [(part, known, out)] = layout.parts(values, layout.with_mask(valid, mask), spread)
    batch, known = to_batch(*finite(part, known), white_of(values.dtype), device)
    batch = batch if known is None else fill(batch, known)
    run, reports = Run(load("auto", device), Options(), batch.shape[2:]), []
    index = run.sample_index(blind=True)
    assert index is not None
    # Each channel is a sample, so that a faint one is not scaled by a bright one.
    for channel, plane in enumerate(batch.split(1, 1)):
        there = None if known is None else take(known[:, channel, None], index)
        reports.append(NoiseReport.of(plane, run.survey(take(plane, index), None, there)))
    report = NoiseReport(*map(np.concatenate, zip(*reports, strict=True)))
    out[...] = report.map
    return report._replace(map=spread)
