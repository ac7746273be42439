"""One α a pixel at three resolutions, for noise that the model measures itself."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.models.auto.atlas import Atlas
from tv_param.models.auto.geometry import as_seen, couplings
from tv_param.models.auto.inputs import FAINTEST, MULTIPLE, Inputs, mirror_out
from tv_param.models.auto.network import (
    DESIGNS,
    FeatureNetwork,
    FusedLayers,
    Layers,
    StageEnds,
    TorchLayers,
)
from tv_param.models.auto.pyramid import LEVELS
from tv_param.models.auto.solve import Weighed, pose_planes
from tv_param.models.auto.survey import survey_batch, survey_cells
from tv_param.models.given import GivenWeight
from tv_param.models.predictors import AlphaPredictor, Problems, space_of
from tv_param.models.recipe import Recipe
from tv_param.noise.cells import FEATURES, SCALES, cell_index
from tv_param.noise.meter import NoiseMeter
from tv_param.noise.samples import Index
from tv_param.pipeline import Change, Denoised, Footprint, Options, Run, Sample, Solve, Survey, Tile
from tv_param.pipeline.changes.conserve import Conserve
from tv_param.pipeline.geometry import ratios
from tv_param.pipeline.joint import DepthRun
from tv_param.pipeline.records import PlaneSurvey
from tv_param.rof.backends import compiled_or_plain
from tv_param.rof.operators import Spacing, safe_root
from tv_param.rof.ops import refuse_onnx

_PLAIN_SECONDS_A_PIXEL = 1.5e-6  # without the kernel
REVISION = max(DESIGNS)
_METER_INPUT = "feature_map.meter.first.weight"


def _revision_of(matrix: Any, meter: Any) -> int | None:
    """By the shapes of a state's A and of its meter's first layer, if it has both."""
    if getattr(meter, "ndim", 0) != 2:
        return None
    for revision, design in DESIGNS.items():
        same_meter = (meter.shape[1] > FEATURES) == (revision > 2)
        if same_meter and getattr(matrix, "shape", None) == (design.features,) * 2:
            return revision
    return None


def _rotation(options: Options) -> bool | None:
    """Whether the channels are rotated into brightness and colour, or None if the data decide."""
    return options.decorrelate or (None if options.coupled else False)


def _in_order(maps: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """From each level's maps: the first of each, and then any for the finest's mirror image."""
    return [*[own[0] for own in maps], *maps[0][1:]]


class _Seen(NamedTuple):
    """What the network makes of some planes, from fine to coarse."""

    images: list[Tensor]
    sigmas: list[Tensor]  # their noise, at half of their resolution
    hidden: list[Any]  # each stage's last layer, as a map of the layers that made it
    shares: list[Tensor]  # as in ``Weighed``


class AutoFeatures(nn.Module):
    """``z = √σ · φ`` at each level, where σ is the local noise and φ comes from the network."""

    revision = 1  # For layers that were pickled without it.

    def __init__(self, revision: int) -> None:
        super().__init__()
        self.revision = revision
        self.meter = NoiseMeter(extended=revision > 2)
        self.network = FeatureNetwork(DESIGNS[revision])
        self.shares = nn.Linear(SCALES - 1, LEVELS - 1)
        nn.init.zeros_(self.shares.weight)
        nn.init.constant_(self.shares.bias, 0.5)

    def forward(self, noisy: Tensor, sigma: Tensor | None) -> Tensor:
        if noisy.ndim != 4 or noisy.shape[1] != 1:
            raise ValueError(
                f"this model takes grey images of shape (B, 1, H, W), not {tuple(noisy.shape)}; "
                "TVDenoiseLayer applies it to colour"
            )
        survey = self.survey(noisy, sigma)
        finest = self.of_inputs(Inputs.of(noisy, survey), survey.frame.unit)[0][0]
        return finest[..., : noisy.shape[2], : noisy.shape[3]]

    def survey(self, noisy: Tensor, sigma: Tensor | None = None) -> PlaneSurvey:
        """Of a batch that is weighed whole."""
        return survey_batch(self.meter, noisy, sigma, revised=self.revision > 1).covering(noisy)

    def of_inputs(self, inputs: Inputs, unit: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each problem's features, and the shares, for planes in the ``(P,)`` units."""
        layers, features = TorchLayers(1), []
        ends = self.network.ends(DESIGNS[self.revision], couplings(None), inputs.image.shape[1])
        seen = self.look(inputs, layers, ends)
        for hidden, sigma, own in zip(seen.hidden, seen.sigmas, ends, strict=True):
            z = layers.project(hidden, own.weight, own.bias).permute(3, 0, 5, 4, 1, 2).flatten(2, 3)
            size = safe_root(sigma * unit[:, None, None, None])
            features.append(functional.pixel_shuffle((z * size).contiguous(), 2).unbind())
        return _in_order(features), seen.shares

    def look(self, inputs: Inputs, layers: Layers[Any], ends: list[StageEnds]) -> _Seen:
        """Run the network."""
        images, sigmas, traits = inputs.images(), inputs.sigmas(), inputs.traits
        units = [sigma.clamp_min(FAINTEST) for sigma in sigmas]
        design, shares = DESIGNS[self.revision], []
        hidden = self.network(design, layers, images, units, traits, inputs.guide, ends)
        for level, logit in enumerate(self.shares(traits[:, : SCALES - 1]).unbind(1)):
            logit, shape = logit[:, None, None, None], images[level + 1].shape
            if blend := ends[level].blend:
                logit = logit + layers.dot(hidden[level], *blend).view(shape)
            shares.append(logit.sigmoid().expand(shape))
        return _Seen(images=images, sigmas=sigmas, hidden=hidden, shares=shares)


