"""Seeded images, and solutions by CVXPY that share no code with the solver."""

import math

import numpy as np
import scipy.sparse
import torch


def blocks(*shape, noise=0.1, seed=0, dtype=torch.float32):
    """A ``(B, C, *space)`` batch of constant blocks between 0 and 1, with noise."""
    generator = torch.Generator().manual_seed(seed)
    coarse = torch.rand(*shape[:2], *[3] * (len(shape) - 2), generator=generator)
    clean = torch.nn.functional.interpolate(coarse, shape[2:])
    return (clean + noise * torch.randn(shape, generator=generator)).to(dtype)


def weight_map(like, low=0.02, high=0.15, seed=1):
    generator = torch.Generator().manual_seed(seed)
    share = torch.rand(len(like), 1, *like.shape[2:], generator=generator)
    return (low + (high - low) * share).to(like)


def rms(batch):
    return batch.double().square().flatten(1).mean(1).sqrt()


def spread(batch):
    return batch.double().flatten(1).amax(1) - batch.double().flatten(1).amin(1)


def _differences(space, axis):
    size = space[axis]
    along = np.eye(size, k=1) - np.eye(size)
    along[-1] = 0
    before, after = (
        scipy.sparse.eye(math.prod(part)) for part in (space[:axis], space[axis + 1 :])
    )
    return scipy.sparse.kron(scipy.sparse.kron(before, along), after).tocsr()


def exact_anisotropic(noisy, alphas, coupled=True, spacing=(1, 1, 1)):
    """The minimiser of ``Σ_k α_k |∂_k u|``, where each α broadcasts to the batch."""
    import cvxpy as cp  # Here, since the GPU tests do without it.

    space, solutions = noisy.shape[2:], []
    weights = [torch.as_tensor(x).double().expand(noisy.shape).flatten(2).numpy() for x in alphas]
    for sample, data in enumerate(noisy.double().flatten(2).numpy()):
        image, variation = cp.Variable(data.shape), 0
        for axis, weight in enumerate(weights):
            slope = image @ _differences(space, axis).T / spacing[axis]
            if coupled:
                variation += weight[sample, 0] @ cp.norm(slope, axis=0)
            else:
                variation += cp.sum(cp.multiply(weight[sample], cp.abs(slope)))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(image - data) / 2 + variation))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        solutions.append(torch.tensor(image.value))
    return torch.stack(solutions).view(noisy.shape)


def exact_solution(noisy, alpha, coupled=True, spacing=(1, 1, 1)):
    """The minimiser for a batch, where ``alpha`` broadcasts to ``(B, 1, *space)``."""
    import cvxpy as cp  # Here, since the GPU tests do without it.

    space = noisy.shape[2:]
    matrices = [_differences(space, axis) / spacing[axis] for axis in range(len(space))]
    weights = torch.as_tensor(alpha, dtype=torch.float64).expand(len(noisy), 1, *space)
    solutions = []
    for data, weight in zip(noisy.double().flatten(2), weights.flatten(1), strict=True):
        image = cp.Variable(tuple(data.shape))
        slopes = [[matrix @ channel for matrix in matrices] for channel in image]
        groups = [[part for slope in slopes for part in slope]] if coupled else slopes
        variation = sum(weight.numpy() @ cp.norm(cp.vstack(group), axis=0) for group in groups)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(image - data.numpy()) / 2 + variation))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        solutions.append(torch.tensor(image.value))
    return torch.stack(solutions).view(noisy.shape)
