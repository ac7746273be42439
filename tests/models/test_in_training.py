"""A predictor under an optimiser, FSDP and an exporter."""

import io
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.rof.problems import blocks
from tv_param import PatchDataset, QuadraticAlphaPredictor, TVDenoiseLayer, total_variation
from tv_param.data import cartoons


def test_a_new_predictor_says_that_it_gets_no_gradient():
    with pytest.warns(UserWarning, match="A is zero.*HPGCGTrainer"):
        TVDenoiseLayer(QuadraticAlphaPredictor(4))(blocks(2, 1, 8, 8)).sum().backward()


def tune(name, rate, steps):
    noisy, clean = PatchDataset(cartoons("test"), max_patches=32).batch(range(32))
    layer = TVDenoiseLayer.pretrained(name, tol=1e-2).requires_grad_()
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        nn.functional.mse_loss(layer(noisy), clean).backward()
        optimiser.step()


def test_steps_that_spoil_the_matrix_draw_a_warning_and_sound_ones_do_not():
    with pytest.warns(UserWarning, match="A is indefinite.*refine"):
        tune("quadratic", 1e-5, steps=4)
    with warnings.catch_warnings(action="error"):
        tune("cartoon", 1e-4, steps=4)


@pytest.mark.parametrize("name", ["photo", "quadratic"])
def test_a_saved_program_takes_other_sizes(name):
    layer, free, file = TVDenoiseLayer.pretrained(name), torch.export.Dim.AUTO, io.BytesIO()
    shapes = ({0: free, 2: free, 3: free},)
    torch.export.save(
        torch.export.export(layer, (blocks(2, 3, 48, 48),), dynamic_shapes=shapes), file
    )
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    for shape in (3, 3, 41, 57), (1, 3, 130, 203):
        results = [f(blocks(*shape).requires_grad_()) for f in (program, layer)]
        torch.testing.assert_close(*results, atol=1e-5, rtol=0)
    inputs = blocks(2, 3, 20, 33).requires_grad_()
    slopes = [torch.autograd.grad(f(inputs).square().sum(), inputs) for f in (program, layer)]
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=0)


@pytest.mark.skipif(not dist.is_available(), reason="this torch has no distributed package")
@pytest.mark.filterwarnings("ignore:FSDP is switching")
@pytest.mark.parametrize("name", ["photo", "auto"])
def test_fsdp_may_wrap_the_layer_but_not_its_predictor(name):
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.fsdp.wrap import ModuleWrapPolicy
    from torch.testing._internal.distributed.fake_pg import FakeStore

    def network():
        return nn.Sequential(TVDenoiseLayer.pretrained(name).requires_grad_())

    noisy, wrap = (
        blocks(1, 1, 40, 40),
        partial(FullyShardedDataParallel, device_id=torch.device("cpu")),
    )
    dist.init_process_group("fake", rank=0, world_size=1, store=FakeStore())
    try:
        whole = wrap(network(), auto_wrap_policy=ModuleWrapPolicy([TVDenoiseLayer]))
        torch.testing.assert_close(whole(noisy), network()(noisy))
        for part in type(network()[0].predictor), nn.Conv2d:
            with pytest.raises(TypeError, match="wrap the TVDenoiseLayer as a whole"):
                wrap(network(), auto_wrap_policy=ModuleWrapPolicy([part]))(noisy)
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
def test_the_unrolled_layer_and_the_loss_hold_at_any_scale(scale):
    def results(scale):
        x = (blocks(2, 3, 12, 12) * scale).requires_grad_()
        image, loss = TVDenoiseLayer(0.1 * scale).unrolled(20)(x), total_variation(x)
        slopes = [torch.autograd.grad(y.flatten()[::7].sum(), x)[0] for y in (image, loss)]
        return image / scale, loss / scale, *slopes

    torch.testing.assert_close(results(scale), results(1.0), atol=1e-3, rtol=1e-4)


def test_a_complex_tensor_is_not_advised_to_lose_its_imaginary_part():
    with pytest.raises(TypeError, match=r"\.real and \.imag") as caught:
        TVDenoiseLayer(0.1)(torch.ones(4, 4, dtype=torch.complex64))
    assert ".float()" not in str(caught.value)
