import numpy as np
import pytest
import torch

from tv_param import ConstantAlphaPredictor
from tv_param.training.run.validation import Validation


def test_the_baseline_is_the_best_of_a_fine_grid():
    clean = torch.zeros(20, 1, 8, 8)
    clean[..., 3:6, 2:] = 0.3
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    validation = Validation((clean + 0.1 * noise, clean))
    alphas = torch.logspace(-2, 0, 100).tolist()
    least = min(validation.score(ConstantAlphaPredictor(a)).mse_u for a in alphas)
    _, score = validation.best_constant
    assert score.mse_u == pytest.approx(least, rel=2e-3)
    assert score.psnr == pytest.approx(10 * np.log10(64 / score.mse_u))
