"""One call for an array and its result."""

from typing import Any

import numpy as np

from tv_param.assessment.assessment import Assessment, add_image
from tv_param.assessment.evidence import Pair
from tv_param.denoising.arrays import to_numpy, white_of
from tv_param.denoising.axes import Axes
from tv_param.denoising.containers import unwrap

#: More channels than this are bands, which are judged and shown one by one.
_MOST_COLOURS = 3


def assess(
    image: Any, result: Any, channel_axis: int | None = None, axes: str | None = None
) -> Assessment:
    """Look for real content in what a denoiser removed, ``r = image − result``.

    It needs no reference and uses no model, so it serves any denoiser. It finds small objects that
    lost over half their contrast, blurred edges, patterns within r, a shifted mean, and a run that
    did nothing. It cannot find content that is fainter than the noise, or that looks just like it.

    Args:
        image: The denoiser's input: an image, a stack or a volume, of any kind that ``denoise``
            takes. A stack or a volume is judged slice by slice.
        result: Its output, of the same shape. For integers it may be floats from 0 to 1.
        channel_axis, axes: As in ``denoise``.

    Example:
        >>> from tv_param import denoise
        >>> sky = np.random.default_rng(0).normal(100, 2, (96, 96))
        >>> sky[40:42, 60:62] += 50
        >>> assess(sky, denoise(sky)).findings
        []
        >>> assess(sky, np.full_like(sky, 100)).findings[0][:45]
        'An object lost over half of its contrast. The'
    """
    image, given, _ = unwrap(image, channel_axis=channel_axis, axes=axes, nodata=None)
    (before, valid), (after, kept) = to_numpy(image), to_numpy(unwrap(result).values)
    if before.shape != after.shape:
        raise ValueError(f"the result has shape {after.shape}, and the image {before.shape}")
    roles = Axes.of(before.shape, given["channel_axis"], given["axes"])
    if len(roles.space) < 2:
        raise ValueError(f"assess takes images and volumes, and shape {before.shape} is a signal")
    masks = [x for x in (valid, kept) if x is not None]
    nodata = () if given["nodata"] is None else (given["nodata"],)
    known = np.logical_and.reduce(masks) if masks else np.broadcast_to(True, before.shape)
    gain = _gain(before, after)
    settings = {"Image": f"{before.dtype} of shape {before.shape}, with the axes {roles.letters}"}
    settings |= {"Result": f"multiplied by {gain:g} to match"} if gain != 1 else {}

    assessment, colour = Assessment(settings), roles.channel
    if colour is not None and before.shape[colour] > _MOST_COLOURS:
        colour = None
    inner = [*roles.space[-2:], *([] if colour is None else [colour])]
    outer = [axis for axis in range(before.ndim) if axis not in inner]
    arrays = [x.transpose(*outer, *inner) for x in (before, after, known)]
    for at in np.ndindex(*arrays[0].shape[: len(outer)]):
        name = ", ".join(f"{roles.letters[axis]}={k}" for axis, k in zip(outer, at, strict=True))
        first, second, there = (np.atleast_3d(x[at]) for x in arrays)
        add_image(
            assessment,
            name,
            Pair(before=first, after=second, valid=there, gain=gain, nodata=nodata),
        )
    return assessment


def _gain(before: np.ndarray, after: np.ndarray) -> float:
    """Other libraries return floats from 0 to 1 for integers."""
    if (white := white_of(before.dtype)) == 1 or after.dtype.kind != "f":
        return 1.0
    step = before.size // 100_000 | 1
    given, found = (np.nan_to_num(x.flat[::step].astype(np.float64)) for x in (before, after))
    return float(min((1, white), key=lambda gain: np.abs(given - gain * found).sum()))
