"""``deconvolve`` and its command take an array the way of ``denoise``, tile by tile."""

import math
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import host_by_default, unaffected
from tv_param.denoising.arrays import device_for, to_batch
from tv_param.denoising.containers import unwrap
from tv_param.denoising.denoiser import SolvedBatch, TileDenoiser
from tv_param.denoising.functions import solve_array
from tv_param.denoising.missing import fill, mend
from tv_param.denoising.report import Sketch
from tv_param.denoising.settings import ModelSource, is_array, load
from tv_param.denoising.tiles.layout import Layout
from tv_param.denoising.tiles.stats import ArrayStats, BlockStats, Index, combine
from tv_param.denoising.whole import Whole, survey_whole
from tv_param.errors import DenoiseWarning
from tv_param.pipeline import Footprint, Model, Run
from tv_param.pipeline.grid import Window
from tv_param.progress import Progress
from tv_param.reconstruction.admm import DEFAULT_MAX_ITER
from tv_param.reconstruction.deconvolution import decide, describe, solve
from tv_param.reconstruction.functions import warn_unless_converged
from tv_param.reconstruction.maps import DEFAULT_MODEL, Weigher, weigher_for
from tv_param.reconstruction.problem import Bounds, as_bounds
from tv_param.reconstruction.psf import Psf
from tv_param.reconstruction.variance import Variance

DEFAULT_TOL = 1e-3
#: A tile reaches beyond its core by twice the PSF's reach, and so much more: by the axes of space.
_MARGINS = 256, 32, 8
#: The sample has pieces of this side, and at most so many values in all.
_SIDES, _SAMPLED = (4096, 128, 32), 1 << 22
#: The weight is chosen on the pieces at these ranks of contrast. Empty ones would ask for a weight
#: that erases a few beads.
_RANKS = 1.0, 0.85, 0.65, 0.4


class _Reach(Model):
    """Tells a run how to cut the tiles."""

    def __init__(self, reach: int) -> None:
        self.reach = reach

    @property
    def footprint(self) -> Footprint:
        signal, image, volume = (2 * self.reach + margin for margin in _MARGINS)
        return Footprint(margins=(signal, image, volume))


