"""Quadratic forms of features, which are ``(B, F)`` or ``(B, F, H, W)``, and their adjoint."""

import torch
from torch import Tensor


def evaluate(features: Tensor, factor: Tensor, out: Tensor) -> None:
    """``out = zᵀ L Lᵀ z`` for the ``(F, r)`` factor ``L``."""
    projected = features @ factor if features.ndim == 2 else factor.T @ features.flatten(2)
    torch.sum(projected.square_(), dim=1, out=out.view(projected.shape[:1] + projected.shape[2:]))


def gram(features: Tensor, weights: Tensor) -> Tensor:
    """``Σ weight · z zᵀ``: ``(F, F)``."""
    if features.ndim == 2:
        return (features * weights.view(-1, 1)).T @ features
    flat = features.flatten(2)
    return ((flat * weights.flatten(2)) @ flat.mT).sum(0, dtype=torch.float64)


def positive_factor(matrix: Tensor) -> Tensor:
    """``L`` such that ``L Lᵀ`` is the nearest positive semidefinite matrix.

    ``L`` is square. Its columns are orthogonal and in falling order of length, so any zero ones
    come last.
    """
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clamp(min=0).sqrt()).flip(1)


def without_zero_columns(factor: Tensor) -> Tensor:
    """Keep one column at least, since not every library multiplies empty matrices."""
    return factor[:, : max(1, int(factor.any(0).sum()))]
