"""What the feature network reads: planes, and their noise at each scale and pixel."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant
from tv_param.models.auto.pyramid import LEVELS, halve, levels_of
from tv_param.noise.description import Noise, local_mean
from tv_param.padding import mirror_to
from tv_param.pipeline.records import PlaneSurvey
from tv_param.rof.operators import safe_root

#: The coarsest stage works on cells of this side.
MULTIPLE = 2**LEVELS
#: Every scale is given this share of the noisiest one's level, which bounds their ratios.
_LEAST_SHARE = 0.05
#: For planes of size 1, less noise than this is lost in float32's rounding.
FAINTEST = 1e-8
#: A level's noise is the norm of the scales' with these weights. Correlated noise has little at the
#: finest scale, so that level looks at the next too.
_NOISE_OF_LEVELS = (0.5**0.5, 0.5**0.5, 0, 0), (0, 1 / 2, 0, 0), (0, 0, 1 / 4, 0)


class Inputs(NamedTuple):
    """P planes of D slices, mirrored out to sides H and W that are multiples of ``MULTIPLE``."""

    image: Tensor  # (P, D, H, W)
    gain: Tensor  # (P, D, H / 2, W / 2): the noise at each place, as a multiple of ``levels``
    levels: Tensor  # (P, 4): the noise at each scale
    guide: Tensor | None  # (P, D, H / 2, W / 2): the brightness for a colour difference, else 0
    direction: Tensor  # (P, 2): the direction of any streaks in the noise
    half: Tensor | None = None  # the image halved, if that is known already

    @classmethod
    def of(cls, batch: Tensor, survey: PlaneSurvey) -> Self:
        """For all the ``(B, C, *space)`` channels that were surveyed."""
        return cls.of_planes(survey.frame.to_planes(batch), survey, (0, 0))

    @classmethod
    def of_planes(
        cls,
        planes: Tensor,
        survey: PlaneSurvey,
        origin: Sequence[int],
        extra: Tensor | None = None,
        levels: Tensor | None = None,
    ) -> Self:
        """For ``(B, C, *space)`` planes that start at ``origin`` within what was surveyed.

        ``extra`` is a further gain of the noise, in their shape. ``levels`` are the survey's
        ``noise_levels``, if those are known already.
        """
        frame, noise, space = survey.frame, survey.noise, survey.space
        samples, channels = planes.shape[:2]
        image = mirror_out((planes if planes.ndim == 5 else planes[:, :, None]).to(noise.levels))
        half = halve(image)
        down, across = (
            (origin[k] / space[k], (origin[k] + image.shape[k]) / space[k]) for k in (-2, -1)
        )
        gain = noise.gain(local_mean(frame.brightness(half).flatten(0, 1)), (down, across))
        if extra is not None:
            variance = mirror_out(extra.square().reshape(-1, *image.shape[2:3], *planes.shape[-2:]))
            gain = gain * safe_root(functional.avg_pool2d(variance, 2)).to(gain)
        levels = noise_levels(noise) if levels is None else levels
        guide = None
        if channels > 1:
            guided = frame.rotated[:, None] * constant((0,) + (1,) * (channels - 1), levels)
            factor = guided / levels.view(samples, channels, -1)[:, :1, 1].clamp_min(FAINTEST)
            guide = (half[:, :1] * factor[..., None, None, None]).flatten(0, 1)
        return cls(
            image=image.flatten(0, 1),
            gain=gain,
            levels=levels,
            guide=guide,
            direction=noise.direction,
            half=half.flatten(0, 1),
        )

    def window(self, planes: slice, rows: slice, columns: slice) -> "Inputs":
        """A part whose bounds are even."""
        down, across = (slice(span.start // 2, span.stop // 2) for span in (rows, columns))
        half = planes, ..., down, across
        return Inputs(
            image=self.image[planes, :, rows, columns],
            gain=self.gain[half],
            levels=self.levels[planes],
            guide=None if self.guide is None else self.guide[half],
            direction=self.direction[planes],
            half=None if self.half is None else self.half[half],
        )

    def mirrored(self) -> "Inputs":
        """Reversed along all three axes."""
        maps = {name: getattr(self, name) for name in ("image", "gain", "guide", "half")}
        return self._replace(**{name: x.flip(1, 2, 3) for name, x in maps.items() if x is not None})

    def images(self) -> list[Tensor]:
        """Each level, from fine to coarse."""
        half = halve(self.image) if self.half is None else self.half
        return [self.image, *levels_of(half, LEVELS - 1)]

    def sigmas(self) -> list[Tensor]:
        """The size of each level's noise, at half of its resolution."""
        weighted = self.levels[:, None] * constant(_NOISE_OF_LEVELS, self.levels)
        sizes, gains = torch.linalg.vector_norm(weighted, dim=2), [self.gain]
        while len(gains) < LEVELS:
            gains.append(functional.avg_pool2d(gains[-1], 2))
        return [gain * sizes[:, level, None, None, None] for level, gain in enumerate(gains)]

    @property
    def traits(self) -> Tensor:
        """``(P, 5)``: three slopes, which are zero for white noise, and then the direction."""
        return torch.cat([self.levels.clamp_min(FAINTEST).log().diff(dim=1), self.direction], 1)


def noise_levels(noise: Noise) -> Tensor:
    """``(P, 4)``: the noise at each scale, as the network is told it."""
    levels = noise.felt
    return levels.add(levels.amax(1, keepdim=True), alpha=_LEAST_SHARE)


def mirror_out(images: Tensor) -> Tensor:
    """Extend the last two axes to multiples of ``MULTIPLE``."""
    return mirror_to(images, [size + -size % MULTIPLE for size in images.shape[-2:]])
