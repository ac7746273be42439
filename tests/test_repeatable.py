"""What stands in for torch's operations in deterministic mode, against those operations."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from tv_param.repeatable import median, sample_mirrored


@pytest.fixture(autouse=True)
def _deterministic():
    torch.manual_seed(0)
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_the_median_passes_over_nan(axis):
    values = torch.randn(4, 7, 6).where(torch.rand(4, 7, 6) < 0.5, torch.nan)
    assert_close(median(values, axis), values.nanmedian(axis).values, equal_nan=True)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_sampling_and_its_gradient(mode):
    images = torch.randn(2, 3, 5, 8, dtype=torch.float64, requires_grad=True)
    grid = 5 * torch.rand(2, 6, 7, 2, dtype=torch.float64) - 2.5
    found = sample_mirrored(images, grid, mode)
    expected = functional.grid_sample(images, grid, mode, "reflection", align_corners=False)
    assert "GridSampler" not in found.grad_fn.name()
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), images) for x in (found, expected)))
