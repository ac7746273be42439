"""Compares a fused back end with the reference."""

import numpy as np
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, weight_map
from tv_param.rof.backends import reference
from tv_param.rof.problem import ROFProblem


def make_problem(
    shape, *, mapped=False, linear=False, isotropic=True, dtype=torch.float32, device="cpu"
):
    """Samples that differ in weight, offset and scale, with a start and perhaps a gradient.

    Those with a map also have another spacing on each axis.
    """
    data = blocks(*shape, dtype=dtype)
    each = torch.linspace(0.3, 1, len(data), dtype=dtype).view(-1, *[1] * (data.ndim - 1))
    weight = each * (weight_map(data) if mapped else 0.1)
    if not isotropic:
        weight = torch.stack([weight * share for share in (0.2, 1, 0.5)[: len(shape) - 2]], 2)
    offset, scale = data.flatten(2).mean(2).double().numpy(), 2.0 ** (np.arange(len(data)) % 3)
    start = blocks(*shape[:2], len(shape) - 2, data[0, 0].numel(), seed=2, dtype=dtype) - 0.5
    start = (0.03 if linear else 0.2) * start.unflatten(3, shape[2:])
    spacing = (2.5, 1.0, 1.25)[5 - len(shape) :] if mapped else None
    problem = ROFProblem(
        data.to(device), weight.to(device), offset, scale, start.to(device), spacing
    )
    if linear:
        incoming = blocks(*shape, seed=3, dtype=dtype).to(device)
        return problem._replace(incoming=incoming, incoming_scale=4 / scale)
    return problem


def run(backend, problem, max_iter, target=None):
    targets = None if target is None else np.full(len(problem.data), target)
    return backend.solve(problem, np.full(len(problem.data), max_iter), targets, True)


def assert_agrees(backend, problem, max_iter, target):
    """Returns the back end's solution."""
    found, expected = (run(each, problem, max_iter, target) for each in (backend, reference))
    rounding = 200 * torch.finfo(problem.data.dtype).eps
    assert found.iterations.tolist() == expected.iterations.tolist()
    assert_close(found.image, expected.image, atol=rounding, rtol=0)
    assert_close(found.dual, expected.dual, atol=rounding, rtol=0)
    assert_close(found.residual**2, expected.residual**2, atol=rounding / 1e4, rtol=100 * rounding)
    return found
