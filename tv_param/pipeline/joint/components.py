"""The principal components of the frames, which gather a scene that does not move into few planes.

Here a tile's samples are its frames, ``(T, C, *space)``. Its ``gain`` is each pixel's noise, and
follows the change of variables.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.padding import mirror_to
from tv_param.pipeline.records import Solve, Tile
from tv_param.rof.operators import per_sample, safe_root

#: A component is scene if its singular value is this far above the largest that noise gives.
_ABOVE_EDGE = 1.02
#: What is too small to stand out of the whole is sought in squares of this side, which overlap by
#: half. Each has at most one component for so many frames.
_SIDE, _FRAMES_EACH = 32, 16


class Components:
    """The singular vectors that stand out of the noise: of the whole, and then of small squares.

    Each frame is first divided by its noise, which is ``sigma`` where the tile's gain is 1. The
    vectors are those of the first tile that is denoised.
    """

    def __init__(self, gain: Tensor, sigma: Tensor) -> None:
        scales = safe_root(gain.square().flatten(1).mean(1))
        self.scales = per_sample(scales.masked_fill(scales == 0, 1), gain)
        self.variance = (gain / self.scales).square()
        # Bright pixels must not decide by their noise alone.
        spread = sigma * safe_root(self.variance.mean(0))
        self.weights = (spread > 0) / spread.clamp_min(1e-30)
        self.bases: list[tuple[Tensor, Tensor]] = []

    def results(self, tile: Tile, denoise: Solve, other: Tensor) -> list[Tensor]:
        """The scene, the contrast that TV took from it, and what ``other`` holds beside it."""
        assert tile.ranges is not None
        scaled = tile._replace(valid=None, ranges=tile.ranges / self.scales.detach().max())
        values, other = tile.values / self.scales, other / self.scales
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
            planes = _mixed(basis, parts)
            gain = safe_root(_mixed(basis.square(), cut(self.variance))[strong])
            solved = denoise(scaled._replace(values=planes[strong], gain=gain)).image
            planes = planes.index_put((strong,), solved)
            # The vectors hold noise from every pixel. A fit of what they leave to the denoised
            # planes mends them, and has noise only from the pixels that show something.
            left = parts - _mixed(basis.mT @ basis, parts)
            courses = basis.mT + _fitted(planes.flatten(2), left.flatten(2))
            scene = scene + join(_mixed(courses, planes))
            taken = _fitted(planes.flatten(2), (_mixed(basis, parts) - planes).flatten(2))
            contrast = contrast + join(_mixed(basis.mT @ taken, planes))
            rest = cut(other)
            shared = _fitted(courses.mT, rest.flatten(2).mT) @ courses.mT
            other = other - join(shared.mT.reshape(rest.shape))
        return [self.scales * x for x in (scene, contrast, other)]


def _singular(even: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For ``(N, T, ...)`` under noise of 1: ``(N, K, T)``, and which are strong. Others are 0."""
    matrix = even.flatten(2)
    frames, pixels = matrix.shape[1:]
    # Equal eigenvalues, as blank frames give, would have no derivative.
    gram = _products(matrix, matrix)
    gram = gram + 1e-6 * pixels * torch.linspace(0, 1, frames).to(gram).diag()
    powers, vectors = torch.linalg.eigh(gram)
    strong = powers > (_ABOVE_EDGE * (frames**0.5 + pixels**0.5)) ** 2
    first = frames - min(most, int(strong.sum(1).max()))
    return (vectors.mT * strong[..., None])[:, first:].to(even), strong[:, first:]


def _fitted(rows: Tensor, targets: Tensor) -> Tensor:
    """``(N, M, K)``: each of M targets as a sum of K rows, by least squares. A row may be 0."""
    gram = _products(rows, rows)
    ridge = 1e-9 * gram.diagonal(dim1=1, dim2=2).detach() + 1e-200
    return torch.linalg.solve(gram + ridge.diag_embed(), _products(rows, targets)).mT.to(rows)


def _products(first: Tensor, second: Tensor) -> Tensor:
    """In float64, since one strong component would leave the others no digits."""
    pairs = zip(first.split(64), second.split(64), strict=True)
    return torch.cat([x.double() @ y.double().mT for x, y in pairs])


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
        functional.fold(x.flatten(1).T, tuple(size), _SIDE, stride=half)
        for x in (squares * fade, fade.expand(len(squares), -1, -1))
    )
    return (total / weight)[:, : like.shape[-2], : like.shape[-1]].reshape(like.shape)


def _means(frames: Tensor) -> Tensor:
    return frames.mean(list(range(2, frames.ndim)), keepdim=True)