class TileDeconvolver(TileDenoiser):
    """The arguments are those of ``deconvolve``."""

    @host_by_default()
    def __init__(
        self,
        psf: Any,
        model: ModelSource | None,
        *,
        sigma: float | None,
        alpha: float | None,
        strength: float,
        bounds: Bounds | Literal["auto"] | None,
        tol: float,
        max_iter: int,
        nodata: float | None,
        device: torch.device | str,
    ) -> None:
        if alpha is not None and model not in (None, DEFAULT_MODEL):
            raise ValueError("alpha is a weight in place of a model; give only one")
        if is_array(sigma):
            raise TypeError("sigma must be one number here; reconstruct takes one for each pixel")
        weight = DEFAULT_MODEL if alpha is None else "auto"
        super().__init__(
            weight, sigma, alpha, strength, tol, max_iter, nodata=nodata, device=device
        )
        if self.sigma == 0:
            raise ValueError("sigma must be positive; for exact data leave it out")
        self.psf = Psf(psf)
        self.remarks = self.psf.remarks
        self.predictor = None if model is None or alpha is not None else load(model, self.device)
        self.bounds = None if isinstance(bounds, str) and bounds == "auto" else as_bounds(bounds)

    @property
    def gains_from_joint(self) -> bool:
        return False

    def survey_share(self, tiles: int) -> float:
        return 0.01 if self.alpha is not None else 0.6 if tiles == 1 else 0.1 / tiles

    def suspects(self) -> None:
        """The remarks on a denoiser that did too little do not apply."""

    def run_for(self, layout: Layout) -> Run:
        if layout.storage.dtype.kind == "c" and self.bounds not in (None, (None, None)):
            raise ValueError("bounds need a real image")
        reach = max(self.psf.kernel_for(layout.space).shape) // 2
        return Run(_Reach(reach), self.options, layout.space, layout.spacing)

    def _piece(self, space: Sequence[int]) -> list[int]:
        """A small array is one piece."""
        side, kernel = _SIDES[len(space) - 1], self.psf.kernel_for(space)
        piece = [min(size, max(side, 2 * k)) for size, k in zip(space, kernel.shape, strict=True)]
        return list(space) if math.prod(space) <= len(_RANKS) * math.prod(piece) else piece

    def sample_index(self, layout: Layout) -> Index:
        """Pieces on an even grid. The slices of a volume's pieces follow one another."""
        space, piece = layout.space, self._piece(layout.space)
        counts = [math.ceil(size / side) for size, side in zip(space, piece, strict=True)]
        while math.prod(counts) > max(len(_RANKS), _SAMPLED // math.prod(piece)):
            counts[counts.index(max(counts))] -= 1
        starts = [
            np.linspace(0, size - side, count) if count > 1 else [(size - side) // 2]
            for size, side, count in zip(space, piece, counts, strict=True)
        ]
        corners = np.array(list(product(*starts)), int)
        shape = [1] * (3 - len(piece)) + piece
        index = []
        for axis, along in enumerate(np.indices(shape, sparse=True)[-len(piece) :]):
            positions = corners[:, axis, None, None, None] + along
            positions = np.broadcast_to(positions, (len(corners), shape[0], *along.shape[1:]))
            index.append(positions.reshape(-1, *along.shape[1:]))
        return index

    @torch.no_grad()
    @unaffected
    def survey(self, block_stats: Sequence[BlockStats], layout: Layout, index: Index) -> Whole:
        stats = combine(block_stats, index)
        whole = survey_whole(self, stats, layout)
        if not whole.sources:
            return whole._replace(remarks=("the result is the input: it is blank",))
        pieces, known = self._pieces(stats, whole)
        white, bounds = layout.storage.white, self.bounds
        if bounds is not None or layout.storage.dtype.kind == "c":
            low, high = (x if x is None else x / white for x in bounds or (None, None))
            bounds = low, high
        kernel = self.psf.kernel_for(layout.space)
        plan = describe(pieces, known, kernel, whole.spacing, self.sigma, bounds)
        noise = float(plan.variance.typical.mean().sqrt())
        if self.alpha is not None:
            even = Variance.even(torch.full_like(plan.mean, noise**2))
            plan = plan._replace(variance=even, basis=None)
            plan, remarks = plan._replace(constant=self.alpha / plan.alpha_unit), list[str]()
        else:
            smoothed = pieces.flatten(2) / plan.unit.flatten(2)
            order = smoothed.var(2, correction=0).sum(1).argsort()
            chosen = order[sorted({round(rank * (len(order) - 1)) for rank in _RANKS})]
            is_given = self.sigma is not None
            plan, remarks = decide(
                plan, pieces[chosen], known[chosen], self._weigher(whole), is_given
            )
        return whole._replace(plan=plan, noise=noise, remarks=(*whole.remarks, *remarks))

    def _pieces(self, stats: ArrayStats, whole: Whole) -> tuple[Tensor, Tensor]:
        """The sample's ``(N, C, *piece)`` values with gaps filled, and where they are known."""
        storage, piece = whole.layout.storage, self._piece(whole.layout.space)
        valid = ~np.isin(stats.sample, storage.nodata) & (
            True if stats.valid is None else stats.valid
        )
        values, known = to_batch(stats.sample, valid, storage.white, self.device)
        known = torch.ones_like(values, dtype=torch.bool) if known is None else known
        values, known = (
            x.expand_as(values).reshape(values.shape[1], -1, *piece).transpose(0, 1)
            for x in (values, known)
        )
        if not (has_data := known.flatten(1).any(1)).any():
            raise ValueError("the sampled parts of the image hold no data; crop it to its data")
        return fill(values[has_data], known[has_data], whole.stand_ins), known[has_data]

    def _weigher(self, whole: Whole) -> Weigher | None:
        return weigher_for(self.predictor, whole.layout.space, whole.spacing)

    def solve_batch(
        self,
        batch: Tensor,
        known: Tensor | None,
        sigma: np.ndarray | None,
        window: Window,
        whole: Whole,
        sketch: Sketch,
    ) -> SolvedBatch:
        batch, known = mend(batch, known, whole.stand_ins, apart=False, level=None)
        options = self.options
        found = solve(
            whole.plan,
            batch,
            known,
            self._weigher(whole),
            strength=options.strength,
            tol=options.tol,
            max_iter=options.max_iter,
        )
        warn_unless_converged(found.residual, options.tol, options.max_iter)
        inner: Any = ..., *window.inner
        sketch.add(
            window.core,
            batch[inner],
            found.blurred[inner],
            known if known is None else known[inner],
        )
        return SolvedBatch(
            image=found.image[inner], alpha=found.alpha[inner], explained=found.blurred[inner]
        )


def deconvolve(
    image: Any,
    psf: Any,
    *,
    model: ModelSource | None = DEFAULT_MODEL,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    sigma: float | None = None,
    alpha: float | None = None,
    strength: float = 1.0,
    bounds: Bounds | Literal["auto"] | None = "auto",
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    nodata: float | None = None,
    dtype: Any = None,
    device: torch.device | str | None = None,
    progress: Progress = False,
    return_alpha: bool = False,
) -> Any:
    """Measure the noise, choose α, and solve ``min_u ½‖(k ∗ u − y) / σ‖² + Σ_j α_j |∇u|_j``.

    σ may grow with the brightness, as that of photon counts does, and their light is then kept. The
    scene reaches beyond the borders. Where the data favour it, the result is u under a narrow
    Gaussian, which is then part of k. Large images are solved in tiles, which share these choices.

    Args:
        image: As in ``denoise``.
        psf: The point spread function k, as an array with one axis for each axis of space; or a
            Gaussian's standard deviation in pixels, or one for each axis. All channels share it.
            One that is off centre or does not sum to one is mended, with a warning.
        model: As in ``reconstruct``.
        channel_axis, axes, spacing, mask, nodata, dtype: As in ``denoise``.
        device, progress, return_alpha: The same.
        sigma: The standard deviation of white noise, in the units that ``denoise`` takes.
        alpha: One weight, in those units, for the plain problem ``½‖k ∗ u − y‖² + α TV(u)``.
        strength: Multiplies the weight: above 1 is smoother, and below 1 is sharper and noisier.
        bounds: ``(low, high)`` in the stored numbers, or None for none. By default the result is
            not negative, unless the image clearly is.
        tol, max_iter: As in ``reconstruct``.

    Returns:
        A new array of the image's kind and shape, and by default of its dtype. Integers are rounded
        and clipped, so ask for floats if sharpened peaks may pass the type's range.

    Example:
        >>> from scipy.ndimage import gaussian_filter
        >>> clean = np.kron(np.eye(2), np.ones((24, 24)))
        >>> noise = np.random.default_rng(0).normal(0, 0.01, clean.shape)
        >>> blurred = gaussian_filter(clean, 2) + noise
        >>> bool((deconvolve(blurred, 2) - clean).std() < (blurred - clean).std() / 3)
        True
    """
    given: dict[str, Any] = {
        "channel_axis": channel_axis,
        "axes": axes,
        "spacing": spacing,
        "mask": mask,
        "joint": None,
        "dtype": dtype,
    }
    image, given, restore = unwrap(image, **given, sigma=sigma, alpha=alpha, nodata=nodata)
    deconvolver = TileDeconvolver(
        psf,
        model,
        sigma=given.pop("sigma"),
        alpha=given.pop("alpha"),
        strength=strength,
        bounds=bounds,
        tol=tol,
        max_iter=max_iter,
        nodata=given.pop("nodata"),
        device=device_for(image, device),
    )
    if deconvolver.remarks:
        warnings.warn("\n".join(deconvolver.remarks), DenoiseWarning, stacklevel=2)
    result, weights = solve_array(
        deconvolver, image, **given, progress=progress, with_alpha=return_alpha
    )
    return (restore(result), weights) if return_alpha else restore(result)
