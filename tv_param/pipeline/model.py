"""What a run asks of a model."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from tv_param.noise.description import Noise
from tv_param.noise.samples import Index
from tv_param.pipeline.changes import Change
from tv_param.pipeline.changes.conserve import Conserve
from tv_param.pipeline.records import Options, Sample, Solve, Survey, Tile
from tv_param.pipeline.result import Denoised
from tv_param.rof.operators import Spacing


class Footprint(NamedTuple):
    """What a model needs of the tiles that it is given.

    Attributes:
        stride: A tile starts at a multiple of this, and so meets the model's own strides and
            patches where the whole would.
        margins: How far a tile reaches beyond the part that is kept: in a signal, an image and a
            volume. Even a fixed weight needs the default ones, since TV ties distant pixels.
        volumes: It takes a volume ``"whole"``; or whole once it is turned ``"upright"``, with its
            squarest slices last; or in ``"slices"``, whose results along the axes are averaged.
        signals: Whether it can weigh a signal, as an image of one row. If not, a signal gets the
            constant that Stein's estimate favours.
        patch: The side of the patches that ``patchwise`` solves apart.
        conserves: Whether the default ``changes`` make its result keep each channel's mean and
            range. One TV solution does so by itself, and a join of several does not.
        windows: Whether an ``AlphaPredictor``'s default ``make_run`` blends a volume's result with
            that of windows of its slices.
    """

    stride: int = 8
    margins: tuple[int, int, int] = (4096, 64, 16)
    volumes: Literal["whole", "upright", "slices"] = "whole"
    signals: bool = True
    patch: int = 16
    conserves: bool = False
    windows: bool = False


class Model:
    """Says which TV problems denoise a tile. It never touches the values in any other way.

    Only ``pose`` must be written. Subclass ``AlphaPredictor`` for a model that can also be
    trained, saved and given to ``denoise``.

    Example:
        >>> import torch
        >>> from tv_param.pipeline import Run
        >>> class Brighter(Model):
        ...     def pose(self, tile, options, solve):
        ...         return solve(tile._replace(alpha=0.2 * tile.values.mean(1, keepdim=True)))
        >>> Run(Brighter(), Options(), (8, 8))(torch.rand(2, 3, 8, 8)).alpha.shape
        torch.Size([2, 1, 8, 8])
    """

    #: Whether its weights follow a given σ.
    uses_sigma = False
    #: Whether it measures more than white noise, so that what it removes blind must be checked.
    needs_check = False

    @property
    def footprint(self) -> Footprint:
        return Footprint()

    def sample_index(self, space: Sequence[int], options: Options, blind: bool) -> Index | None:
        """Where ``survey`` must look, or None if it need not run. ``blind``: no σ is given."""
        return None

    def survey(self, sample: Sample, options: Options) -> Survey:
        """What it must know of the whole array."""
        raise NotImplementedError("a model that asks for a sample must survey it")

    def revise_spacing(self, survey: Survey, spacing: Spacing, depth: int) -> Spacing:
        """The spacing to use where the caller gave none. A volume is sliced along ``depth``."""
        return spacing

    def changes(self) -> list[Change]:
        """Its own changes of variables, which the run makes first and undoes last."""
        return [Conserve()] if self.footprint.conserves else []

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        """Hand the tile's TV problems to ``solve``, and join their solutions."""
        raise NotImplementedError("a model must pose its problems")


def white_survey(sigma: Tensor | None, channels: int, space: Sequence[int]) -> Survey:
    """For white noise of ``(B,)`` levels in all channels, if they are known."""
    noise = None if sigma is None else Noise.white(sigma.repeat_interleave(channels))
    return Survey(space=tuple(space), sigma=sigma, noise=noise, given=sigma is not None)
