"""One bright pixel must not let a faint image meet the tolerance untouched."""

import pytest
import torch

from tests.rof.problems import blocks, exact_solution, rms, weight_map
from tv_param import solve_rof, tv_denoise


def faint_frame(peak, shape=(1, 1, 20, 24)):
    frame = 1000 + 100 * blocks(*shape)
    frame.view(-1)[77] = peak
    return frame


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("mapped", [False, True])
def test_a_hot_pixel_does_not_switch_the_solver_off(backend, mapped):
    noisy = faint_frame(65535)
    alpha = weight_map(noisy, 5, 15) if mapped else torch.tensor(10.0)
    result = solve_rof(noisy, alpha, backend=backend)
    assert result.converged
    assert result.error <= 1e-3 * 32 * alpha.mean() + 0.01
    assert rms(result.image - exact_solution(noisy, alpha)) <= result.error
    assert result.image.max() >= 65535 - 4 * alpha.max()


@pytest.mark.parametrize("peak", [1e4, 65535, 1e7])
@pytest.mark.parametrize(("shape", "coupled"), [((1, 1, 20, 24), True), ((1, 3, 20, 24), False)])
def test_neither_pass_depends_on_how_bright_the_pixel_is(peak, shape, coupled):
    incoming = blocks(*shape, seed=3)

    def passes(noisy, tol):
        alpha = torch.tensor(10.0, dtype=noisy.dtype, requires_grad=True)
        image = tv_denoise(noisy.requires_grad_(), alpha, tol, coupled=coupled)
        gradients = torch.autograd.grad(image, (noisy, alpha), incoming.to(noisy))
        return (image - noisy).detach(), *gradients

    found = passes(faint_frame(peak, shape), 1e-3)
    expected = passes(faint_frame(3000, shape).double(), 1e-5)
    for value, reference in zip(found, expected, strict=True):
        assert (value - reference).norm() <= 0.03 * reference.norm()


@pytest.mark.parametrize("alpha", [0, 1e-30, 1e-12, 1e-7])
def test_a_vanishing_weight_still_converges(alpha):
    assert solve_rof(blocks(2, 1, 20, 24), alpha).converged.all()
