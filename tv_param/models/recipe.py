"""How a kind of model wants to be trained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PAPER_SIDE, PAPER_NOISE, PAPER_LAM, PAPER_TOL = 16, 0.05, 50.0, 1e-4
# Features that scale with √σ are far shorter than a patch, so they take a smaller λ.
_LOCAL_LAM = 0.1


@dataclass(frozen=True)
class Scale:
    """The patches beside the paper's. D is a sum over a patch in squared units, so λ and tol
    must follow these for the stopping rule to mean the same."""

    side: int
    noise: float  # The root mean square of noisy − clean.
    peak: float  # 1, unless the images are floating point with larger values.
    spatial_dims: int = 2

    @property
    def area(self) -> float:
        return self.side**self.spatial_dims / PAPER_SIDE**2

    @property
    def variance(self) -> float:
        # Rounded, so that the paper's noise gives exactly the paper's settings.
        return round((self.noise / PAPER_NOISE) ** 2, 12)

    @property
    def tol(self) -> float:
        return PAPER_TOL * self.area * self.variance


@dataclass(frozen=True)
class Recipe:
    """What ``train_model`` does for a kind of model. It is the class's ``recipe``.

    Attributes:
        patch_size, max_patches: The defaults of those settings.
        objective: What the corrective method minimises by default, ``"gap"`` or ``"error"``.
        lam: HPGCG's λ for patches of a given scale.
        takes_colour: Whether it learns from several channels.
        scene_stages: The stages that teach a new model on made-up scenes, in place of patches.
        stages: What follows HPGCG. Each is ``"refine"``, or a function of the run and the best
            predictor so far that returns a name and another predictor, or None.
        frozen: The parameters that gradient steps leave alone, by the start of their names.
        has_network: Whether ``cls(width, rounds)`` is a model whose features those steps learn.
        calibrates: Whether pairs teach it a ``calibration``.
        measures: Whether it measures each patch's noise itself, and so needs few, large patches.
        signal_length, volume_side: The default ``patch_size`` for signals and for volumes.

    Example:
        >>> Recipe(patch_size=32, max_patches=400, objective="error").stages
        ('refine',)
    """

    patch_size: int = PAPER_SIDE
    max_patches: int | None = None
    objective: str = "gap"
    lam: Callable[[Scale], float] = lambda scale: _LOCAL_LAM * scale.area * scale.variance
    takes_colour: bool = False
    scene_stages: tuple[str, ...] = ()
    stages: tuple[str | Callable[..., Any], ...] = ("refine",)
    frozen: tuple[str, ...] = ()
    has_network: bool = False
    calibrates: bool = False
    measures: bool = False
    signal_length: int = 256
    volume_side: int = 24