class AutoAlphaPredictor(AlphaPredictor, kind="auto"):
    """``α_j = σ_j φ_jᵀ A φ_j``, with learned features φ and the measured local noise σ.

    The same A weighs the image at its own resolution, at half and at a quarter of it, and
    ``TVDenoiseLayer`` joins the solutions. Called directly, it maps ``(B, 1, H, W)`` to the
    finest level's α, of the same shape. A given ``sigma`` stands for white noise of that level.

    A new one is untrained; ``load_pretrained("auto")`` is the shipped one.

    Args:
        revision: 1 is the model ``"auto-1"``. 2 is ``"auto-2"``, which reads the noise's
            direction, also solves the mirror image, and joins the levels place by place. Its
            results keep each channel's mean and range. 3 is ``"auto"``, whose meter also knows
            patterns, patches of other noise, and brightness over orders of magnitude.
            ``load_state_dict`` takes any of them.

    Example:
        >>> AutoAlphaPredictor()(torch.rand(2, 1, 20, 30)).shape
        torch.Size([2, 1, 20, 30])
    """

    feature_map: AutoFeatures
    needs_check = True
    spatial_dims = 2
    recipe = Recipe(
        patch_size=64,
        max_patches=400,
        takes_colour=True,
        scene_stages=("meter", "features", "volumes"),
        # It has learned from the noise's true level, which the error alone would distort.
        frozen=("feature_map.meter.",),
        measures=True,
    )

    def __init__(self, revision: int = 1) -> None:
        if revision not in range(1, REVISION + 1):
            raise ValueError(
                f"revision must be from 1 to {REVISION}, not {revision!r}; upgrade tv-param"
            )
        super().__init__(AutoFeatures(revision), DESIGNS[revision].features, uses_sigma=True)

    @classmethod
    def untrained(cls, patch_size: int, objective: str, spatial_dims: int = 2) -> Self:
        return cls(REVISION)

    def settings(self) -> dict[str, Any]:
        return {"revision": self.feature_map.revision} if self.feature_map.revision > 1 else {}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """A state of another revision brings its design. Parameters stay the same objects."""
        own = self.feature_map.revision
        matrix, meter = (state.get(prefix + name) for name in ("A", _METER_INPUT))
        if (revision := _revision_of(matrix, meter) or own) != own:
            with torch.random.fork_rng(devices=[]):
                other = dict(AutoAlphaPredictor(revision).named_parameters())
            for name, parameter in self.named_parameters():
                if name in other and parameter.shape != other[name].shape:
                    parameter.data, parameter.grad = other[name].data.to(parameter), None
            self.feature_map.revision = revision
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def _revised(self) -> bool:
        return self.feature_map.revision > 1

    @property
    def footprint(self) -> Footprint:
        return Footprint(stride=MULTIPLE, volumes="upright", signals=False)

    def changes(self) -> list[Change]:
        """One TV solution keeps each channel's mean and range, but a join of several need not."""
        return [Conserve()] if self._revised else []

    def make_run(self, options: Options, space: Sequence[int], spacing: Spacing) -> Run:
        """A volume's result is blended with that of windows of its slices."""
        if self._revised and len(space) == 3 and not options.joint:
            return DepthRun(
                self, self.fitted_to.options_for(options, space, spacing), space, spacing
            )
        return super().make_run(options, space, spacing)

    def sample_index(self, space: Sequence[int], options: Options, blind: bool) -> Index:
        return cell_index(space, options.cells)

    def survey(self, sample: Sample, options: Options) -> Survey:
        """Unless the options say, each sample chooses whether its channels are rotated."""
        with torch.autocast(sample.values.device.type, enabled=False):
            return survey_cells(
                self.feature_map.meter,
                sample,
                rotate=False if options.paired else _rotation(options),
                most=options.cells,
                revised=self._revised,
            )

    def revise_spacing(self, survey: Survey, spacing: Spacing, depth: int) -> Spacing:
        """Overrule a spacing that is far from how thick the slices look."""
        if survey.thickness is None:
            return spacing
        return as_seen(spacing, depth, float(survey.thickness))

    def pose(self, tile: Tile, options: Options, solve: Solve) -> Denoised:
        """Three or four problems for each plane."""
        with torch.autocast(tile.values.device.type, enabled=False):
            depth = tile.values.shape[2] if tile.values.ndim == 5 else 1
            weigh = self._weigher(None, couplings(tile.spacing), depth)
            return pose_planes(weigh, tile, options, solve, twice=self._revised)

    def denoise_batch(
        self, batch: Tensor, sigma: Tensor | None, options: Options, spacing: Spacing
    ) -> Denoised:
        """To a compiler, the whole run is the one operator of ``ops.py``."""
        if options.patchwise:
            raise ValueError("patchwise=True needs a model of one scale, and this one has three")
        if batch.shape[0] == 0:
            empty = GivenWeight(0.0).denoise_batch(batch, None, Options(), None)
            return empty._replace(sigma=batch.new_empty(0))
        # The operator would not run a subclass's own methods.
        hidden = torch.compiler.is_compiling() or torch.jit.is_tracing() or batch.is_meta
        if not hidden or type(self) is not AutoAlphaPredictor:
            return super().denoise_batch(batch, sigma, options, spacing)
        if torch.jit.is_tracing():
            refuse_onnx()
        weights = dict(self.named_parameters())
        inputs = [batch, *([] if sigma is None else [sigma]), *weights.values()]
        # Under torch 2.10, a compiled ``_make`` would lose its fields at the next ``_replace``.
        return Denoised(
            *torch.ops.tv_param.denoise_auto(
                inputs,
                names=" ".join(weights),
                tol=options.tol,
                max_iter=options.max_iter,
                rotate=_rotation(options),
                spacing=ratios(spacing, space_of(batch, options)),
                revision=self.feature_map.revision,
                joint=options.joint,
                check=options.check,
            )
        )

    def unrolled(self, iterations: int) -> NoReturn:
        raise NotImplementedError(
            "the model 'auto' cannot be unrolled, since it measures the noise with operations that "
            "exporters lack; use 'photo', a learnable weight, or torch.export"
        )

    def denoise_patches(
        self, noisy: Tensor, sigma: Tensor | None, tol: float
    ) -> tuple[Tensor, Tensor]:
        result = self.denoise_batch(noisy, sigma, Options(tol, check=False), None)
        return result.image, result.alpha[:, :1]

    @property
    def _atlas(self) -> Atlas:
        return Atlas(mirrored=DESIGNS[self.feature_map.revision].stages[0].maps > 1)

    def problems(self, noisy: Tensor, clean: Tensor, sigma: Tensor) -> Problems:
        """An atlas of its problems for each plane. The noise is measured, and σ ignored."""
        survey = self.feature_map.survey(noisy)
        inputs = Inputs.of(noisy, survey)
        unit = survey.frame.unit.repeat_interleave(noisy.shape[1])
        image = inputs.image * unit[:, None, None, None]
        noise = (survey.frame.basis @ (noisy - clean).flatten(2)).view(-1, 1, *noisy.shape[2:])
        features, shares = self.feature_map.of_inputs(inputs, unit)
        return Problems(
            noisy=self._atlas.of_images(image),
            clean=self._atlas.of_images(image - mirror_out(noise)),
            features=self._atlas.of_features(features),
            mixing=torch.cat([share.flatten(1) for share in shares], 1),
        )

    def residuals(
        self, solved: Tensor, noisy: Tensor, clean: Tensor, mixing: Tensor
    ) -> tuple[Tensor, Tensor]:
        atlas = self._atlas
        residual = atlas.joined(solved - noisy, mixing) + atlas.tiles(noisy - clean)[0]
        return residual, atlas.spread(residual, mixing)

    def weigh(
        self, inputs: Inputs, factor: Tensor | None = None, ties: list[float] | None = None
    ) -> Weighed:
        """α at every level, for ``A = factor · factorᵀ`` if a factor is given.

        ``ties`` are a volume's ``couplings``, by default those of cubic voxels.
        """
        return self._weigher(factor, ties or couplings(None), inputs.image.shape[1])(inputs)

    def _weigher(
        self, factor: Tensor | None, ties: list[float], depth: int
    ) -> Callable[[Inputs], Weighed]:
        """Does now what depends on the parameters alone, and not again for each window."""
        network, plain = self.feature_map.network, TorchLayers(depth)
        ends = network.ends(DESIGNS[self.feature_map.revision], ties, depth)
        # A sum of squares takes half the passes, but has no stable derivative in A.
        if factor is None and not (self.A.requires_grad and torch.is_grad_enabled()):
            values, factor = torch.linalg.eigh(self.A.lerp(self.A.T, 0.5))
        else:
            values = torch.ones_like(self.A[0])
        if factor is not None:
            ends = [x._replace(weight=factor.T @ x.weight, bias=x.bias @ factor) for x in ends]

        def through(layers: Layers[Any], inputs: Inputs) -> Weighed:
            seen, alphas = self.feature_map.look(inputs, layers, ends), []
            for level, own in enumerate(ends):
                weight, bias = own.weight, own.bias
                hidden, sigma = seen.hidden[level], seen.sigmas[level].flatten(0, 1)
                if factor is None:
                    terms = plain.project(hidden, self.A @ weight, bias @ self.A.T)
                    maps = plain.sums(terms * plain.project(hidden, weight, bias), values, sigma)
                else:
                    maps = layers.squares(hidden, weight, bias, values, sigma)
                alphas.append([alpha.view_as(seen.images[level]) for alpha in maps])
            return Weighed(images=seen.images, alphas=_in_order(alphas), shares=seen.shares)

        def weigh(inputs: Inputs) -> Weighed:
            if factor is None or not FusedLayers.suit(
                factor, inputs.image, inputs.gain, inputs.levels, *network.parameters()
            ):
                return through(plain, inputs)
            return compiled_or_plain(
                lambda: through(FusedLayers(depth), inputs),
                lambda: through(plain, inputs),
                _PLAIN_SECONDS_A_PIXEL * inputs.image.numel(),
            )

        return weigh
