"""The principal components of the frames, which gather a still scene into few planes."""

from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor

from tv_param.padding import mirror_to
from tv_param.pipeline.joint.frames import Frames, SolveFrames
from tv_param.pipeline.joint.noise import FrameNoise
from tv_param.pipeline.records import Options
from tv_param.rof import tv_denoise
from tv_param.rof.operators import per_sample, root_sum_square, safe_root

#: A component is scene if its singular value is this far above the largest that noise gives.
_ABOVE_EDGE = 1.02
#: What is too small to stand out of the whole is sought in squares of this side, which overlap by
#: half. Each has at most one component for so many frames.
_SIDE, _FRAMES_EACH = 32, 16
#: A step of this many times the noise in a component's course is left as it is.
_STEP = 3.0
#: So many squares in float64 fit the cache.
_AT_ONCE = 8


class Components:
    """The singular vectors that stand out of the noise: of the whole, and then of small squares.

    Each frame is first divided by its noise. The vectors are those of the first clip that is
    denoised. What they leave is flattened by ``options.strength``, up to all of it.
    """

    def __init__(self, noise: FrameNoise, options: Options) -> None:
        scales = safe_root(noise.gain.square().flatten(1).mean(1))
        self.scales = per_sample(scales.masked_fill(scales == 0, 1), noise.gain)
        self.variance, self.sigma = (noise.gain / self.scales).square(), noise.sigma
        # Bright pixels must not decide by their noise alone.
        spread = noise.sigma * safe_root(self.variance.mean(0))
        self.weights, self.options = (spread > 0) / spread.clamp_min(1e-30), options
        self.bases: list[tuple[Tensor, Tensor]] = []

    def results(self, clip: Frames, denoise: SolveFrames, other: Tensor) -> list[Tensor]:
        """Three results, which treat differently what the strong components leave.

        The first takes that rest from the result ``other``, and the second flattens it. The third
        is the second with the contrast restored that TV took from the components.
        """
        scaled = clip._replace(valid=None, ranges=clip.ranges / self.scales.detach().max())
        values, other = clip.values / self.scales, other / self.scales
        scene, contrast, other = _means(values), torch.zeros_like(values), other - _means(other)
        frames = len(values)
        local = frames >= _FRAMES_EACH and values.ndim > 3 and min(values.shape[-2:]) > _SIDE
        cuts: list[tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor], int]] = [
            (lambda x: x[None], lambda x: x[0], frames),
            (_squares, partial(_joined, like=values), frames // _FRAMES_EACH),
        ]
        for number, (cut, join, most) in enumerate(cuts[: 1 + local]):
            if number == len(self.bases):
                self.bases.append(_singular(cut((values - scene) * self.weights), most))
            basis, strong = self.bases[number]
            if not strong.any():
                continue
            parts = cut(values - scene)
            noisy, gain = (
                _mixed(basis, parts),
                safe_root(_mixed(basis.square(), cut(self.variance))),
            )
            solved = denoise(scaled._replace(values=noisy[strong], gain=gain[strong])).image
            planes = noisy.index_put((strong,), solved)
            # The vectors hold noise from every pixel. A fit of what they leave to the denoised
            # planes mends them, and has noise only from the pixels that show something.
            courses = basis.mT + _fitted(planes, parts - _mixed(basis.mT, noisy))
            del parts  # Squares hold each value four times.
            scene = scene + join(_mixed(self._smoothed(courses, planes, gain), planes))
            contrast = contrast + join(_mixed(basis.mT @ _fitted(planes, noisy - planes), planes))
            shares = _fitted(courses.mT, cut(other).flatten(2).mT).mT.reshape(planes.shape)
            other = other - join(_mixed(courses, shares))
        flat = scene + max(0, 1 - self.options.strength) * other
        return [self.scales * x for x in (scene + other, flat, flat + contrast)]

    def _smoothed(self, courses: Tensor, planes: Tensor, gain: Tensor) -> Tensor:
        """TV along each of ``(N, T, K)`` courses, with its noise as the weight but at its steps."""
        # In units of σ, since the squares of large values would leave float32's range.
        planes = (planes / self.sigma).flatten(2).flatten(0, 1)
        power = planes.square().sum(1).clamp_min(1e-30)
        noise = root_sum_square(planes * gain.reshape(planes.shape)) / power
        signals, noise = courses.mT.flatten(0, 1)[:, None], noise[:, None, None].clamp_min(1e-15)
        steps = signals.diff(append=signals[..., -1:]) / (_STEP * noise)
        tol, max_iter = self.options.tol, self.options.max_iter
        alpha = self.options.strength * noise / (1 + steps.clamp(-1e3, 1e3) ** 4)
        return tv_denoise(signals, alpha, tol, max_iter, spatial_dims=1).view(courses.mT.shape).mT


def _singular(even: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For ``(N, T, ...)`` under noise of 1: ``(N, K, T)``, and which are strong. Others are 0."""
    matrix = even.flatten(2)
    frames, pixels = matrix.shape[1:]
    # Equal eigenvalues, as blank frames give, would have no derivative.
    gram, _ = _products(matrix, matrix[:, :0])
    gram = gram + 1e-6 * pixels * torch.linspace(0, 1, frames).to(gram).diag()
    powers, vectors = torch.linalg.eigh(gram)
    strong = powers > (_ABOVE_EDGE * (frames**0.5 + pixels**0.5)) ** 2
    first = frames - min(most, int(strong.sum(1).max()))
    return (vectors.mT * strong[..., None])[:, first:].to(even), strong[:, first:]


def _fitted(rows: Tensor, targets: Tensor) -> Tensor:
    """``(N, M, K)``: each of M targets as a sum of K rows, by least squares. A row may be 0."""
    gram, pulls = _products(rows.flatten(2), targets.flatten(2))
    ridge = 1e-9 * gram.diagonal(dim1=1, dim2=2).detach() + 1e-200
    return torch.linalg.solve(gram + ridge.diag_embed(), pulls).mT.to(rows)


def _products(rows: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the rows with themselves, and with the others.

    They are in float64, since one strong component would leave the others no digits.
    """
    own, mixed = [], []
    for some, their_others in zip(rows.split(_AT_ONCE), others.split(_AT_ONCE), strict=True):
        some = some.double()
        own.append(some @ some.mT)
        mixed.append(some @ their_others.double().mT)
    return torch.cat(own), torch.cat(mixed)


def _mixed(matrices: Tensor, frames: Tensor) -> Tensor:
    return (matrices @ frames.flatten(2)).unflatten(2, frames.shape[2:])


def _squares(frames: Tensor) -> Tensor:
    """``(T, ..., H, W) -> (N, T, ..., side, side)``."""
    half = _SIDE // 2
    padded = mirror_to(frames, [size + -size % half for size in frames.shape[-2:]])
    squares = padded.unfold(-2, _SIDE, half).unfold(-2, _SIDE, half)
    return squares.movedim((-4, -3), (0, 1)).flatten(0, 1)


def _joined(squares: Tensor, like: Tensor) -> Tensor:
    """Their mean, in which each fades out towards its border."""
    half = _SIDE // 2
    size = [side + -side % half for side in like.shape[-2:]]
    fade = torch.hann_window(_SIDE + 2, periodic=False).to(like)[1:-1]
    fade = fade[:, None] * fade
    total, weight = (
        _overlaid(x, size) for x in (squares * fade, fade.expand(len(squares), -1, -1))
    )
    return (total / weight)[..., : like.shape[-2], : like.shape[-1]]


def _overlaid(squares: Tensor, size: list[int]) -> Tensor:
    """``(N, ..., side, side) -> (..., *size)``, their sum. ``fold`` takes several times as long."""
    half = _SIDE // 2
    down, across = (side // half - 1 for side in size)
    grid = squares.unflatten(0, (down, across)).movedim((0, 1), (-4, -2))
    total = grid.new_zeros(*grid.shape[:-4], down + 1, half, across + 1, half)
    for y, x in product(range(2), repeat=2):
        quarter = grid.narrow(-3, y * half, half).narrow(-1, x * half, half)
        total.narrow(-4, y, down).narrow(-2, x, across).add_(quarter)
    return total.flatten(-4, -3).flatten(-2)


def _means(frames: Tensor) -> Tensor:
    return frames.mean(list(range(2, frames.ndim)), keepdim=True)
