"""The model ``α = zᵀAz``, and its two feature maps that give one α a patch."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from tv_param.interop import without_autocast
from tv_param.models.recipe import PAPER_LAM, PAPER_SIDE, Recipe
from tv_param.noise.description import Noise
from tv_param.noise.samples import Index, block_index
from tv_param.noise.white import typical_sigma
from tv_param.padding import mirror_to
from tv_param.pipeline import Denoised, Footprint, Model, Options, Run, Sample, Solve, Survey, Tile
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.joint import DepthRun, JointRun
from tv_param.pipeline.model import white_survey
from tv_param.pipeline.patches import to_patches
from tv_param.rof import tv_denoise
from tv_param.rof.forward import require_finite_images
from tv_param.rof.operators import Spacing, root_mean_square, root_sum_square

FeatureMap = Callable[[Tensor, Tensor | None], Tensor]
#: Each kind of model by the name that files and training know it by.
KINDS: dict[str, type["AlphaPredictor"]] = {}


@dataclass(frozen=True)
class TrainedOn:
    """How a run trained a model. Its file keeps this.

    Attributes:
        noise: The kind that was added, or ``"pairs"`` or ``"two captures"`` for real noise.
        sigma: That noise's RMS, in the images' units.
        span: The largest clean value less the smallest.
        reduce, invert, bits: How the images were read, as in ``load_images``.
        objective: ``"gap"`` or ``"error"``.
    """

    noise: str
    sigma: float
    span: float
    reduce: float
    invert: bool
    bits: int | None
    objective: str

    def __post_init__(self) -> None:
        sizes = 0 < self.sigma < math.inf and 0 <= self.span < math.inf
        if not sizes or not isinstance(self.invert, bool) or self.bits not in (None, *range(1, 17)):
            raise ValueError(f"no run has the settings {self}")


class Problems(NamedTuple):
    """The P TV problems that a predictor poses for a batch of pairs, as a trainer keeps them."""

    noisy: Tensor  # (P, C, H, W)
    clean: Tensor  # (P, C, H, W)
    features: Tensor  # (P, F) or (P, F, H, W)
    mixing: Tensor  # (P, M): what ``residuals`` needs to know of each


class AlphaPredictor(Model, nn.Module):
    """Predicts the TV weight as ``α = zᵀAz``, for any features z of the noisy image.

    ``A`` starts at zero. ``HPGCGTrainer`` finds the best positive semidefinite ``A`` for fixed
    features. Gradient steps may leave that cone, so α is clamped at zero.

    ``class Mine(AlphaPredictor, kind="mine")`` defines a new kind of model, which ``train_model``
    trains by its ``recipe`` and ``load_predictor`` builds again from its ``settings``.

    Args:
        feature_map: ``(noisy, sigma) -> z``, a function or a module. ``noisy`` is ``(B, C, H, W)``,
            and z is ``(B, F)`` for one α a sample or ``(B, F, H, W)`` for one a pixel.
        num_features: The number F.
        uses_sigma: Whether the features read ``sigma``, the ``(B,)`` noise level. If so, the
            trainer and the layer supply it.

    Example:
        >>> def brightness(noisy, sigma):
        ...     return torch.cat([noisy, 1 - noisy], dim=1)
        >>> AlphaPredictor(brightness, num_features=2)(torch.rand(5, 1, 8, 8)).shape
        torch.Size([5, 1, 8, 8])
    """

    #: The side of the patches that the model takes, or None for images of any size.
    patch_size: int | None = None
    #: For a model of real noise: the ratio of that noise's RMS to ``estimate_sigma``.
    calibration: float | None = None
    #: None unless ``train_model`` made it.
    trained_on: TrainedOn | None = None
    kind_name: ClassVar[str] = "custom"
    recipe: ClassVar[Recipe] = Recipe()
    #: Whether a copy can run on the CPU in its place. A given feature map may be tied to a device.
    portable = False
    #: Whether its features take one channel only.
    grey_only = False

    def __init_subclass__(cls, kind: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if kind is not None:
            taken = KINDS.get(kind, cls)
            if (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
                raise ValueError(f"the kind {kind!r} is taken by {taken.__qualname__}")
            KINDS[kind], cls.kind_name, cls.portable = cls, kind, True

    def __init__(
        self, feature_map: FeatureMap, num_features: int, *, uses_sigma: bool = False
    ) -> None:
        super().__init__()
        if not callable(feature_map):
            raise TypeError(f"feature_map must be callable, not {type(feature_map).__name__}")
        check_count("num_features", num_features)
        self.feature_map = feature_map
        self.uses_sigma = uses_sigma
        self.A = nn.Parameter(torch.zeros(num_features, num_features))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that a model file records."""
        return {"num_features": len(self.A), "uses_sigma": self.uses_sigma}

    def features(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        """z for a ``(B, C, H, W)`` batch: ``(B, F)`` or ``(B, F, H, W)``, in the dtype of ``A``."""
        if not noisy.is_floating_point():
            raise TypeError(f"noisy must be floating point, not {noisy.dtype}; use .float() / 255")
        side = self.patch_size
        if side is not None and noisy.shape[1:] != (1, side, side):
            raise ValueError(
                f"this model takes patches of shape (B, 1, {side}, {side}), not "
                f"{tuple(noisy.shape)}; TVDenoiseLayer applies it to whole images"
            )
        z = self.feature_map(noisy.to(self.A.dtype), sigma)
        per_sample = (noisy.shape[0], self.A.shape[0])
        if z.shape != per_sample and z.shape != (*per_sample, *noisy.shape[2:]):
            raise ValueError(
                f"the feature map gave shape {tuple(z.shape)}, not {per_sample} "
                f"or {(*per_sample, *noisy.shape[2:])}"
            )
        return z.to(self.A.dtype)

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        """α for a batch: ``(B,)``, or a map ``(B, 1, H, W)``."""
        # The terms of zᵀAz nearly cancel, which half precision does not survive.
        with without_autocast(noisy):
            z = self.features(noisy, sigma)
            if z.ndim == 2:
                return ((z @ self.A) * z).sum(1).clamp_min(0)
            mixed = (self.A @ z.flatten(2)).view_as(z)
            return (mixed * z).sum(1, keepdim=True).clamp_min(0)

    def problems(self, noisy: Tensor, clean: Tensor, sigma: Tensor) -> Problems:
        """What ``HPGCGTrainer`` fits A to: by default the ``(B, C, H, W)`` pairs themselves."""
        if self.grey_only:  # In use, too, it judges each channel as a grey image.
            sigma = sigma.repeat_interleave(noisy.shape[1])
            noisy, clean = (x.flatten(0, 1)[:, None] for x in (noisy, clean))
        return Problems(
            noisy=noisy,
            clean=clean,
            features=self.features(noisy, sigma),
            mixing=noisy.new_empty(len(noisy), 0),
        )

    def residuals(
        self, solved: Tensor, noisy: Tensor, clean: Tensor, mixing: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For solutions of its ``problems``: the result's error r, and ``∂(½‖r‖²) / ∂solved``."""
        residual = solved - clean
        return residual, residual

    def weigh_images(self, batch: Tensor, sigma: Tensor | None) -> Tensor:
        """α for whole images with coupled channels, in a shape that broadcasts to ``(B, 1, H, W)``.

        Each channel is judged as a grey image, and ``α² = Σ_c α_c²``. So a grey image that is
        repeated in C channels is denoised as it would be in one. σ is ``(B,)`` or ``(B, C)``.
        """
        samples, channels = batch.shape[:2]
        if sigma is not None:
            sigma = sigma.repeat_interleave(channels) if sigma.ndim == 1 else sigma.flatten()
        alpha = self._weigh_grey(batch.flatten(0, 1).unsqueeze(1), sigma)
        alpha = alpha.view(samples, channels, *(alpha.shape[2:] or (1,) * (batch.ndim - 2)))
        return alpha if channels == 1 else root_sum_square(alpha)[:, None]

    def _weigh_grey(self, grey: Tensor, sigma: Tensor | None) -> Tensor:
        """A patch that the border cuts short is judged by the last whole one, which contains it."""
        if (side := self.patch_size) is None:
            return self(grey, sigma)
        (height, width), whole = grey.shape[2:], mirror_to(grey, (side, side))
        for axis in 2, 3:
            starts = torch.arange(0, size := whole.shape[axis], side, device=grey.device)
            places = starts.clamp_max(size - side)[:, None] + torch.arange(side, device=grey.device)
            whole = whole.index_select(axis, places.flatten())
        rows, columns = whole.shape[2] // side, whole.shape[3] // side
        levels = None if sigma is None else sigma.repeat_interleave(rows * columns)
        alpha = self(to_patches(whole, side, side), levels).view(grey.shape[0], 1, rows, columns)
        return alpha.repeat_interleave(side, 2).repeat_interleave(side, 3)[..., :height, :width]

    # What it tells a run.

    @property
    def footprint(self) -> Footprint:
        stride, patch = math.lcm(8, self.patch_size or 1), self.patch_size or PAPER_SIDE
        return Footprint(stride, volumes="slices", signals=not self.uses_sigma, patch=patch)

    def sample_index(self, space: Sequence[int], options: Options, blind: bool) -> Index | None:
        # A calibrated model learned from whole images, so each slice of a volume measures itself.
        wanted = self.uses_sigma or (self.calibration is not None and len(space) < 3)
        return block_index(space) if blind and wanted else None

    def survey(self, sample: Sample, options: Options) -> Survey:
        """White noise of one level, or of one for each plane that is weighed by itself."""
        sample = sample.as_solved(options)
        values, space, valid = sample.values, sample.space, sample.valid
        if not options.decorrelate and self.calibration is None:
            return white_survey(typical_sigma(values, valid), values.shape[1], space)
        known = None if valid is None else valid.expand_as(values).flatten(0, 1)[:, None]
        levels = (self.calibration or 1) * typical_sigma(values.flatten(0, 1)[:, None], known)
        sigma = root_mean_square(levels.view(values.shape[:2]))
        return Survey(space=space, sigma=sigma, noise=Noise.white(levels))

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        """One problem, under ``weigh_images``."""
        levels = tile.levels
        sigma = levels if levels is None or self.calibration is not None else levels[:, 0]
        alpha = self.weigh_images(tile.values, sigma)
        alpha = alpha if options.coupled else alpha / math.sqrt(tile.values.shape[1])
        return solve(tile._replace(alpha=alpha))

    def denoise_batch(
        self, batch: Tensor, sigma: Tensor | None, options: Options, spacing: Spacing
    ) -> Denoised:
        """The whole run, as the layer makes it. Its weights were learned on pixels, so only the
        ratios within ``spacing`` count."""
        require_finite_images(batch)
        steps = ratios(spacing, space_of(batch, options))
        return self.make_run(options, batch.shape[2:], steps)(batch, sigma)

    def make_run(self, options: Options, space: Sequence[int], spacing: Spacing) -> Run:
        """The run that applies it. With ``options.joint``, ``space`` starts with the frames."""
        if options.joint:
            return JointRun(self, options, space, spacing)
        in_windows = self.footprint.windows and len(space) == 3
        return (DepthRun if in_windows else Run)(self, options, space, spacing)

    def unrolled(self, iterations: int) -> Self:
        """The model with the same parameters, in whose features no certified solve is left."""
        return self

    # What it tells training.

    @classmethod
    def untrained(cls, patch_size: int, objective: str) -> Self:
        """A new model for HPGCG to fit to such patches."""
        return cls()  # type: ignore[call-arg]

    def denoise_patches(
        self, noisy: Tensor, sigma: Tensor | None, tol: float
    ) -> tuple[Tensor, Tensor]:
        """The result and α for ``(B, C, H, W)`` patches, as training and evaluation score it."""
        alpha = self(noisy, sigma)
        return tv_denoise(noisy, alpha, tol), alpha

    def as_constant(self, alpha: float) -> "AlphaPredictor | None":
        """The model that is saved in its place if it loses to that constant."""
        return ConstantAlphaPredictor(alpha).to(self.A)

    def fit_channels(self, factor: float) -> None:
        """Adjust an A that stands for all channels together to ``factor`` times as many."""

    def inverted(self) -> Self:
        """The model that gives ``1 − ξ`` the α that this one gives ξ. For most, that is itself."""
        return self


KINDS[AlphaPredictor.kind_name] = AlphaPredictor


class ConstantAlphaPredictor(AlphaPredictor, kind="constant"):
    """One α for everything: ``z = 1``, so ``α = A``, which is ``(1, 1)``.

    Example:
        >>> ConstantAlphaPredictor(0.25)(torch.rand(2, 1, 8, 8)).tolist()
        [0.25, 0.25]
    """

    recipe = Recipe(lam=lambda scale: PAPER_LAM * scale.area, takes_colour=True)

    def __init__(self, alpha: float = 0.0) -> None:
        super().__init__(_one, 1)
        if not 0 <= alpha < torch.inf:
            raise ValueError(f"alpha must be finite and not negative, not {alpha}")
        nn.init.constant_(self.A, alpha)

    def settings(self) -> dict[str, Any]:
        return {}

    @property
    def footprint(self) -> Footprint:
        return Footprint()

    def as_constant(self, alpha: float) -> None:
        """It is one already."""

    def fit_channels(self, factor: float) -> None:
        self.A.detach().mul_(factor**0.5)


class QuadraticAlphaPredictor(AlphaPredictor, kind="quadratic"):
    """The paper's model: ``α = ξ̄ᵀAξ̄``, where ξ̄ is a patch's pixels in row-major order, then 1.

    It maps ``(B, 1, p, p)`` to ``(B,)``, and ``A`` is ``(p² + 1, p² + 1)``. It holds for the noise
    level and the range of values that it was trained on.

    Example:
        >>> predictor = QuadraticAlphaPredictor(patch_size=16)
        >>> predictor.A.shape, predictor(torch.rand(4, 1, 16, 16)).shape
        (torch.Size([257, 257]), torch.Size([4]))
    """

    recipe = Recipe(lam=lambda scale: PAPER_LAM * scale.area * scale.peak**4)
    grey_only = True

    def __init__(self, patch_size: int = 16) -> None:
        check_count("patch_size", patch_size)
        super().__init__(_pixels_and_one, patch_size**2 + 1)
        self.patch_size = patch_size

    def settings(self) -> dict[str, Any]:
        return {"patch_size": self.patch_size}

    @classmethod
    def untrained(cls, patch_size: int, objective: str) -> Self:
        return cls(patch_size)

    def as_constant(self, alpha: float) -> Self:
        constant = copy.deepcopy(self)
        constant.A.detach().zero_()[-1, -1] = alpha  # The last feature is 1.
        return constant

    @torch.no_grad()
    def inverted(self) -> Self:
        """The model that gives ``1 − ξ`` the α that this one gives ξ."""
        flip = -torch.eye(len(self.A), dtype=torch.float64, device=self.A.device)
        flip[:, -1] = 1
        model = copy.deepcopy(self)
        model.A.copy_(flip.T @ self.A.double() @ flip)
        if self.trained_on is not None:
            model.trained_on = replace(self.trained_on, invert=not self.trained_on.invert)
        return model

    def extra_repr(self) -> str:
        return f"patch_size={self.patch_size}"


def space_of(batch: Tensor, options: Options) -> Sequence[int]:
    """The sizes of a batch's axes of space, which do not include an axis of frames."""
    return batch.shape[3:] if options.joint else batch.shape[2:]


def check_count(name: str, value: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")


def _one(noisy: Tensor, sigma: Tensor | None) -> Tensor:
    return noisy.new_ones(noisy.shape[0], 1)


def _pixels_and_one(noisy: Tensor, sigma: Tensor | None) -> Tensor:
    return torch.cat([noisy.flatten(1), _one(noisy, sigma)], dim=1)
