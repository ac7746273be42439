"""The mixture of several results that Stein's estimate of the error favours, in each place.

For noise n with covariance Σ and a result u(ξ), ``E⟨u, n⟩ = tr(Σ ∂u/∂ξ)``. One more run on
``ξ + εb``, where b is made-up noise like n, estimates that trace as ``⟨b, u(ξ + εb) − u(ξ)⟩ / ε``.
With it, the error of a weighted mean of results is a known quadratic in the weights.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.noise.cells import SCALES
from tv_param.pipeline.joint.motion import pool, soften

#: ε. Much less would measure the solver's tolerance.
PROBE = 0.3
_BLOCK = 8
#: The made-up noise repeats, but no nearer than any solve reaches.
_PERIOD, _STRIDE = 32771, 181
#: The estimate from few pixels is noisy. So weights are chosen for the whole, and then corrected
#: from the sums over so many blurs of the blocks and of the frames, by about so much.
_CORRECTIONS = (2, 6, 0.2), (2, 0, 0.07)
_STEPS = 20
#: A spot comes from the safe result if it stands above both neighbouring frames by this many times
#: what noise would give, and the residual holds some of it.
_BRIEF = 10.0


def noise_like(levels: Tensor, shape: torch.Size, origin: Sequence[int]) -> Tensor:
    """``(T, C, *space)`` noise with each channel's ``(C, SCALES)`` levels in its slices.

    It is seeded by each frame's and pixel's place in the whole, so that tiles agree.
    """
    places = torch.zeros((), dtype=torch.int64, device="cpu")
    for start, size in zip(origin[1:], shape[2:], strict=True):
        places = _STRIDE * places[..., None] + torch.arange(start, start + size, device="cpu")
    seeds = (torch.Generator().manual_seed(origin[0] + frame) for frame in range(shape[0]))
    tables = [torch.randn(shape[1], _PERIOD, generator=seed, device="cpu") for seed in seeds]
    white = torch.stack(tables).to(levels)[:, :, places % _PERIOD]
    down, across = torch.fft.fftfreq(shape[-2]).abs()[:, None], torch.fft.rfftfreq(shape[-1])
    octave = (-1 - torch.maximum(down, across).log2()).clamp(0, SCALES - 1).long()
    response = levels[:, octave.to(levels.device)]
    response = response[:, None] if len(shape) == 5 else response
    return torch.fft.irfft2(torch.fft.rfft2(white) * response, shape[-2:])


def blended(
    noisy: Tensor,
    probe: Tensor,
    results: list[Tensor],
    nudged: list[Tensor],
    step: float,
    standard: Callable[[Tensor], Tensor],
) -> Tensor:
    """The weighted mean of ``results``, whose weights are not negative and sum to one.

    The first is the safe one. ``nudged`` are those for ``noisy + step · probe``, and are used up.
    ``standard`` takes a difference to ``(T, C, *space)`` in units of σ, and to 0 in the gaps.
    """
    first, probe = results[0], standard(probe)
    traces = [_means(probe * standard(nudged.pop(0) - x)) / step for x in results]
    # From differences, so that what no result changes comes back exactly.
    changes, rest = [standard(x - first) for x in results], standard(noisy - first)
    gram = {(j, k): _means(x * changes[k]) for j, x in enumerate(changes) for k in range(j + 1)}
    sums = [gram[max(j, k), min(j, k)] for j in range(len(results)) for k in range(len(results))]
    sums += [_means(x * rest) - trace for x, trace in zip(changes, traces, strict=True)]
    del changes
    shares = _weights(torch.cat([*sums, _means(probe.square())], 1), len(results), rest.shape)
    change = torch.zeros_like(first)
    for result, share in zip(results[1:], shares.split(1, 1)[1:], strict=True):
        change = change + _spread(share, _BLOCK, first) * (result - first)
    lost = _lost(standard(noisy), rest - standard(change), probe)
    return first + change * _spread(1 - lost, 2, first)


def _means(pixels: Tensor, side: int = _BLOCK) -> Tensor:
    """``(T, C, *space) -> (slices, 1, blocks down, blocks across)``, over all channels."""
    return pool(pixels.mean(1).reshape(-1, 1, *pixels.shape[-2:]), side)


def _spread(blocks: Tensor, side: int, like: Tensor) -> Tensor:
    height, width = (1, *like.shape[2:])[-2:]
    smooth = functional.interpolate(blocks, scale_factor=side, mode="bilinear")
    return smooth[..., :height, :width].reshape(len(like), 1, *like.shape[2:])


def _weights(sums: Tensor, count: int, shape: torch.Size) -> Tensor:
    """``(slices, count, blocks down, blocks across)``. The first takes what the others leave."""
    shares = sums.new_full((count,), 1 / count)
    shares = _corrected(shares, sums.mean((0, 2, 3), keepdim=True), shape.numel())
    block = shape.numel() / sums[:, 0].numel()
    for blurs, reach, size in _CORRECTIONS:
        # One row of blocks has fewer neighbours, so it looks further.
        blurs = blurs if sums.shape[2] > 1 else 8 * blurs**2
        pooled = soften(sums, blurs).unflatten(0, (shape[0], -1))
        for _ in range(reach):
            padded = torch.cat([pooled[:1], pooled, pooled[-1:]])
            pooled = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
        # n blurs average as well as a box whose side is √(8.4 n).
        sides = zip((reach, blurs, blurs), (shape[0], *sums.shape[2:]), strict=True)
        pixels = block * math.prod(min(most, max(1, (8.4 * n) ** 0.5)) for n, most in sides)
        shares = _corrected(shares, pooled.flatten(0, 1), pixels * size**2)
    # A frame that is unlike the others falls back on the first result, whose change is zero.
    gram, pulls, noise = sums.movedim(1, -1).split([count**2, count, 1], -1)
    pulls = pulls - pulls[..., :1]
    power = gram * (shares[..., None] * shares[..., None, :]).flatten(-2)
    power, pull, noise = (
        x.sum(-1).view(shape[0], -1).mean(1) for x in (power, pulls * shares, noise)
    )
    ridge = noise * shape[0] / shape.numel() + 1e-12
    kept = ((pull + ridge) / (power + ridge)).clamp(0, 1)
    return shares.movedim(-1, 1) * kept.repeat_interleave(len(sums) // shape[0]).view(-1, 1, 1, 1)


def _corrected(prior: Tensor, sums: Tensor, trust: float) -> Tensor:
    """Minimise the estimated error plus ``σ² ‖weights − prior‖² / trust`` on the simplex."""
    count = prior.shape[-1]
    gram, pulls, noise = sums.movedim(1, -1).split([count**2, count, 1], -1)
    gram = gram.unflatten(-1, (count, count))
    pulls = pulls - (gram * prior[..., None, :]).sum(-1)
    gram = gram - gram.mean(-1, keepdim=True)
    gram = gram - gram.mean(-2, keepdim=True)
    gram = gram + (noise / trust + 1e-12).expand_as(pulls).diag_embed()
    step = 1 / gram.abs().sum(-1).amax(-1, keepdim=True)
    # A step is affine. With the weights first, it runs along whole planes.
    pulls = step * (pulls + (gram * prior[..., None, :]).sum(-1))
    pulls = (pulls - pulls.mean(-1, keepdim=True)).movedim(-1, 0).contiguous()
    gram = (step[..., None] * gram).movedim((-2, -1), (0, 1)).contiguous()
    shares = before = prior.expand(*pulls.shape[1:], count).movedim(-1, 0).contiguous()
    for number in range(_STEPS):
        ahead = shares.lerp(before, -number / (number + 3))
        before, shares = shares, _onto_simplex(ahead + pulls - (gram * ahead).sum(1))
    return shares.movedim(0, -1)


def _onto_simplex(points: Tensor) -> Tensor:
    """Along the first axis, by Michelot's method: each round drops a weight or is the last."""
    points = points - points.amax(0)  # So that rounding cannot drop the largest.
    level = (points.sum(0) - 1) / len(points)
    for _ in points[1:]:
        above = (points > level).to(points)
        level = ((points * above).sum(0) - 1) / above.sum(0)
    return (points - level).clamp_min(0)


def _lost(noisy: Tensor, residual: Tensor, probe: Tensor) -> Tensor:
    """From 0 to 1 at half the resolution: where the residual holds part of a small, brief spot.

    That is too small to sway the weights, and may be just what its user looks for.
    """
    shades, left, chance = (
        soften(_means(x, 2), 2).unflatten(0, (len(x), -1)) for x in (noisy, residual, probe)
    )
    # What noise would leave is measured around each place, and scaled to each frame.
    local = soften(pool(chance.square().mean(0), 4), 2)
    local = functional.interpolate(local, scale_factor=4)[..., : left.shape[3], : left.shape[4]]
    powers = probe.square().flatten(1).mean(1).view(-1, 1, 1, 1, 1)
    unit = left.detach().sign() * (local * powers / powers.mean().clamp_min(1e-12) + 1e-12).rsqrt()
    padded = torch.cat([shades[1:2], shades, shades[-2:-1]])
    rise = torch.minimum((shades - padded[:-2]) * unit, (shades - padded[2:]) * unit)
    lost = (rise - _BRIEF).clamp(0, 1) * (left * unit).clamp(0, 1)
    return functional.max_pool2d(lost.flatten(0, 1), 5, 1, 2)
