"""The settings of a whole run."""

import os
from dataclasses import KW_ONLY, dataclass

import torch

from tv_param.noise.synthetic import check_kind
from tv_param.training.run.kinds import MODEL_KINDS, ModelKind


@dataclass(frozen=True)
class RunSettings:
    """How :func:`train_model` cuts its patches and what it fits. None leaves a choice to the run.

    ``stride``, ``flips`` and ``seed`` are those of ``PatchDataset``. The fields from ``method`` to
    ``checkpoint_every`` are those of ``HPGCGTrainer``.

    Attributes:
        model: ``"quadratic"``, ``"constant"``, ``"adaptive"``, or ``"auto"``, which is trained on
            made-up scenes with every kind of noise.
        sigma: The added noise's standard deviation, or a ``(low, high)`` range; by default 0.05.
        noise: Its kind, as in ``PatchDataset``.
        colour: Read a folder as RGB. Only the constant and the automatic model learn from colour.
        patch_size: By default 16, or 48 for the adaptive model.
        max_patches: By default all, or 1000 for the adaptive model.
        validation: The share of the images to hold out; by default 0.2, but at most 100 images.
        lam, tol: By default the paper's, scaled to the patches' size and noise.
        penalty: By default 0, or the best of three on the held-out images if the patches are few.
        refine_steps: Gradient steps on the true error, after HPGCG. The automatic model takes
            20,000 by default.
        meter_steps: The automatic model's steps for its noise meter; by default 5,000.
        width, rounds: The network whose features those steps learn. Width 0 keeps the fixed ones.

    Example:
        >>> RunSettings("adaptive", sigma=(0.02, 0.2)).side
        48
    """

    model: str = "quadratic"
    _: KW_ONLY
    sigma: float | tuple[float, float] | None = None
    noise: str = "white"
    colour: bool = False
    patch_size: int | None = None
    stride: int | None = None
    flips: bool = False
    max_patches: int | None = None
    validation: float | None = None
    seed: int = 0

    method: str = "corrective"
    line_search: bool = False
    lam: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    penalty: float | None = None
    memory_budget: int | None = None
    scratch_dir: str | os.PathLike[str] | None = None
    checkpoint_every: float = 300.0

    refine_steps: int = 0
    meter_steps: int = 0
    width: int = 0
    rounds: int = 2

    def __post_init__(self) -> None:
        """The second stage would notice its own faults only after the whole fit."""
        if self.model not in MODEL_KINDS:
            raise ValueError(f"model must be one of {', '.join(MODEL_KINDS)}, not {self.model!r}")
        for name, steps in ("refine", self.refine_steps), ("meter", self.meter_steps):
            if not isinstance(steps, int) or steps < 0:
                raise ValueError(
                    f"{name}_steps (--{name}-steps) must be a whole number and not negative, "
                    f"not {steps!r}"
                )
        check_kind(self.noise)
        if self.model == "auto" and (self.sigma is not None or self.noise != "white"):
            raise ValueError("the auto model draws every kind and level of noise; give neither")
        if self.meter_steps and self.model != "auto":
            raise ValueError(
                f"meter_steps trains a noise meter, and the {self.model} model has none"
            )
        if self.width:
            if self.kind.network is None:
                raise ValueError(f"width sizes a network, and the {self.model} model has none")
            if not self.refine_steps:
                raise ValueError("width needs refine_steps (--refine-steps), to train its network")
            with torch.device("meta"):
                self.kind.network(self.width, self.rounds)

    @property
    def kind(self) -> ModelKind:
        return MODEL_KINDS[self.model]

    @property
    def reads_colour(self) -> bool:
        return self.colour or self.model == "auto"

    @property
    def side(self) -> int:
        """The side of a patch, given or by default."""
        return self.kind.patch_size if self.patch_size is None else self.patch_size
