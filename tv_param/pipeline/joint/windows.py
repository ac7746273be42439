"""The cosine transform along short windows of frames, which are first moved to match.

The windows' means are a movie again, a fifth as long. Windows of that movie reach further at
little cost.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tv_param.devices import upload
from tv_param.noise.white import cosine_basis
from tv_param.pipeline.joint.frames import Frames, SolveFrames
from tv_param.pipeline.joint.motion import follow
from tv_param.rof.operators import safe_root

#: The frames in a window, and the windows in a long one. More lose track of what moves.
WINDOW, _LONG = 5, 5
#: A window's mean is denoised as if it had this share of its noise, since the mean over both
#: offsets removes some of what is left. Volumes do not gain by that.
_EASE = 0.88


class Cosines:
    """A change of variables from the frames to the planes of some windows.

    Args:
        pilot: ``(T, C, *space)``, the frames as denoised so far, in which the motion is found.
        sigma: The noise that they had.
        starts: Each window's first frame.
        length: The frames in a window.
        gain: That of the frames' noise.
    """

    def __init__(
        self, pilot: Tensor, sigma: Tensor, starts: Tensor, length: int, gain: Tensor
    ) -> None:
        self.frames = (starts[:, None] + torch.arange(length, device="cpu")).flatten()
        self.frames, self.basis = upload(self.frames, pilot.device), cosine_basis(length, pilot)
        self.motion = follow((pilot.mean(1) / sigma)[self.frames].unflatten(0, (-1, length)))
        #: How many windows cover each pixel.
        self.counts = self._gathered(self.motion.seen, len(pilot))
        variance = self.motion.aligned(gain[self.frames].square(), "bilinear")
        self.gain = safe_root(self._mixed(self.basis.square(), variance))

    def planes(self, clip: Frames, ease: float) -> Frames:
        """The noise of each window's mean is given as ``ease`` times what it is."""
        gain = self.gain.clone()
        gain[:: len(self.basis)] *= ease
        return clip._replace(values=self.there(clip.values), gain=gain, valid=None)

    def there(self, frames: Tensor) -> Tensor:
        return self._mixed(self.basis, self.motion.aligned(frames[self.frames]))

    def back(self, planes: Tensor, only_means: bool = False) -> Tensor:
        """Each frame's sum over its windows. Interpolation blurs, so give it only changes."""
        moved = self._mixed(self.basis.T[:, : 1 if only_means else None], planes)
        return self._gathered(self.motion.restored(moved), len(self.counts))

    def _gathered(self, windows: Tensor, frames: int) -> Tensor:
        total, length = windows.new_zeros(frames, *windows.shape[1:]), len(self.basis)
        # No frame stands twice in one call, so a GPU's sums have a fixed order.
        for k in range(length):
            total.index_add_(0, self.frames[k::length], windows[k::length])
        return total

    def _mixed(self, matrix: Tensor, frames: Tensor) -> Tensor:
        windows = frames.reshape(-1, matrix.shape[1], frames[0].numel())
        return (matrix @ windows).view(-1, *frames.shape[1:])


def in_windows(
    clips: Sequence[Frames],
    solves: Sequence[SolveFrames],
    alone: Sequence[Tensor],
    sigma: Tensor,
    depth: int | None,
) -> list[list[Tensor]]:
    """For each clip, the result of short windows and, if the frames allow, of long ones.

    The motion and the gain are those of the first clip. ``alone`` holds each one's result without
    windows, which stays where no window reaches. ``sigma`` is the noise where the gain is 1.
    The slices of a volume, which start at ``depth`` within the whole, get only short windows.
    """
    frames = len(alone[0])
    length, pilot = min(WINDOW, frames), alone[0]
    sums, counts = [torch.zeros_like(x)[None] for x in alone], sigma.new_zeros(())
    first = _covering(frames, length, depth or 0)
    between = (first[:-1] + first[1:]) // 2
    between = between[between > first[:-1]]
    ease = _EASE if len(between) and depth is None else 1.0
    for starts in filter(len, (first, between)):
        short = Cosines(pilot, sigma, starts, length, clips[0].gain)
        long: Cosines | None = None
        for number, (clip, denoise) in enumerate(zip(clips, solves, strict=True)):
            planes = short.planes(clip, ease)
            solved = denoise(planes).image
            changes = [short.back(solved - short.there(alone[number]))]
            if frames >= 2 * WINDOW and depth is None:
                means, before = planes._replace(values=planes.values[::length]), solved[::length]
                reach = min(_LONG, len(starts))
                long_starts = _covering(len(starts), reach, 0)
                long = long or Cosines(before, sigma, long_starts, reach, short.gain[::length])
                step = long.back(denoise(long.planes(means, ease)).image - long.there(before))
                changes.append(
                    changes[0] + short.back(step / long.counts.clamp_min(1), only_means=True)
                )
            sums[number] = sums[number] + torch.stack(changes)
        counts = counts + short.counts
        pilot = alone[0] + sums[0][0] / counts.clamp_min(1)
    return [list(x + total / counts.clamp_min(1)) for x, total in zip(alone, sums, strict=True)]


def _covering(frames: int, length: int, origin: int) -> Tensor:
    """The starts of windows that cover all frames. They lie where they would in the whole."""
    last = frames - length
    return torch.tensor(sorted({0, *range(-origin % length, last, length), last}), device="cpu")
