"""Orthogonalised momentum for convolution kernels, which ``torch.optim.Muon`` does not take."""

import torch
from torch import Tensor

_MOMENTUM = 0.93
_NEWTON_SCHULZ = 3.4445, -4.775, 2.0315


def muon_direction(gradient: Tensor, momentum: Tensor) -> Tensor:
    """Update ``momentum`` in place, and return it with all singular values brought near one."""
    momentum.lerp_(gradient, 1 - _MOMENTUM)
    matrix = gradient.lerp(momentum, _MOMENTUM).flatten(1)
    matrix = matrix / (torch.linalg.matrix_norm(matrix) + 1e-12)
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix.view_as(gradient)
