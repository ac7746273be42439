"""Several ways to denoise the frames of one scene, and their blend."""

import torch
from torch import Tensor

from tv_param.pipeline.joint import blend
from tv_param.pipeline.joint.components import Components
from tv_param.pipeline.joint.noise import FrameNoise
from tv_param.pipeline.joint.windows import in_windows
from tv_param.pipeline.records import Solve, Tile
from tv_param.pipeline.result import Denoised


def together(
    noise: FrameNoise,
    safe: Solve,
    planes: Solve,
    tile: Tile,
    *,
    components: Components | None = None,
    depth: int | None = None,
) -> Denoised:
    """Blend the result of ``safe`` with those of cosine windows and of any ``components``.

    The tile's samples are its frames, and its gain is each pixel's noise. ``planes`` denoises what
    the changes of variables give. Both return one record for all samples. The slices of a volume
    start at ``depth`` within the whole.
    """
    assert tile.survey is not None
    assert tile.ranges is not None
    values, unit = tile.values, noise.sigma.clamp_min(1e-30)
    shape = values.shape if values.ndim > 3 else values[:, :, None].shape
    origin = depth or 0, *(0, *tile.origin)[2 - len(shape) :]
    probe = noise.gain * blend.noise_like(noise.levels, shape, origin).view(values.shape)
    if (frame := tile.survey.frame) is not None:
        probe = (frame.basis.mT @ probe.flatten(2)).view(values.shape)
    both = tile, tile._replace(values=values + blend.PROBE * probe)
    first, ranges = safe(tile), tile.ranges
    records = [first[3:]]

    def recorded(part: Tile) -> Denoised:
        """Its error as a share of the frames', whose units its range gives."""
        result = planes(part)
        share = (part.values.numel() / values.numel()) ** 0.5 * ranges / part.ranges
        records.append((result.error * share.nan_to_num(1), *result[4:]))
        return result

    def standard(image: Tensor) -> Tensor:
        return ((image if tile.valid is None else image * tile.valid) / unit).view(shape)

    solves, singly = (recorded, planes), [first.image, safe(both[1]).image]
    results = [
        [x, *y] for x, y in zip(singly, in_windows(both, solves, singly, unit, depth), strict=True)
    ]
    for own, part, solve in zip(results, both, solves, strict=True):
        own += components.results(part, solve, own[-1]) if components else []
    del both, singly
    image = blend.blended(values, probe, results[0], results[1], standard)
    errors, iterations, converged = (torch.stack(x) for x in zip(*records, strict=True))
    return Denoised(image, first.alpha, None, errors.sum(0), iterations.amax(0), converged.all(0))
