"""The solver on the mock of Apple's MPS, which lacks float64."""

import pytest
import torch
from torch.testing import assert_close

from tests.test_host import DEVICE, NOISY, Limited, to_cpu
from tv_param import host, solve_rof, tv_denoise


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_the_solver_gives_the_cpus_results_and_gradients(dtype, monkeypatch):
    def run(images, alpha):
        leaves = images.clone().requires_grad_(), alpha.clone().requires_grad_()
        gradients = torch.autograd.grad(tv_denoise(*leaves).square().sum(), leaves)
        # So small a tolerance is iterated in float64.
        closer = solve_rof(images, 0.1, 1e-5, dual=solve_rof(images, alpha).dual)
        return gradients, tuple(closer), tv_denoise(images[0, 0], 0.1)

    inputs = NOISY.to(dtype), torch.linspace(0.05, 0.1, 23, dtype=dtype)[None]
    monkeypatch.setattr(host, "_LIMITED", (DEVICE.type,))
    with Limited():
        found = to_cpu(run(*(x.to(DEVICE) for x in inputs)))
    assert_close(found, run(*inputs), atol=0, rtol=0)
