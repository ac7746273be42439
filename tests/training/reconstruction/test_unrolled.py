import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data
from torch.testing import assert_close

from tv_param.data.operators import random_problem
from tv_param.models import load_pretrained
from tv_param.training.reconstruction.unrolled import train


@pytest.mark.parametrize("seed", range(16))
def test_the_exact_fit_has_no_gradient(seed):
    scene = torch.rand(1, 24, 24, generator=torch.Generator().manual_seed(seed))
    problem = random_problem(scene, 1 + (seed == 0), np.random.default_rng(seed))
    centre = problem.clean.flip(-1)
    x = problem.fit_near(centre, torch.tensor(0.3)).requires_grad_()
    measured = problem.known * torch.fft.irfft2(torch.fft.rfft2(x) * problem.transfer)
    ((measured - problem.y).square().sum() + 0.3 * (x - centre).square().sum()).backward()
    assert x.grad.abs().max() < 1e-4


def test_training_moves_the_features_and_a_finished_run_is_read_back(tmp_path):
    Image.fromarray(data.camera()).save(tmp_path / "camera.png")
    start = load_pretrained("photo").state_dict()
    first, again = (train(tmp_path, tmp_path / "run", steps=2).state_dict() for _ in range(2))
    assert any(not torch.equal(first[name], start[name]) for name in start)
    assert_close(first["A"], start["A"], rtol=0, atol=0)
    assert_close(again, first, rtol=0, atol=0)
