import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from tests.models.samples import noise
from tv_param import AutoAlphaPredictor
from tv_param.models import load_pretrained
from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.network import FusedLayers
from tv_param.models.auto.network.product import PIXELS


def random_model(revision=2):
    """A is indefinite and of full rank, and no layer is zero."""
    torch.manual_seed(0)
    predictor = AutoAlphaPredictor(revision).requires_grad_(False)
    predictor.A.copy_(torch.eye(len(predictor.A)) + 0.3 * noise(*predictor.A.shape))
    for parameter in predictor.feature_map.network.across.parameters():
        parameter.normal_(0, 0.03)
    return predictor


def random_inputs(planes, depth, height, width):
    half = planes, depth, height // 2, width // 2
    guide = noise(*half, seed=3) if planes > 1 else None
    gain, levels = 1 + noise(*half, seed=1).abs(), 1 + noise(planes, 4, seed=2).abs()
    return Inputs(noise(planes, depth, height, width), gain, levels, guide, noise(planes, 2).tanh())


def compare(shape, revision=2):
    predictor, inputs = random_model(revision), random_inputs(*shape)
    assert FusedLayers.suit(*inputs[:3], *predictor.parameters())
    fused = predictor.weigh(inputs, ties=[0.5, 1, 2])
    exact = Inputs(*(x if x is None else x.double() for x in inputs))
    expected = predictor.double().requires_grad_().weigh(exact, ties=[0.5, 1, 2])
    maps = (x.alphas + x.shares for x in (fused, expected))
    for alpha, truth in zip(*maps, strict=True):
        assert truth.max() > 0
        assert_close(alpha.double(), truth, rtol=1e-4, atol=1e-5 * truth.max().item())


@pytest.mark.parametrize("shape", [(1, 1, 8, 8), (3, 1, 16, 104), (2, 3, 24, 8), (1, 2, 40, 216)])
@pytest.mark.parametrize("revision", [1, 2])
def test_the_kernel_gives_torchs_weights(shape, revision):
    compare(shape, revision)


def test_so_does_the_kernel_for_narrow_vectors(tmp_path):
    script = (
        "from tests.models.auto.network.test_fused import PIXELS, compare\n"
        "assert PIXELS == 6\n"
        "compare((2, 2, 16, 104))"
    )
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)


OTHER_REGISTERS = f"""
import numba
numba.njit(lambda: 0)()  # Numba has chosen its instructions now, and only the blocks will change.
numba.config.CPU_FEATURES = "{"+avx512f" if PIXELS == 6 else ""}"
from tests.models.auto.network.test_fused import PIXELS, compare
assert PIXELS != {PIXELS}
compare((2, 2, 24, 200))
"""


def test_so_does_the_kernel_for_the_other_width_of_registers(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", OTHER_REGISTERS], env=settings, check=True)


def test_a_hot_pixel_does_not_round_its_neighbours_away():
    """A tile's 36 values are mixed before they are multiplied."""
    predictor, inputs = load_pretrained("auto").requires_grad_(False), random_inputs(1, 1, 48, 48)
    inputs.image[..., 21, 26] = 1e4
    fused = predictor.weigh(inputs).alphas[0]
    exact = Inputs(*(x.double() for x in inputs[:3]), None, inputs.direction.double())
    truth = predictor.double().weigh(exact).alphas[0]
    assert_close(fused.double(), truth, rtol=0.01, atol=0.01 * truth.median().item())


def test_threads_change_no_bit():
    predictor, inputs, before = random_model(), random_inputs(1, 3, 88, 96), torch.get_num_threads()
    results = []
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            results.append(predictor.weigh(inputs).alphas[0])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


def test_a_volume_whose_slices_are_not_tied_is_weighed_as_images():
    predictor, volume = random_model(), random_inputs(1, 3, 16, 16)
    levels, direction = volume.levels.expand(3, -1), volume.direction.expand(3, -1)
    pages = Inputs(*(x.transpose(0, 1) for x in volume[:2]), levels, None, direction)
    apart = predictor.weigh(volume, ties=[0, 0, 0]).alphas[0]
    assert_close(apart.transpose(0, 1), predictor.weigh(pages).alphas[0])
    assert not torch.allclose(apart, predictor.weigh(volume).alphas[0], rtol=0.01)
