"""TV denoising as a module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tv_param.host import needs_host, view_of
from tv_param.interop import in_form_of, is_readable, may_overflow, spoil, widened, without_overflow
from tv_param.models.files import load_pretrained
from tv_param.models.given import GivenWeight, LearnableWeight, WeightSource, hold
from tv_param.models.predictors import AlphaPredictor, check_count
from tv_param.models.scripted import Scripted
from tv_param.models.sharded import refuse_sharded
from tv_param.noise.white import as_levels
from tv_param.pipeline import Denoised, Options
from tv_param.rof.arguments import as_batch, as_spacing, check_spatial_dims, check_stopping
from tv_param.rof.operators import Spacing
from tv_param.rof.ops import refuse
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL


class TVDenoiseLayer(nn.Module):
    """``ξ ↦ argmin_u ½‖u − ξ‖² + Σ_j α_j(ξ) |∇u|_j``, differentiable and without state.

    It takes ``(H, W)``, ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)`` and returns the same
    shape, dtype and tensor class. Gradients reach the input and the predictor's parameters. A
    predictor that knows only images gives a volume the mean of its slices' results along the axes.
    On Apple's MPS the work is done on the CPU, and the results and gradients come back. NaN and
    infinity are refused, except under autocast, where their sample comes back as NaN.

    Args:
        predictor: Where α comes from. A number; a tensor or parameter as in ``solve_rof``; an
            ``AlphaPredictor``; or any module that maps the ``(B, C, ...)`` batch to such a tensor.
            Negative values of a module or a parameter count as zero. With ``isotropic=False`` it
            may be a tuple with a number, tensor or module for each axis of space.
        tol: The largest RMS error, as in ``solve_rof``.
        max_iter: The most iterations for a sample.
        coupled: Whether channels share their edges.
        patchwise: Solve each of the predictor's patches (16×16 if it has none) alone, as the paper
            does. By default one solve covers the image, which leaves no seams.
        decorrelate: Rotate the channels into brightness and colour differences, and denoise each
            of those as a grey image with a map of its own. It suits uncompressed photographs.
        spacing: The distance between neighbours along each axis of space. An ``AlphaPredictor``
            has learned its weights on pixels, so there only the ratios count. For any other α it
            divides the differences, as in ``solve_rof``.
        spatial_dims: How many of the last axes are space: 1 for ``(B, C, L)``, or 3 for
            ``(C, D, H, W)``.
        isotropic: If false, penalise each axis by itself. An ``AlphaPredictor`` brings this,
            and its spacing and axes, from the problem that it was fitted to.
        joint: For an ``AlphaPredictor``: ``"T"`` denoises the frames of a ``(B, C, T, H, W)`` clip
            together, and ``"C"`` the bands of a ``(B, C, H, W)`` cube, as ``denoise`` does.
        check: Where the model ``"auto"`` measures the noise and removes something that does not
            look like noise, give the input back and warn. ``solve`` then has ``findings``.

    Example:
        >>> layer = TVDenoiseLayer(0.2, tol=1e-5)
        >>> layer(torch.tensor([[0.0, 0.0, 1.0, 1.0]])).round(decimals=3)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """

    predictor: WeightSource
    # For layers that were pickled without them.
    spacing: Sequence[float] | None = None
    spatial_dims: int | None = None
    isotropic = True
    joint: str | None = None
    check = True
    #: None unless the layer is ``unrolled``.
    iterations: int | None = None

    def __init__(
        self,
        predictor: WeightSource | Sequence[WeightSource],
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        coupled: bool = True,
        *,
        patchwise: bool = False,
        decorrelate: bool = False,
        spacing: Sequence[float] | None = None,
        spatial_dims: int | None = None,
        isotropic: bool = True,
        joint: str | None = None,
        check: bool = True,
    ) -> None:
        super().__init__()
        check_stopping(tol, max_iter)
        check_spatial_dims(spatial_dims)
        parts = predictor if isinstance(predictor, tuple | list) else [predictor]
        if isotropic and parts is predictor:
            raise TypeError("a predictor for each axis needs isotropic=False")
        if parts is predictor and any(isinstance(part, AlphaPredictor) for part in parts):
            raise ValueError("an AlphaPredictor weighs all axes, and cannot be given for one")
        if isinstance(predictor, AlphaPredictor) and not isotropic and _is_fitted(predictor):
            predictor.fitted_to.check_isotropy(isotropic)
        if joint not in (None, "T", "C"):
            raise ValueError(f'joint must be "T", "C" or None, not {joint!r}')
        if joint and (patchwise or not isinstance(predictor, AlphaPredictor)):
            raise ValueError(
                "joint needs an AlphaPredictor, such as the model auto, and no patchwise"
            )
        if joint == "T" and spatial_dims == 3:
            raise ValueError(
                'with joint="T" the layer takes images or signals; denoise takes volumes too'
            )
        hold(self, "predictor", predictor)
        self.isotropic, self.joint, self.check = isotropic, joint, check
        self.tol, self.max_iter, self.coupled, self.patchwise = tol, max_iter, coupled, patchwise
        self.decorrelate, self.spacing, self.spatial_dims = decorrelate, spacing, spatial_dims

    @classmethod
    def pretrained(
        cls,
        name: str = "photo",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        coupled: bool = True,
        *,
        patchwise: bool = False,
        decorrelate: bool = False,
        spacing: Sequence[float] | None = None,
        spatial_dims: int | None = None,
        joint: str | None = None,
        check: bool = True,
    ) -> Self:
        """A layer with a model from the package.

        ``"auto"`` measures real noise and treats colour. ``"photo"`` and ``"cartoon"`` are for
        white noise, and ``"quadratic"`` is the paper's.
        The model is frozen; call ``requires_grad_()`` on the layer to fine-tune it.

        Example:
            >>> TVDenoiseLayer.pretrained("auto")(torch.rand(3, 40, 30)).shape
            torch.Size([3, 40, 30])
        """
        predictor = load_pretrained(name).requires_grad_(False)
        return cls(
            predictor,
            tol,
            max_iter,
            coupled,
            patchwise=patchwise,
            decorrelate=decorrelate,
            spacing=spacing,
            spatial_dims=spatial_dims,
            joint=joint,
            check=check,
        )

    @classmethod
    def learnable(
        cls, alpha: float | Sequence[float] = 0.1, channels: int | None = None, **options: Any
    ) -> Self:
        """A layer whose weight is trained with the network, and stays positive.

        ``layer.predictor.alpha`` reads the weight, or ``layer.predictor[k].alpha`` that of axis k.

        Args:
            alpha: Where the weight starts. With ``isotropic=False``, a tuple gives each axis of
                space its own, and an axis that starts at zero stays there.
            channels: If given, each of so many channels has its own weight and is solved apart.
            options: The constructor's other arguments.

        Example:
            >>> layer = TVDenoiseLayer.learnable(0.1, channels=8, isotropic=False)
            >>> layer(torch.rand(2, 8, 16, 16)).square().sum().backward()
            >>> [parameter.grad.shape for parameter in layer.parameters()]
            [torch.Size([8])]
        """
        several = isinstance(alpha, tuple | list)
        starts: Any = alpha if several else [alpha]
        if any(getattr(start, "ndim", 0) for start in starts):
            raise TypeError("a learnable alpha starts at a number, or at a tuple of one an axis")
        if not (all(0 <= start < torch.inf for start in starts) and any(starts)):
            raise ValueError(f"a learnable alpha must start positive and finite, not at {alpha}")
        if channels is not None:
            check_count("channels", channels)
            if options.setdefault("coupled", False) or options.get("decorrelate"):
                raise ValueError("channels with their own weights take no coupled or decorrelate")
        parts = [LearnableWeight(start, channels or 1) if start else 0.0 for start in starts]
        return cls(parts if several else parts[0], **options)

    def unrolled(self, iterations: int) -> "TVDenoiseLayer":
        """The same layer as plain torch operations, with a fixed count and no certificate.

        It shares this layer's parameters, and serves ONNX, TorchScript, CUDA graphs, and second and
        forward-mode derivatives. Its gradients are those of the iterations, so their memory grows
        with the count. Its ``solve`` reports an error of NaN. The model ``"auto"`` cannot be
        unrolled, nor can a model that reads σ if it is given signals.

        Example:
            >>> layer, x = TVDenoiseLayer(0.1), torch.rand(2, 3, 16, 16)
            >>> bool((layer.unrolled(50)(x) - layer(x)).abs().max() < 0.01)
            True
        """
        check_count("iterations", iterations)
        if self.joint:
            raise NotImplementedError(
                "joint chooses its blend by certified solves, and cannot be unrolled"
            )
        model = _model_of(self.predictor, None)
        source = model.unrolled(iterations)
        if self.spatial_dims == 1 and not model.footprint.signals:
            raise NotImplementedError(
                "this model's weight for signals comes from certified solves, and cannot be "
                "unrolled; use a fixed or a learnable one"
            )
        layer = TVDenoiseLayer(source, self.tol, self.max_iter, self.coupled)
        for name in "patchwise", "decorrelate", "spacing", "spatial_dims", "isotropic", "training":
            setattr(layer, name, getattr(self, name))
        layer.iterations = iterations
        return layer

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Spacing = None
    ) -> Tensor:
        """Denoise. ``sigma`` is a number, ``(B,)``, or None to estimate it where it is needed.

        ``spacing`` takes the place of the layer's own.
        """
        return _run(
            self.predictor,
            images,
            sigma,
            options=self._options(),
            spatial_dims=self.spatial_dims,
            usual_spacing=self.spacing,
            spacing=spacing,
            joint=self.joint,
        ).image

    @torch.no_grad()
    def solve(
        self, images: Tensor, sigma: float | Tensor | None = None, *, spacing: Spacing = None
    ) -> Denoised:
        """Denoise without gradients, and return α, σ, the certificate and any findings too."""
        return _run(
            self.predictor,
            images,
            sigma,
            options=self._options(),
            spatial_dims=self.spatial_dims,
            usual_spacing=self.spacing,
            spacing=spacing,
            joint=self.joint,
        )

    def extra_repr(self) -> str:
        shown = ["tol", "coupled", "patchwise"]
        shown += [
            x
            for x in ("spacing", "spatial_dims", "joint", "iterations")
            if getattr(self, x) is not None
        ]
        shown += [x for x in ("isotropic", "check") if not getattr(self, x)]
        fixed = [f"alpha={self.predictor}"] if isinstance(self.predictor, float) else []
        return ", ".join(fixed + [f"{name}={getattr(self, name)}" for name in shown])

    def __prepare_scriptable__(self) -> nn.Module:
        """What ``torch.jit.script`` compiles in this layer's place."""
        if self.iterations is None:
            refuse("TorchScript")
        if isinstance(self.predictor, AlphaPredictor) or self.patchwise or self.decorrelate:
            raise NotImplementedError(
                "torch.jit.script cannot read an AlphaPredictor, patchwise or decorrelate; use "
                "torch.jit.trace on this unrolled layer, which a scripted network can then hold"
            )
        return Scripted(
            self.predictor, self._options(), self.iterations, self.spacing, self.spatial_dims
        )

    def _options(self) -> Options:
        return Options(
            tol=self.tol,
            max_iter=self.max_iter,
            coupled=self.coupled,
            patchwise=self.patchwise,
            decorrelate=self.decorrelate,
            isotropic=self.isotropic,
            joint=self.joint is not None,
            iterations=self.iterations,
            check=self.check,
        )


