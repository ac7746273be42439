"""The paper's Experiment 2: models against constants and oracles, patch by patch."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import torch
from torch import Tensor

from tv_param.arithmetic import host_by_default
from tv_param.data import ImageSet, PatchDataset, cartoons
from tv_param.data.images import SourceLike
from tv_param.evaluation.oracles import least_error_alpha, optimal_alpha, squared_error
from tv_param.evaluation.predictions import PAPER_SIGMA, common_patch_size, error_of, predict
from tv_param.evaluation.table import Kind, MethodErrors, Table, summarise
from tv_param.models import AlphaPredictor, ConstantAlphaPredictor
from tv_param.models.recipe import Scale
from tv_param.training import HPGCGTrainer

LEARNED_CONSTANT = "Constant, learned"
GAP_ORACLE = "Oracle: α* of the gap"
ERROR_ORACLE = "Oracle: least error"

_PAPER_CONSTANTS = [10 ** (-4 + 3 * k / 7) for k in range(8)]
_TRAINING_PATCHES, _TRAINING_TOL = 1000, 1e-5
# The certificate overstates the error about ten times, so MSE_u has its four digits.
_SOLVER_TOL = 1e-3
_CHUNK_PIXELS = 1 << 18


@host_by_default()
def compare(
    models: Mapping[str, AlphaPredictor],
    images: SourceLike | ImageSet | None = None,
    training_images: SourceLike | ImageSet | None = None,
    *,
    sigma: float = PAPER_SIGMA,
    patches: int | None = 200,
    patch_size: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], object] | None = None,
) -> Table:
    """Denoise test patches one by one with each choice of α, and tabulate the errors.

    The rows are the models; eight constants from σ/500 to 2σ, evenly spaced in the logarithm; the
    constant that HPGCG learns from 1,000 training patches; and two oracles that see the clean
    patch: :func:`optimal_alpha`, and the α with the least error.

    Args:
        models: Predictors by name. Those that read σ are given the true one.
        images: The clean test images; by default the bundled test cartoons.
        training_images: For the learned constant; by default ``images``, with other noise, or the
            bundled training cartoons if there are no ``images``.
        sigma: The standard deviation of the noise to add.
        patches: How many to draw at random, or None for all.
        patch_size: Their side; by default the models' own, or 16.
        seed: Chooses the patches and the noise.
        device: Where to solve. Each model runs on its own device.
        progress: Called with the number of patches done and their total.

    Example:
        >>> from tv_param.models import load_pretrained
        >>> table = compare({"quadratic": load_pretrained("quadratic")}, patches=50)
        >>> table["Oracle: least error"].mse_u.value < table["quadratic"].mse_u.value
        True
    """
    if not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be positive and finite, not {sigma}")
    size = common_patch_size(models, patch_size)
    if size < 2:
        raise ValueError(f"a patch needs a side of at least 2 pixels, not {size}")
    source = cartoons("test") if images is None else images
    test = PatchDataset(source, size, sigma, seed, max_patches=patches)
    if training_images is None:
        training_images = cartoons("train") if images is None else test.images
    training = PatchDataset(training_images, size, sigma, seed + 1, max_patches=_TRAINING_PATCHES)
    # Learned at its first use, so that a model which does not fit is refused before that.
    learned = cache(partial(_learn_constant, training, sigma, device))

    chunks: list[list[MethodErrors]] = []
    step = max(1, _CHUNK_PIXELS // size**2)
    for start in range(0, len(test), step):
        indices = range(start, min(start + step, len(test)))
        noisy, clean = (batch.to(device) for batch in test.batch(indices))
        chunks.append([])
        for name, kind, alpha in _choices(models, learned, noisy, clean, sigma):
            if kind == "model":
                error = error_of(models[name], noisy, clean, sigma, _SOLVER_TOL)
            else:
                error = squared_error(noisy, clean, alpha, _SOLVER_TOL)
            single = alpha.cpu().double() if alpha.ndim == 1 else None
            chunks[-1].append(
                MethodErrors(name=name, kind=kind, alpha=single, error=error.cpu().double())
            )
        if progress is not None:
            progress(indices.stop, len(test))
    outcomes = [_joined(parts) for parts in zip(*chunks, strict=True)]
    optimal = outcomes[-2].alpha
    assert optimal is not None
    return Table(
        rows=summarise(outcomes, optimal),
        patches=len(test),
        patch_size=size,
        sigma=sigma,
        seed=seed,
    )


def _learn_constant(training: PatchDataset, sigma: float, device: torch.device | str) -> float:
    scale = Scale(training.patch_size, sigma, peak=1)
    lam, tol = ConstantAlphaPredictor.recipe.lam(scale), _TRAINING_TOL * scale.area * scale.variance
    predictor = ConstantAlphaPredictor().to(device)
    trainer = HPGCGTrainer(predictor=predictor, lam=lam, tol=tol, distributed=False)
    trainer.fit([training.batch(range(len(training)))])
    return predictor.A.item()


def _choices(
    models: Mapping[str, AlphaPredictor],
    learned: Callable[[], float],
    noisy: Tensor,
    clean: Tensor,
    sigma: float,
) -> Iterator[tuple[str, Kind, Tensor]]:
    for name, model in models.items():
        yield name, "model", predict(name, model, noisy, sigma)
    ones = noisy.new_ones(len(noisy))
    for constant in _PAPER_CONSTANTS:
        alpha = constant * sigma / PAPER_SIGMA
        yield f"Constant {alpha:.3g}", "constant", alpha * ones
    yield LEARNED_CONSTANT, "learned constant", learned() * ones
    optimal = optimal_alpha(noisy, clean)
    yield GAP_ORACLE, "oracle", optimal
    yield ERROR_ORACLE, "oracle", least_error_alpha(noisy, clean, optimal, _SOLVER_TOL)


def _joined(parts: tuple[MethodErrors, ...]) -> MethodErrors:
    alphas = [part.alpha for part in parts if part.alpha is not None]
    error = torch.cat([part.error for part in parts])
    return parts[0]._replace(alpha=torch.cat(alphas) if alphas else None, error=error)
