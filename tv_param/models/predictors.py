"""The model ``α = zᵀAz``, and its two feature maps that give one α a patch."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from tv_param.arithmetic import keep_precision_in_backward
from tv_param.interop import is_readable, without_autocast
from tv_param.models.fitted import FittedTo
from tv_param.models.recipe import PAPER_LAM, PAPER_SIDE, Recipe
from tv_param.noise.description import Noise
from tv_param.noise.samples import Index, block_index
from tv_param.noise.white import typical_sigma, white_sigma
from tv_param.padding import patch_places
from tv_param.pipeline import Denoised, Footprint, Model, Options, Run, Sample, Solve, Survey, Tile
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.joint import DepthRun, JointRun
from tv_param.pipeline.model import white_survey
from tv_param.pipeline.records import white_levels
from tv_param.rof.arguments import check_spatial_dims
from tv_param.rof.forward import require_finite_images
from tv_param.rof.operators import Spacing, per_sample, root_mean_square, root_sum_square

FeatureMap = Callable[[Tensor, Tensor | None], Tensor]
#: Each kind of model by the name that files and training know it by.
KINDS: dict[str, type["AlphaPredictor"]] = {}
#: The key under which a ``state_dict`` holds ``fitted_to``, unless that is the paper's problem.
FITTED_KEY = "fitted_to"
#: Gradient steps have spoiled A once more than this share of its weights are negative.
_NEGATIVE_SHARE = 0.25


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

    noisy: Tensor  # (P, C, *space)
    clean: Tensor  # (P, C, *space)
    features: Tensor  # (P, F) or (P, F, *space)
    mixing: Tensor  # (P, M): what ``residuals`` needs to know of each


class AlphaPredictor(Model, nn.Module):
    """Predicts the TV weight as ``α = zᵀAz``, for any features z of the noisy image.

    ``A`` starts at zero. ``HPGCGTrainer`` finds the best positive semidefinite ``A`` for fixed
    features, and records the problem in ``fitted_to``, so that the layer poses the same one. Plain
    gradient steps may leave that cone. α is then clamped at zero, with a warning.

    ``class Mine(AlphaPredictor, kind="mine")`` defines a new kind of model, which ``train_model``
    trains by its ``recipe`` and ``load_predictor`` builds again from its ``settings``.

    Args:
        feature_map: ``(noisy, sigma) -> z``, a function or a module. ``noisy`` is
            ``(B, C, *space)``, and z is ``(B, F)`` for one α a sample or ``(B, F, *space)`` for
            one a pixel.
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
    #: The problem that its weights are for. By default that is the paper's, on grey images.
    fitted_to = FittedTo()
    #: How many axes of space its features take, or None for any number.
    spatial_dims: int | None = None
    kind_name: ClassVar[str] = "custom"
    recipe: ClassVar[Recipe] = Recipe()
    #: Whether one solve under its map suits any units and any level of white noise.
    is_scale_free: ClassVar[bool] = False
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

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.fitted_to != self._unfitted:
            state[prefix + FITTED_KEY] = self.fitted_to.to_tensor()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        saved = state.pop(prefix + FITTED_KEY, None)
        super()._load_from_state_dict(state, prefix, *others)
        if prefix + "A" in state:
            self.fitted_to = self._unfitted if saved is None else FittedTo.from_tensor(saved)

    @property
    def _unfitted(self) -> FittedTo:
        return FittedTo(spatial_dims=self.spatial_dims or 2)

    def features(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        """z for a ``(B, C, *space)`` batch: ``(B, F)`` or ``(B, F, *space)``, in A's dtype."""
        if not noisy.is_floating_point():
            advice = "stack its .real and .imag" if noisy.is_complex() else "use .float() / 255"
            raise TypeError(f"noisy must be real floating point, not {noisy.dtype}; {advice}")
        side, axes = self.patch_size, self.spatial_dims or 2
        if side is not None and noisy.shape[1:] != (1, *[side] * axes):
            raise ValueError(
                f"this model takes patches of shape (B, 1{f', {side}' * axes}), not "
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
        """α for a batch: ``(B,)``, or a map ``(B, 1, *space)``."""
        # The terms of zᵀAz nearly cancel, which half precision does not survive.
        with without_autocast(noisy):
            z = self.features(noisy, sigma)
            if z.ndim == 2:
                alpha = ((z @ self.A) * z).sum(1)
            else:
                alpha = ((self.A @ z.flatten(2)).view_as(z) * z).sum(1, keepdim=True)
        if self._takes_steps and (alpha < 0).sum() > _NEGATIVE_SHARE * alpha.numel():
            _warn_in_backward(
                alpha, "A is indefinite, so many weights are negative and count as zero"
            )
        return alpha.clamp_min(0)

    @property
    def _takes_steps(self) -> bool:
        """Whether autograd is about to find a gradient for A itself."""
        trains = self.A.requires_grad and torch.is_grad_enabled()
        return trains and is_readable(self.A) and self.A.is_leaf

    def problems(self, noisy: Tensor, clean: Tensor, sigma: Tensor) -> Problems:
        """What ``HPGCGTrainer`` fits A to: by default the pairs themselves."""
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
        """α for whole arrays with coupled channels, which broadcasts to ``(B, 1, *space)``.

        A model of one channel judges each by itself, and ``α² = Σ_c α_c²``. A model of several
        takes them together. Under either, a grey image that is repeated in several channels is
        denoised as it would be in one. σ is ``(B,)`` or ``(B, C)``.
        """
        channels, fitted = batch.shape[1], self.fitted_to.channels
        if fitted == 1 or self.grey_only:
            alpha = self._weigh_each_channel(batch, sigma)
            return alpha if channels == 1 else root_sum_square(alpha)[:, None]
        if channels not in (1, fitted):
            raise ValueError(
                f"this model was fitted to {fitted} channels, and was given {channels}"
            )
        sigma = sigma if sigma is None or sigma.ndim == 1 else root_mean_square(sigma)
        alpha = self(batch.expand(-1, fitted, *batch.shape[2:]), sigma)
        alpha = per_sample(alpha, batch) if alpha.ndim == 1 else alpha
        return alpha * math.sqrt(channels / fitted)

    def _weigh_each_channel(self, batch: Tensor, sigma: Tensor | None) -> Tensor:
        samples, channels = batch.shape[:2]
        if sigma is not None:
            sigma = sigma.repeat_interleave(channels) if sigma.ndim == 1 else sigma.flatten()
        alpha = self._weigh_grey(batch.flatten(0, 1).unsqueeze(1), sigma)
        return alpha.view(samples, channels, *(alpha.shape[2:] or (1,) * (batch.ndim - 2)))

    def _weigh_grey(self, grey: Tensor, sigma: Tensor | None) -> Tensor:
        """A patch that the border cuts short is judged by the last whole one, which contains it."""
        if (side := self.patch_size) is None:
            return self(grey, sigma)
        samples, space, patches = grey.shape[0], grey.shape[2:], grey[:, 0]
        for axis, size in enumerate(space):  # Each becomes two: the patches, and their pixels.
            places = patch_places(size, side, grey.device)
            patches = patches.index_select(1 + 2 * axis, places.flatten())
            patches = patches.unflatten(1 + 2 * axis, places.shape)
        counts, within = range(1, patches.ndim, 2), range(2, patches.ndim, 2)
        grid = [patches.shape[axis] for axis in counts]
        patches = patches.permute(0, *counts, *within).reshape(-1, 1, *[side] * len(space))
        levels = None if sigma is None else sigma.repeat_interleave(math.prod(grid))
        alpha = self(patches, levels).view(samples, 1, *grid)
        for axis, size in enumerate(space, 2):
            alpha = alpha.index_select(axis, torch.arange(size, device=grey.device) // side)
        return alpha

    # What it tells a run.

    @property
    def footprint(self) -> Footprint:
        stride, patch = math.lcm(8, self.patch_size or 1), self.patch_size or PAPER_SIDE
        axes = self.fitted_to.spatial_dims
        return Footprint(
            stride=stride,
            volumes="whole" if axes == 3 else "slices",
            signals=axes == 1 or not self.uses_sigma,
            patch=patch,
        )

    def sample_index(self, space: Sequence[int], options: Options, blind: bool) -> Index | None:
        # A calibrated model learned from whole images, so each slice of a volume measures itself.
        wanted = self.uses_sigma or (self.calibration is not None and len(space) < 3)
        return block_index(space) if blind and wanted else None

    def survey(self, sample: Sample, options: Options) -> Survey:
        """White noise of one level, or of one for each plane that is weighed by itself."""
        sample = sample.as_solved(options)
        values, space, valid = sample.values, sample.space, sample.valid
        if len(space) == 1:
            return white_survey(white_sigma(values, valid, axes=1), values.shape[1], space)
        if not options.decorrelate and self.calibration is None:
            return white_survey(typical_sigma(values, valid), values.shape[1], space)
        known = None if valid is None else valid.expand_as(values).flatten(0, 1)[:, None]
        levels = (self.calibration or 1) * typical_sigma(values.flatten(0, 1)[:, None], known)
        sigma = root_mean_square(levels.view(values.shape[:2]))
        return Survey(space=space, sigma=sigma, noise=Noise.white(levels))

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        """The problem that it was fitted to, under ``weigh_images``."""
        fitted, levels = self.fitted_to, white_levels(tile)
        sigma = levels if levels is None or self.calibration is not None else levels[:, 0]
        # The run has made each signal an image of one row.
        values = tile.values[:, :, 0] if fitted.spatial_dims == 1 else tile.values
        if fitted.coupled:
            alpha = self.weigh_images(values, sigma)
            alpha = alpha if options.coupled else alpha / math.sqrt(values.shape[1])
        else:
            alpha = self._weigh_each_channel(values, sigma)
        alpha = alpha.unsqueeze(2) if fitted.spatial_dims == 1 else alpha
        if fitted.spacing is None:
            return solve(tile._replace(alpha=alpha))
        own = fitted.ratios if values.ndim - 2 == fitted.spatial_dims else None
        return solve(tile._replace(alpha=alpha / fitted.finest_step, spacing=tile.spacing or own))

    def denoise_batch(
        self, batch: Tensor, sigma: Tensor | None, options: Options, spacing: Spacing
    ) -> Denoised:
        """The whole run, as the layer makes it. Only the ratios within ``spacing`` count."""
        require_finite_images(batch)
        steps = ratios(spacing, space_of(batch, options))
        result = self.make_run(options, batch.shape[2:], steps)(batch, sigma)
        keep_precision_in_backward(result.image, [batch, sigma])
        if self._takes_steps and not self.A.any():
            _warn_in_backward(
                result.image, "A is zero, so it denoises nothing and gets no gradient"
            )
        return result

    def make_run(self, options: Options, space: Sequence[int], spacing: Spacing) -> Run:
        """The run that applies it. With ``options.joint``, ``space`` starts with the frames."""
        options = self.fitted_to.options_for(
            options, space[1:] if options.joint else space, spacing
        )
        if options.joint:
            return JointRun(self, options, space, spacing)
        in_windows = self.footprint.windows and len(space) == 3
        return (DepthRun if in_windows else Run)(self, options, space, spacing)

    def unrolled(self, iterations: int) -> Self:
        """The model with the same parameters, in whose features no certified solve is left."""
        return self

    # What it tells training.

    @classmethod
    def untrained(cls, patch_size: int, objective: str, spatial_dims: int = 2) -> Self:
        """A new model for HPGCG to fit to such patches."""
        return cls()  # type: ignore[call-arg]

    def denoise_patches(
        self, noisy: Tensor, sigma: Tensor | None, tol: float
    ) -> tuple[Tensor, Tensor]:
        """The result and α for ``(B, C, *space)`` patches, as training and evaluation score it."""
        alpha = self(noisy, sigma)
        return self.fitted_to.denoise(noisy, alpha, tol), alpha

    def as_constant(self, alpha: float) -> "AlphaPredictor | None":
        """The model that is saved in its place if it loses to that constant."""
        constant = ConstantAlphaPredictor(alpha).to(self.A)
        constant.fitted_to = self.fitted_to
        return constant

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

    def weigh_images(self, batch: Tensor, sigma: Tensor | None) -> Tensor:
        """It serves any number of channels, and grows as the root of that."""
        each = self._weigh_each_channel(batch, sigma)
        alpha = each if batch.shape[1] == 1 else root_sum_square(each)[:, None]
        return alpha / math.sqrt(self.fitted_to.channels)

    def as_constant(self, alpha: float) -> None:
        """It is one already."""

    def fit_channels(self, factor: float) -> None:
        self.A.detach().mul_(factor**0.5)
        channels = max(1, round(self.fitted_to.channels * factor))
        self.fitted_to = replace(self.fitted_to, channels=channels)


class QuadraticAlphaPredictor(AlphaPredictor, kind="quadratic"):
    """The paper's model: ``α = ξ̄ᵀAξ̄``, where ξ̄ is a patch's pixels in row-major order, then 1.

    It maps ``(B, 1, p, p)`` to ``(B,)``, and ``A`` is ``(p² + 1, p² + 1)``. It holds for the noise
    level and the range of values that it was trained on.

    Args:
        patch_size: The side p.
        spatial_dims: 1 for stretches ``(B, 1, p)`` of signals, or 3 for cubes ``(B, 1, p, p, p)``.

    Example:
        >>> predictor = QuadraticAlphaPredictor(patch_size=16)
        >>> predictor.A.shape, predictor(torch.rand(4, 1, 16, 16)).shape
        (torch.Size([257, 257]), torch.Size([4]))
    """

    recipe = Recipe(
        lam=lambda scale: PAPER_LAM * scale.area * scale.peak**4, signal_length=64, volume_side=6
    )
    grey_only = True
    spatial_dims = 2

    def __init__(self, patch_size: int = 16, spatial_dims: int = 2) -> None:
        check_count("patch_size", patch_size)
        check_spatial_dims(spatial_dims)
        super().__init__(_pixels_and_one, patch_size**spatial_dims + 1)
        self.patch_size, self.spatial_dims = patch_size, spatial_dims
        self.fitted_to = self._unfitted

    def settings(self) -> dict[str, Any]:
        axes = {} if self.spatial_dims == 2 else {"spatial_dims": self.spatial_dims}
        return {"patch_size": self.patch_size, **axes}

    @classmethod
    def untrained(cls, patch_size: int, objective: str, spatial_dims: int = 2) -> Self:
        return cls(patch_size, spatial_dims)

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
        return ", ".join(f"{name}={value}" for name, value in self.settings().items())


def _warn_in_backward(tensor: Tensor, cause: str) -> None:
    """Only a backward pass shows that gradient steps are meant."""
    message = (
        f"{cause}; fit A with HPGCGTrainer or tv_param.training.refine, and freeze it in a network "
        "with predictor.A.requires_grad_(False), or use TVDenoiseLayer.learnable"
    )
    if tensor.requires_grad:
        tensor.register_hook(lambda _: warnings.warn(message, stacklevel=2))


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
