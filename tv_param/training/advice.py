"""What a set of patches is good for, and warnings where a fit would go wrong in silence."""

import math
import warnings

from torch import Tensor

from tv_param.errors import OverfitWarning
from tv_param.models import AlphaPredictor
from tv_param.rof import total_variation
from tv_param.training.store.chunk import Chunk
from tv_param.training.store.patches import PatchStore

AMPLE_EXAMPLES_AN_ENTRY = 2
# The estimate in penalties_to_try gives only the order of magnitude, so these bracket it.
PENALTY_FACTORS = (0.4, 2.0, 10.0)


def penalties_to_try(predictor: AlphaPredictor, patches: int, noise: float) -> list[float]:
    """Penalties for the quadratic model when there are few patches for each entry of ``A``.

    The gradient that chance alone gives to a direction of pure noise is about
    ``pixels · σ³ · sqrt(features / patches)``. A penalty of that size removes such directions,
    and barely touches brightness, whose variance is far larger.
    """
    size = len(predictor.A)
    if predictor.patch_size is None or patches >= _ample(size):
        return [0.0]
    pixels = predictor.patch_size ** (predictor.spatial_dims or 2)
    chance = pixels * math.prod([noise] * 3) * math.sqrt(size / patches)
    return [float(f"{factor * chance:.2g}") for factor in PENALTY_FACTORS]


def check_amount(store: PatchStore, predictor: AlphaPredictor) -> None:
    """For a fit without a penalty. All ranks must call it."""
    layout, size = store.layout, len(predictor.A)
    each = layout.pixels if layout.per_pixel else 1
    if size == 1 or store.total * each >= _ample(size):
        return
    (power,) = store.sweep(lambda c: [c.sigma.square().sum()], reads=[Chunk.sigma], sums=[()])
    tried = penalties_to_try(predictor, store.total, math.sqrt(power))
    penalty = f"penalty={tried[1]:g}" if any(tried) else "a penalty"
    warnings.warn(
        f"{store.total} patches are too few for {size} features, so A will overfit: give at least "
        f"{math.ceil(_ample(size) / each)}, or set {penalty} and check the result on other "
        "patches, as train_model does",
        OverfitWarning,
        stacklevel=3,
    )


def check_order(noisy: Tensor, clean: Tensor) -> None:
    """The best weight makes the first as smooth as the second, and so is zero if it already is."""
    first, second = (
        total_variation(x, spatial_dims=x.ndim - 2).mean().item() for x in (noisy, clean)
    )
    if 0 < second < math.inf and first <= second:
        warnings.warn(
            f"the first patches of the pairs are no rougher than the second (TV {first:.3g} "
            f"against {second:.3g}), so A will be about zero; the loader must yield (noisy, clean) "
            "in that order, or set both_noisy=True if both are noisy",
            stacklevel=2,
        )


def _ample(size: int) -> int:
    return AMPLE_EXAMPLES_AN_ENTRY * size * (size + 1) // 2
