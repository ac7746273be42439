"""The settings of a whole run."""

import copy
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import torch

from tv_param.models import AlphaPredictor, Recipe
from tv_param.models.files import PRETRAINED, load_model, oriented
from tv_param.models.predictors import KINDS
from tv_param.noise.synthetic import check_kind
from tv_param.rof.arguments import check_spatial_dims

# A model that measures the noise of each patch needs room.
ADAPTING_SIDE = 128
# Of that side, over all channels. They are a million pixels for at most 78 entries of A.
ADAPTING_PLANES = 64


@dataclass(frozen=True)
class RunSettings:
    """How :func:`train_model` cuts its patches and what it fits. None leaves a choice to the run.

    ``stride``, ``flips`` and ``seed`` are those of ``PatchDataset``. The fields from ``method`` to
    ``checkpoint_every`` are those of ``HPGCGTrainer``.

    Attributes:
        model: ``"quadratic"``, ``"constant"``, ``"adaptive"``, or ``"auto"``, which is trained on
            made-up scenes with every kind of noise; or a kind of your own. By default that of
            ``init``, or quadratic.
        init: A model to start from: a shipped name, a file, a training folder or a predictor.
        objective: ``"gap"`` or ``"error"``. The latter is the default for the adaptive model with
            the corrective method, and with ``init`` or ``both_noisy``.
        both_noisy: The images and their noisy partners are two captures of the same scenes.
        sigma: The added noise's standard deviation, or a ``(low, high)`` range; by default 0.05,
            scaled to images that are far from the range 0 to 1.
        noise: Its kind, as in ``PatchDataset``.
        colour: Read a folder as RGB. Only the constant and the automatic model learn from colour.
        patch_size: By default 16, or 48 for the adaptive model. For volumes it is 24, or 6 for
            the quadratic model, and for signals 256 or 64.
        max_patches: By default all, or 1000 for the adaptive model and 500 on the true error.
        validation: The share of the images to hold out; by default 0.2, but at most 100 images.
        lam, tol: By default the paper's, scaled to the patches' size and noise.
        penalty: By default 0, or the best of three on the held-out images if the patches are few.
        refine_steps: Gradient steps on the true error, after HPGCG. The automatic model takes
            30,000 by default.
        meter_steps: The automatic model's steps for its noise meter; by default 24,000. With
            ``init``, these or the next go on from that model on made-up scenes, and only the stages
            whose steps are given are run.
        volume_steps: Its steps for the layers that read across slices; by default 6,000.
        width, rounds: The network whose features those steps learn. Width 0 keeps the fixed ones.
        spatial_dims: 3 reads each stack of pages in a folder as a volume, and 1 reads a tensor or
            a dataset as signals. By default those hold images, or volumes if they have the axes.
        isotropic, spacing: The kind of TV, as in ``solve_rof``. Volumes from files bring the
            ratios of their own spacing.

    Example:
        >>> RunSettings("adaptive", sigma=(0.02, 0.2)).side
        48
    """

    model: str = ""
    _: KW_ONLY
    init: str | os.PathLike[str] | AlphaPredictor | None = None
    objective: str | None = None
    both_noisy: bool = False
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
    volume_steps: int = 0

    spatial_dims: int | None = None
    isotropic: bool = True
    spacing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        """The second stage would notice its own faults only after the whole fit."""
        own = None if self._start is None else self._start.kind_name
        if own == AlphaPredictor.kind_name:
            raise ValueError("init has features of your own; give it to HPGCGTrainer instead")
        object.__setattr__(self, "model", self.model or own or "quadratic")
        if own not in (None, self.model):
            raise ValueError(f"init (--init) is a model of kind {own}, not {self.model}")
        if self.model not in (kinds := [x for x in KINDS if x != AlphaPredictor.kind_name]):
            raise ValueError(f"model must be one of {', '.join(kinds)}, not {self.model!r}")
        if self._start is not None and (side := self._start.patch_size) not in (None, self.side):
            raise ValueError(f"init (--init) takes patches of side {side}, not {self.side}")
        for name in "refine", "meter", "volume":
            steps = getattr(self, f"{name}_steps")
            if not isinstance(steps, int) or steps < 0:
                raise ValueError(
                    f"{name}_steps (--{name}-steps) must be a whole number and not negative, "
                    f"not {steps!r}"
                )
        check_kind(self.noise)
        check_spatial_dims(self.spatial_dims)
        is_papers = self.spatial_dims in (None, 2) and self.isotropic and self.spacing is None
        if self.recipe.measures and not is_papers:
            raise ValueError(
                f"the {self.model} model learns from images under isotropic TV, and then serves "
                "volumes too; leave out spatial_dims (--volume), spacing and isotropic"
            )
        if self.width and self.spatial_dims not in (None, 2):
            raise ValueError("width sizes a network for images, not for signals or volumes")
        if self.from_scenes and self.objective is not None:
            raise ValueError("on scenes HPGCG fits the true error; objective needs init (--init)")
        if self.from_scenes and (self.sigma is not None or self.noise != "white"):
            raise ValueError("the auto model draws every kind and level of noise; give neither")
        for name, part in ("meter", "noise meter"), ("volume", "network for volumes"):
            if getattr(self, f"{name}_steps") and not self.from_scenes:
                raise ValueError(
                    f"{name}_steps trains a {part}, and the {self.model} model has none"
                )
        if self.width:
            if not self.recipe.has_network:
                raise ValueError(f"width sizes a network, and the {self.model} model has none")
            if not self.refine_steps:
                raise ValueError("width needs refine_steps (--refine-steps), to train its network")
            with torch.device("meta"):
                self.network()

    @property
    def kind(self) -> type[AlphaPredictor]:
        return KINDS[self.model]

    @property
    def recipe(self) -> Recipe:
        return self.kind.recipe

    def network(self) -> AlphaPredictor:
        """A new model of the given ``width`` and ``rounds``."""
        return self.kind(self.width, self.rounds)  # type: ignore[arg-type]

    @property
    def reads_colour(self) -> bool:
        return self.colour or self.from_scenes

    @property
    def from_scenes(self) -> bool:
        """Whether the model learns from made-up scenes, and not from patches."""
        goes_on = self.meter_steps or self.volume_steps
        return bool(self.recipe.scene_stages and (self.init is None or goes_on))

    @property
    def minimised(self) -> str:
        """The objective, given or by default."""
        own = self.recipe.objective if self.method == "corrective" else "gap"
        default = "error" if self.init is not None or self.both_noisy else own
        return default if self.objective is None else self.objective

    @property
    def side(self) -> int:
        """The side of a patch, given or by default."""
        return self.side_for(ADAPTING_SIDE)

    def side_for(self, room: int) -> int:
        """That side, where most images are at least ``room`` pixels high and wide."""
        if self.patch_size is not None:
            return self.patch_size
        if self._start is not None and self.recipe.measures:
            stride = self._start.footprint.stride
            return max(stride, min(ADAPTING_SIDE, room // stride * stride))
        usual = {
            1: min(self.recipe.signal_length, room),
            3: min(self.recipe.volume_side, room),
        }.get(self.spatial_dims or 2, self.recipe.patch_size)
        return getattr(self._start, "patch_size", None) or usual

    def most_patches(self, channels: int, pixels: int | None = None) -> int | None:
        """Patches of signals or volumes have so many ``pixels``, and in all as many as images'."""
        if self.max_patches is not None:
            return self.max_patches
        if self.recipe.measures and not self.from_scenes:
            return ADAPTING_PLANES // channels
        most = self.recipe.max_patches
        if most and pixels and self.spatial_dims in (1, 3):
            most = max(2, most * self.recipe.patch_size**2 // pixels)
        # Rounds sweep the patches ten times as often, and twice as many gain nothing.
        return most // 2 if most and self.minimised == "error" else most

    def start(self, invert: bool) -> AlphaPredictor | None:
        """A copy of the model that ``init`` names, for images that are inverted or not."""
        if self._start is None:
            return None
        learned = False if self.init in PRETRAINED else None
        return oriented(copy.deepcopy(self._start), invert, learned).requires_grad_()

    @cached_property
    def _start(self) -> AlphaPredictor | None:
        if self.init is None or isinstance(self.init, AlphaPredictor):
            return self.init
        return load_model(self.init)
