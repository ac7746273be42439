"""One call for an array."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.denoising.arrays import (
    can_hold,
    check_values,
    device_for,
    from_numpy,
    is_lazy,
    outline_of,
    result_type,
    to_batch,
    to_numpy,
    white_of,
)
from tv_param.denoising.axes import Axes
from tv_param.denoising.containers import unwrap
from tv_param.denoising.denoiser import SolvedBlock, TileDenoiser
from tv_param.denoising.hints import alike, middle_frames
from tv_param.denoising.missing import fill, with_gaps
from tv_param.denoising.profile import NoiseProfile
from tv_param.denoising.remarks import warn_of
from tv_param.denoising.report import NoiseReport
from tv_param.denoising.resident import can_stay, denoise_resident
from tv_param.denoising.settings import IDLE, ModelSource, load
from tv_param.denoising.tiles.layout import Block, Layout, Storage
from tv_param.errors import DenoiseWarning
from tv_param.noise.cells import cell_index
from tv_param.noise.samples import take
from tv_param.pipeline import Options, Run
from tv_param.pipeline.grid import Box
from tv_param.pipeline.records import PlaneSurvey
from tv_param.progress import Progress, reported, stage
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL

#: More channels than this are bands.
_MOST_COLOURS = 4


def denoise(
    image: Any,
    *,
    model: ModelSource = "auto",
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    sigma: Any = None,
    alpha: float | None = None,
    strength: float = 1.0,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    joint: str | None = None,
    noise: NoiseProfile | str | os.PathLike[str] | None = None,
    mosaic: str | None = None,
    nodata: float | None = None,
    despike: bool = False,
    dtype: Any = None,
    check: bool = True,
    device: torch.device | str | None = None,
    progress: Progress = False,
    return_alpha: bool = False,
) -> Any:
    """Measure the noise ξ holds, choose α, and solve ``min_u ½‖u − ξ‖² + Σ_j α_j |∇u|_j``.

    This is what ``tv-param denoise`` does to a file's pixels. A large image is solved in
    overlapping tiles, under one measurement. For gradients and the certificate, use
    ``TVDenoiseLayer``.

    Args:
        image: A NumPy array, a tensor or a Dask array of integers, floats or complex numbers. A
            Dask array is solved when its result is computed. The two parts of a complex value
            share their edges. It may also be an object of xarray, pandas, Pillow or Astropy, or
            whatever else NumPy can convert. An xarray's dimensions and coordinates stand in for
            ``axes`` and ``spacing``.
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
        sigma: The standard deviation of white noise, in place of the measurement. It may be an
            array that broadcasts to the image, such as an instrument's error map. Where that is
            zero the data are exact, and where it is NaN or infinite they count as missing.
        alpha: One weight for all pixels, in place of the model. This and ``sigma`` are in the
            image's own numbers for floats and 64-bit integers. For other integers, 1 is the type's
            largest value, so 25 levels of a ``uint8`` image are ``25 / 255``.
        strength: Multiplies the weight: above 1 is smoother, and below 1 keeps more grain.
        tol: As in ``solve_rof``.
        max_iter: As in ``solve_rof``.
        joint: Letters of ``axes`` whose entries show one scene, and are denoised together: ``"T"``
            for the frames of a movie, or ``"C"`` for the bands of a cube along ``channel_axis``.
        noise: A ``NoiseProfile`` or its file, in place of the measurement.
        mosaic: The pattern of a sensor's undemosaiced 2×2 mosaic, such as ``"RGGB"``.
        nodata: A value that marks missing data. No other pixel's result lands on it.
        despike: Take isolated outliers for faults, and fill them in. By default they are content.
        dtype: The result's type. The values keep their scale, so counts stay counts.
        check: Where ``"auto"`` measures the noise and removes something that does not look like
            noise, give the input back and warn.
        device: Where to solve, such as ``"cuda"``. By default a CUDA tensor is solved where it is,
            and all else on the CPU. The result comes back to where the image was.
        progress: True shows a bar. A function is called now and then with the share that is done,
            and may raise an exception to end the call. For a Dask array, use Dask's own means.
        return_alpha: Return the pair of the result and its weights. They are a float32 NumPy or
            Dask array in the units of ``alpha``, with the image's shape but for its channels.

    Returns:
        A new array of the image's kind and shape, and by default of its dtype. Integers are
        rounded and clipped. A ``DenoiseWarning`` says if it may not be what you expect.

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
        "joint": joint,
        "dtype": dtype,
    }
    image, given, restore = unwrap(image, **given, sigma=sigma, alpha=alpha, nodata=nodata)
    sigma, alpha, nodata = given["sigma"], given.pop("alpha"), given.pop("nodata")
    extras: dict[str, Any] = {
        "noise": noise,
        "mosaic": mosaic,
        "nodata": nodata,
        "despike": despike,
        "check": check,
        "device": device_for(image, device),
    }
    denoiser = TileDenoiser(model, sigma, alpha, strength, tol, max_iter, **extras)
    result, weights = solve_array(
        denoiser, image, **given, progress=progress, with_alpha=return_alpha
    )
    return (restore(result), weights) if return_alpha else restore(result)


