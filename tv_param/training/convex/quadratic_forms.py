"""Quadratic forms of features, which are ``(B, F)`` or ``(B, F, H, W)``, and their adjoint."""

from itertools import pairwise

import torch
from torch import Tensor

from tv_param.training.kernels import products

# On a CPU, each thread's part of a temporary should stay in its cache.
VALUES_A_THREAD = 1 << 18
# Products of larger matrices skip the blocks that symmetry or zeros make needless.
BLOCK = 96
# MKL multiplies this many long rows three times as fast as a few more, so those go in two halves.
THIN_ROWS = 12


def triangular(factor: Tensor) -> Tensor:
    """A factor of the same matrix with zeros above its diagonal."""
    return torch.linalg.qr(factor.T, mode="r").R.T


def evaluate(features: Tensor, factor: Tensor, out: Tensor) -> None:
    """``out = zᵀ L Lᵀ z`` for a ``triangular`` factor ``L``, ``(F, r)``."""
    if products.suits(features):
        products.evaluate(features, factor, out)
        return
    rows = _rows_at_once(features)
    for z, alpha in zip(features.split(rows), out.flatten(1).split(rows), strict=True):
        if z.ndim == 2:
            alpha.zero_()
            for left, right in _blocks(factor.shape[1], z):
                length = (z[:, left:] @ factor[left:, left:right]).norm(dim=1, keepdim=True)
                alpha.addcmul_(length, length)
        else:
            torch.sum((factor.T @ z.flatten(2)).square_(), dim=1, out=alpha)


def gram(features: Tensor, weights: Tensor) -> Tensor:
    """``Σ weight · z zᵀ``: ``(F, F)``."""
    upper = (products.gram if products.suits(features) else _upper_gram)(features, weights)
    return upper.triu() + upper.triu(1).T


def _upper_gram(features: Tensor, weights: Tensor) -> Tensor:
    size, rows = features.shape[1], _rows_at_once(features)
    total = features.new_zeros(size, size)
    buffer = torch.empty_like(features[:rows])
    for z, weight in zip(features.split(rows), weights.split(rows), strict=True):
        if z.ndim == 2:
            weighted = torch.mul(z, weight.flatten(1), out=buffer[: len(z)])
            for top, bottom in _blocks(size, z):
                total[top:bottom, top:].addmm_(weighted[:, top:bottom].T, z[:, top:])
        else:
            weighted = torch.mul(z, weight, out=buffer[: len(z)])
            step = (size + 1) // 2 if THIN_ROWS < size <= 2 * THIN_ROWS else size
            for top in range(0, size, step):
                left, right = weighted[:, top : top + step].flatten(2), z[:, top:].flatten(2)
                total[top : top + step, top:] += (left @ right.mT).sum(0)
    return total


def _blocks(size: int, features: Tensor) -> list[tuple[int, int]]:
    if not features.is_cpu:  # A launch costs more than the products that it would save.
        return [(0, size)]
    return list(pairwise([0, *range(BLOCK, size - BLOCK // 2, BLOCK), size]))


def _rows_at_once(features: Tensor) -> int:
    if features.device.type != "cpu":
        return len(features)
    return torch.get_num_threads() * max(1, VALUES_A_THREAD // features[0].numel())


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
