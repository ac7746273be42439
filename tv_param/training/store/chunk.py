"""What is kept for each patch, and in which shapes."""

import math
from dataclasses import dataclass
from typing import Self, overload

from torch import Tensor


class Field:
    """``Chunk.dual`` names a field, and ``chunk.dual`` is its tensor. mypy checks both."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, chunk: None, owner: type) -> Self: ...
    @overload
    def __get__(self, chunk: "Chunk", owner: type) -> Tensor: ...
    def __get__(self, chunk: "Chunk | None", owner: type) -> Self | Tensor:
        return self if chunk is None else chunk[self]

    def __repr__(self) -> str:
        return f"Chunk.{self.name}"


class Chunk(dict[Field, Tensor]):
    """Some fields of a run of patches. The first axis of each counts the patches."""

    noisy = Field()
    clean = Field()
    sigma = Field()  # RMS(noisy − clean)
    features = Field()
    mixing = Field()  # how the predictor joins the parts of a solution
    target = Field()  # |∇clean|, or a round's |∇u_β|, summed over the pixels that share a weight
    dual = Field()
    alpha = Field()
    slope = Field()  # target − |∇u|, the objective's derivative in α
    vertex_alpha = Field()  # α at the subproblem's solution
    # The corrective method's trial point.
    trial_dual = Field()
    trial_alpha = Field()
    trial_slope = Field()
    trial_target = Field()  # only in rounds on the true error
    # Its model of a patch with one α.
    unit = Field()  # of the knots
    table = Field()  # at each knot: the function, its slope and its curvature
    shift = Field()  # the true slope at the current α, less the table's


Shapes = dict[Field, tuple[int, ...]]


@dataclass(frozen=True)
class PatchLayout:
    """The shape of a patch, the kind of TV on it, and how many features each weight has."""

    channels: int
    space: tuple[int, ...]
    num_features: int
    per_pixel: bool
    mixing: int = 0
    isotropic: bool = True
    spacing: tuple[float, ...] | None = None  # as multiples of the finest step

    @property
    def pixels(self) -> int:
        return math.prod(self.space)

    @property
    def image(self) -> tuple[int, ...]:
        return (self.channels, *self.space)

    @property
    def dual(self) -> tuple[int, ...]:
        return (self.channels, len(self.space), *self.space)

    @property
    def weights(self) -> tuple[int, ...]:
        return (1, *(self.space if self.per_pixel else [1] * len(self.space)))

    @property
    def stiffness(self) -> float:
        """A quarter of the bound on ``‖∇‖²``."""
        return sum(step**-2 for step in self.spacing or [1] * len(self.space))

    def fields(self) -> Shapes:
        """What both methods keep for a patch."""
        return {
            Chunk.noisy: self.image,
            Chunk.clean: self.image,
            Chunk.sigma: (),
            Chunk.features: (self.num_features, *(self.weights[1:] if self.per_pixel else ())),
            Chunk.mixing: (self.mixing,),
            Chunk.target: self.weights,
            Chunk.dual: self.dual,
            Chunk.alpha: self.weights,
            Chunk.slope: self.weights,
            Chunk.vertex_alpha: self.weights,
        }
