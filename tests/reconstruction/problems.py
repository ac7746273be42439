"""Small linear problems, and CVXPY's solution of them."""

import numpy as np
import torch
from scipy import sparse


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def shapes(*space):
    """Two boxes that overlap."""
    image = torch.zeros(space, dtype=torch.float64)
    image[*[slice(n // 5, 3 * n // 5) for n in space]] = 1
    image[*[slice(n // 2, None) for n in space]] += 0.4
    return image


def by_matrix(matrix, shape):
    return lambda x: matrix @ x.flatten(), lambda y: (matrix.mH @ y).view(shape)


def blur_of(side, width, dtype=torch.float32):
    """A periodic Gaussian blur, which is its own adjoint."""
    frequencies = torch.fft.fftfreq(side, dtype=dtype)
    squares = frequencies[:, None] ** 2 + frequencies[: side // 2 + 1] ** 2
    transfer = (-2 * (torch.pi * width) ** 2 * squares).exp()
    return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * transfer)


def differences(space, spacing=None):
    """Forward differences along each axis, as matrices, which are zero at the far border."""
    matrices = []
    for axis, size in enumerate(space):
        along = (sparse.eye(size, k=1) - sparse.diags(np.r_[np.ones(size - 1), 0])) / (
            spacing[axis] if spacing else 1
        )
        before, after = (sparse.eye(int(np.prod(x))) for x in (space[:axis], space[axis + 1 :]))
        matrices.append(sparse.kron(sparse.kron(before, along), after))
    return matrices


def by_cvxpy(matrix, y, alpha, space, bounds=(None, None), spacing=None):
    """For a real matrix, whose columns are whole channels one after another."""
    import cvxpy

    pixels = int(np.prod(space))
    x = cvxpy.Variable(matrix.shape[1])
    channels = [x[first : first + pixels] for first in range(0, x.size, pixels)]
    slopes = cvxpy.vstack([d @ each for each in channels for d in differences(space, spacing)])
    weights = np.broadcast_to(np.asarray(alpha), space).ravel()
    objective = cvxpy.sum_squares(np.asarray(matrix) @ x - np.asarray(y).ravel()) / 2
    objective += weights @ cvxpy.norm(slopes, 2, axis=0)
    low, high = bounds
    limits = ([] if low is None else [x >= low]) + ([] if high is None else [x <= high])
    cvxpy.Problem(cvxpy.Minimize(objective), limits).solve(cvxpy.CLARABEL)
    return torch.from_numpy(x.value)


def decibels(image, clean):
    return float(-10 * torch.as_tensor(abs(image - clean) ** 2).mean().log10())