def _is_fitted(predictor: AlphaPredictor) -> bool:
    """A new one may yet be fitted to anything, or be loaded with anything."""
    return is_readable(predictor.A) and bool(predictor.A.any())


def _model_of(source: WeightSource, dtype: torch.dtype | None) -> AlphaPredictor | GivenWeight:
    refuse_sharded(source)
    return source if isinstance(source, AlphaPredictor) else GivenWeight(source, dtype)


@torch.fx.wrap  # A symbolic trace records this call, and does not follow it.
def _run(
    source: WeightSource,
    images: Tensor,
    sigma: float | Tensor | None,
    options: Options,
    spatial_dims: int | None,
    usual_spacing: Spacing,
    spacing: Spacing,
    joint: str | None,
) -> Denoised:
    model = _model_of(source, images.dtype if isinstance(images, Tensor) else None)
    if isinstance(model, AlphaPredictor) and model.fitted_to.spatial_dims == 1:
        spatial_dims = spatial_dims or 1
    batch = as_batch(images, "images", (spatial_dims or 2) + 1 if joint == "T" else spatial_dims)
    batch = batch[:, None] if joint == "C" else batch
    spacing = as_spacing(
        usual_spacing if spacing is None else spacing, batch[:, :, 0] if joint else batch
    )
    levels = None if sigma is None else as_levels(sigma, batch)
    finite = None
    if may_overflow(batch):
        (batch,), finite = without_overflow(batch)
    if isinstance(model, AlphaPredictor) and model.portable:
        workable, device = _workable(model, batch.device)
        levels = None if levels is None else levels.to(device)
        result = workable.denoise_batch(batch.to(device), levels, options, spacing)
        result = _tied_to_parameters(_moved(result, batch.device), model)
    else:
        result = model.denoise_batch(batch, levels, options, spacing)
    if joint == "C":
        result = result._replace(alpha=result.alpha[:, 0])
    if finite is not None:
        result = result._replace(
            image=spoil(result.image, finite),
            error=spoil(result.error, finite),
            converged=result.converged & finite,
        )
    return result._replace(image=in_form_of(images, result.image))


def _workable(model: AlphaPredictor, device: torch.device) -> tuple[AlphaPredictor, torch.device]:
    """A view of the model and a device for it, since it works on neither MPS nor half precision."""
    if needs_host(device):
        model, device = view_of(model, Tensor.cpu), torch.device("cpu")
    is_half = model.A.element_size() < 4 and not torch.compiler.is_compiling()
    return view_of(model, widened) if is_half else model, device


def _moved(result: Denoised, device: torch.device) -> Denoised:
    if result.image.device == device:
        return result
    fields = {name: x.to(device) for name, x in result._asdict().items() if x is not None}
    return result._replace(**fields)


def _tied_to_parameters(result: Denoised, model: nn.Module) -> Denoised:
    """DistributedDataParallel awaits each parameter's gradient, and an input may use only some."""
    trained = [x for x in model.parameters() if x.requires_grad]
    if not trained or not torch.is_grad_enabled() or torch.jit.is_tracing():
        return result
    nothing = 0 * torch.cat([x.flatten()[:1] for x in trained]).to(result.image.dtype).sum()
    return result._replace(image=result.image + nothing)
