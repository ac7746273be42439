"""Several ways to denoise the frames of one scene, and their blend."""

import torch
from torch import Tensor

from tv_param.pipeline.joint import blend
from tv_param.pipeline.joint.components import Components
from tv_param.pipeline.joint.frames import Frames, SolveFrames
from tv_param.pipeline.joint.noise import FrameNoise
from tv_param.pipeline.joint.windows import in_windows
from tv_param.pipeline.memo import Memo
from tv_param.pipeline.result import Denoised
from tv_param.rof.operators import root_sum_square

#: Nothing of the probe reaches the result, so its solves may be this much rougher.
_PROBE_SLACK = 8.0
#: A network raises α against the noise that it sees. Weights that were chosen without the probe let
#: at least this many times as much of it through. Too low a figure costs far less than too high.
_LEAK = 1.2


def together(
    frames: Frames,
    noise: FrameNoise,
    *,
    safe: SolveFrames,
    planes: SolveFrames,
    components: Components | None = None,
    depth: int | None = None,
) -> Denoised:
    """Blend the result of ``safe`` with those of cosine windows and of any ``components``.

    ``planes`` denoises what those changes of variables give. Each way is also run on the frames
    plus a little noise, the probe, from which Stein's estimate follows. There a model may keep the
    weights that it chose for the frames. That would cost a little quality for the slices of a
    volume, which start at ``depth`` within the whole.
    """
    values, unit = frames.values, noise.sigma.clamp_min(1e-30)
    shape = values.shape if values.ndim > 3 else values[:, :, None].shape
    origin = depth or 0, *(0, *frames.origin)[2 - len(shape) :]
    probe = noise.gain * blend.noise_like(noise.levels, shape, origin).view(values.shape)
    if (colours := frames.survey.frame) is not None:
        probe = (colours.basis.mT @ probe.flatten(2)).view(values.shape)
    memo = Memo()
    keep, reuse = (memo.keep, memo.reuse) if depth is None else (None, None)
    both = (
        frames._replace(recall=keep),
        frames._replace(
            values=values + blend.PROBE * probe, ranges=_PROBE_SLACK * frames.ranges, recall=reuse
        ),
    )
    first = safe(both[0])
    errors, iterations, converged = [first.error], [first.iterations], [first.converged]

    def recorded(part: Frames) -> Denoised:
        """Solve planes, and note their error in the units and at the size of the frames."""
        result = planes(part)
        share = (part.values.numel() / values.numel()) ** 0.5 * frames.ranges / part.ranges
        errors.append(result.error * share.nan_to_num(1))
        iterations.append(result.iterations)
        converged.append(result.converged)
        return result

    def standard(image: Tensor) -> Tensor:
        return ((image if frames.valid is None else image * frames.valid) / unit).view(shape)

    solves, singly = (recorded, planes), [first.image, safe(both[1]).image]
    results = [
        [x, *y] for x, y in zip(singly, in_windows(both, solves, singly, unit, depth), strict=True)
    ]
    for own, part, solve in zip(results, both, solves, strict=True):
        own += components.results(part, solve, own[-1]) if components else []
    del both, singly
    step = blend.PROBE * (_LEAK if memo.was_used else 1.0)
    return Denoised(
        image=blend.blended(values, probe, results[0], results[1], step, standard),
        alpha=first.alpha,
        sigma=None,
        # In each place, a mean of results is no further off than the furthest of them.
        error=root_sum_square(torch.stack(errors, 1)),
        iterations=torch.stack(iterations).amax(0),
        converged=torch.stack(converged).all(0),
    )