def solve_array(
    denoiser: TileDenoiser,
    image: Any,
    *,
    channel_axis: int | None,
    axes: str | None,
    spacing: Sequence[float] | None,
    mask: Any,
    dtype: Any,
    joint: str | None = None,
    sigma: Any = None,
    progress: Progress,
    with_alpha: bool,
) -> tuple[Any, Any]:
    """The result for a NumPy array, a tensor or a Dask array, and its weights if asked for."""
    lazy = is_lazy(image)
    resident = mask is None and not with_alpha and can_stay(image, denoiser, dtype)
    values: Any = outline_of(cast(Tensor, image)) if resident else image
    values, valid = (values, None) if lazy else to_numpy(values)
    roles = Axes.of(values.shape, channel_axis, axes).joining(joint)
    steps = roles.steps(spacing)
    if denoiser.idle:
        warnings.warn(f"{denoiser.idle} {IDLE}", DenoiseWarning, stacklevel=3)
    check_values(values)
    storage = Storage(
        dtype=values.dtype, result=result_type(dtype, values), white=white_of(values.dtype)
    )
    nodata = denoiser.nodata
    if nodata is not None and can_hold(values.dtype, nodata) > can_hold(storage.result, nodata):
        message = f"dtype {storage.result} cannot hold nodata={nodata}, so any gaps look like data"
        warnings.warn(message, DenoiseWarning, stacklevel=3)
    alone = all(values.shape[axis] == 1 for axis in roles.separate)
    layout = denoiser.lay_out(
        roles.part, storage, steps, trusted=bool(steps), has_frames=bool(roles.joint), alone=alone
    )
    sigma = sigma if denoiser.mapped else None
    if lazy:
        from tv_param.denoising.tiles.lazy import denoise_lazily

        return denoise_lazily(denoiser, image, roles, layout, mask, sigma, with_alpha)
    result: Any
    if resident:
        values = cast(Tensor, image).detach()
        result = torch.empty_like(values, dtype=dtype)
    else:
        result = np.empty_like(values, storage.result)
    arrays = values, roles.with_mask(valid, mask), None if sigma is None else roles.spread(sigma)
    whole = [x if x is None else roles.arranged(x) for x in arrays]
    out, remarks = roles.arranged(result), []
    images = out.shape[: len(roles.separate)]
    alpha = np.empty((*images, 1, *roles.part[1:]), np.float32) if with_alpha else None
    with reported(progress, holds=math.prod(images)):
        for at in np.ndindex(*images):
            block = Block._make(x if x is None else x[at] for x in whole)
            with stage(1):
                if resident:
                    remarks.append(denoise_resident(out[at], denoiser, block, layout))
                else:
                    weights = None if alpha is None else alpha[at]
                    remarks.append(_denoise_into(out[at], weights, denoiser, block, layout))
    warn_of(remarks)
    warn_of([_joint_remarks(roles, roles.arranged(values), denoiser)])
    if len(roles.joint) > 1:  # Joining those axes may have made a copy.
        result[...] = roles.restored(out)
    result = result if resident else from_numpy(result, image, dtype)
    return result, None if alpha is None else roles.without_channels(alpha)


def _joint_remarks(roles: Axes, arranged: Any, denoiser: TileDenoiser) -> list[str]:
    """Whether frames or bands that are denoised one by one would gain from each other."""
    if roles.joint:
        return ["joint has no effect, as there is only one frame"] if roles.part[1] == 1 else []
    if len(roles.space) != 2 or not denoiser.gains_from_joint:
        return []
    for place, axis in enumerate([*roles.separate, roles.channel]):
        if axis is None or (axis == roles.channel and roles.shape[axis] <= _MOST_COLOURS):
            continue
        move: Any = torch.moveaxis if isinstance(arranged, Tensor) else np.moveaxis
        along = move(arranged, place, -3)[(0,) * len(roles.separate)]
        if alike([to_numpy(along[k])[0] for k in middle_frames(len(along))]):
            what, letter = "bands" if axis == roles.channel else "frames", roles.letters[axis]
            return [f'its {what} look alike, and joint="{letter}" would denoise them together']
    return []


def _denoise_into(
    out: np.ndarray, alpha: np.ndarray | None, denoiser: TileDenoiser, block: Block, layout: Layout
) -> list[str]:
    def read(box: Box) -> Block:
        return Block._make(x if x is None else x[:, *box] for x in block)

    def write(box: Box, solved: SolvedBlock) -> None:
        out[:, *box] = solved.image
        if alpha is not None:
            alpha[0][box] = solved.alpha

    return denoiser.run(read, write, layout).remarks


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
    (values, valid), device = to_numpy(image), device_for(image, None)
    layout = Axes.of(values.shape, channel_axis, axes)
    if len(layout.space) != 2 or layout.separate or values.dtype.kind == "c":
        raise ValueError(
            f"measure_noise takes one real 2-D image, not {values.dtype} of shape {values.shape}"
        )
    spread = np.empty(values.shape, np.float64)
    valid = layout.with_mask(valid, mask)
    block = Block(layout.arranged(values), None if valid is None else layout.arranged(valid))
    block = with_gaps(block, nodata=())
    batch, known = to_batch(block.values, block.valid, white_of(values.dtype), device)
    batch = batch if known is None else fill(batch, known)
    run, reports = Run(load("auto", device), Options(), batch.shape[2:]), []
    index = cell_index(run.space, run.options.cells)
    # Each channel is a sample, so that a faint one is not scaled by a bright one.
    for channel, plane in enumerate(batch.split(1, 1)):
        there = None if known is None else take(known[:, channel, None], index)
        survey = run.survey(take(plane, index), sigma=None, valid=there)
        reports.append(NoiseReport.of(plane, PlaneSurvey.of(survey)))
    report = NoiseReport(*map(np.concatenate, zip(*reports, strict=True)))
    layout.arranged(spread)[...] = report.map
    return report._replace(map=spread)
