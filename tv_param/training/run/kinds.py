"""The kinds of model that a run can train. A new kind is one entry in ``MODEL_KINDS``."""

from collections.abc import Callable
from dataclasses import dataclass

from tv_param.models import (
    AdaptiveAlphaPredictor,
    AlphaPredictor,
    AutoAlphaPredictor,
    ConstantAlphaPredictor,
    QuadraticAlphaPredictor,
)

PAPER_SIDE, PAPER_NOISE, PAPER_LAM, PAPER_TOL = 16, 0.05, 50.0, 1e-4
# The adaptive model's features are far shorter than a patch, so it takes a smaller λ.
ADAPTIVE_LAM = 0.1


@dataclass(frozen=True)
class Scale:
    """The patches beside the paper's. D is a sum over a patch in squared units, so λ and tol
    must follow these for the stopping rule to mean the same."""

    side: int
    noise: float  # The root mean square of noisy − clean.
    peak: float  # 1, unless the images are floating point with larger values.

    @property
    def area(self) -> float:
        return self.side**2 / PAPER_SIDE**2

    @property
    def variance(self) -> float:
        # Rounded, so that the paper's noise gives exactly the paper's settings.
        return round((self.noise / PAPER_NOISE) ** 2, 12)

    @property
    def tol(self) -> float:
        return PAPER_TOL * self.area * self.variance


@dataclass(frozen=True)
class ModelKind:
    """What a run does differently for one kind of model."""

    build: Callable[[int], AlphaPredictor]  # For HPGCG, from the side of a patch.
    lam: Callable[[Scale], float]
    patch_size: int = PAPER_SIDE
    max_patches: int | None = None
    network: Callable[[int, int], AlphaPredictor] | None = None  # From its width and rounds.
    takes_colour: bool = False
    richer: Callable[[int], AlphaPredictor] | None = None  # Built instead for the true error.


MODEL_KINDS = {
    "quadratic": ModelKind(
        QuadraticAlphaPredictor, lambda scale: PAPER_LAM * scale.area * scale.peak**4
    ),
    "constant": ModelKind(
        lambda _: ConstantAlphaPredictor(), lambda scale: PAPER_LAM * scale.area, takes_colour=True
    ),
    # Its features need room around a pixel, and every pixel is an example, so few patches do.
    "adaptive": ModelKind(
        lambda _: AdaptiveAlphaPredictor(),
        lambda scale: ADAPTIVE_LAM * scale.area * scale.variance,
        patch_size=48,
        max_patches=1000,
        richer=lambda _: AdaptiveAlphaPredictor(rich=True),
        network=AdaptiveAlphaPredictor,
    ),
    "auto": ModelKind(
        lambda _: AutoAlphaPredictor(),
        lambda scale: ADAPTIVE_LAM * scale.area * scale.variance,
        patch_size=64,
        max_patches=200,
        takes_colour=True,
    ),
}
